"""Block pivoting for a dense quadratic with linear rows: the primal–dual active set method.

    solve for the free weights and the active rows' multipliers, with all else on its bound
    bind all weights and rows that are beyond a bound, and free all that pull away from theirs

It is Newton's method on the optimality conditions (Hintermüller, Ito and Kunisch, 2002), and takes
five to ten rounds on most problems. It can cycle, and it needs each face's Hessian to be definite.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import packed_while_loop, select
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.linalg import solve_principal
from mirrorjax.geometry.internal import join, parts_of
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._problem import Problem

_ROUNDS = 30  # By then it is most likely cycling.
_BOLD_ROUNDS = 8  # After these it changes only what is wrong by at least
_CAUTION = 0.25  # this share of the worst, which breaks most cycles.
_RIDGE = 0.75  # The power of epsilon that is added to the Schur complement, for dependent rows.
_REFINEMENTS = 4  # The most rounds on the last face. Each takes out error of the one before.
_NOISE = 4  # Ulps of the gradient, up to which a pull is rounding error.


class _Round(NamedTuple):
    x: Array
    y: Array
    free: Array  # A row is active unless its slack is free.
    settled: Array  # The rounds in a row that have left the face as it was.
    steps: Array
    going: Array


def _propose(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """The weights are NaN if it fails."""
    limit = jnp.minimum(found.steps_left(problem), _ROUNDS)
    w = found.certificate.best.w
    x, y, steps = in_blocks(_pivot, 1, len(w) ** 2)(problem, w, limit)
    proposed = Proposed.final(x, memory, steps)
    return proposed._replace(proposal=proposed.proposal._replace(y=y))


row_pivoting = Method(_propose, needs_bounds=False)


def _pivot(problem: Problem, start: Array, limit: Array) -> tuple[Array, Array, Array]:
    system = _System.of(problem, start)

    def round_(old: _Round) -> _Round:
        return select(old.going, _next_round(problem, system, old, limit), old)

    n, zero = len(system.Q), jnp.zeros_like(limit)
    free = join([problem.domain.margin(start)[:n] > 0, problem.movable[n:]])
    first = _Round(start, jnp.zeros_like(system.means), free, zero, zero, limit > 0)
    end = packed_while_loop(lambda r: r.going, round_, first)
    return nan_unless(end.settled > 0, _snapped(problem, system, end)), end.y, end.steps


class _System(NamedTuple):
    """What all faces share."""

    Q: Array  # With a constant added, which makes it definite off the domain too.
    A: Array
    means: Array  # Of A's rows.
    E: Array  # The sum, and then the rows less their means.
    floor: Array  # What a row's entry in the Schur complement is at least, if its weights are free.
    rounding: Array  # Of each weight and slack.

    @classmethod
    def of(cls, problem: Problem, start: Array) -> "_System":
        assert problem.rows is not None
        objective, w = problem.objective, problem.rows.weights(start)
        A = problem.rows.slopes(w)
        sums, lows = reduce_together([A], [-abs(A)], axes=(1,))
        size, low = reduce_together([abs(w)], [-abs(objective.diagonal)])
        means, largest, one = sums / len(w), -low, jnp.ones_like(w)
        E = jnp.concatenate([one[None], A - means[:, None]])
        floor = jnp.append(1, lows**2) / largest + float(jnp.finfo(w.dtype).tiny) ** 0.5
        rounding = problem.eps * size * join([one, -lows])
        return cls(objective.Q + largest / len(w), A, means, E, floor, rounding)


def _gradient(problem: Problem, system: _System, x: Array, y: Array, free: Array) -> list[Array]:
    """The Lagrangian's, less its mean over the free weights; and its rounding error."""
    objective, n = problem.objective, len(system.Q)
    terms = objective.matvec(x[:n]), objective.c, dot(y, system.A)
    g, weight = sum(terms), free[:n].astype(x.dtype)
    count, level, size = reduce_together([weight, weight * g, weight * sum(map(abs, terms))])
    return [g - ratio(level, count), problem.eps * ratio(size, count)]


def _on_face(problem: Problem, system: _System, r: _Round) -> tuple[Array, Array]:
    """The point and the multipliers after a Newton step, by the active rows' Schur complement."""
    assert problem.rows is not None
    n, E = len(system.Q), system.E
    excess = reduce_together([r.x[:n]])[0] - jnp.squeeze(parts_of(problem.domain)[0].total)
    misses = jnp.append(excess, problem.rows.residual(r.x) - system.means * excess)
    g, _ = _gradient(problem, system, r.x, r.y, r.free)
    Z = solve_principal(system.Q, r.free[:n], jnp.concatenate([-g[None], E]))
    products = dot(Z, E.T)
    ridge = problem.eps**_RIDGE * (abs(products[1:]) + system.floor[None])
    schur = products[1:] + jnp.where(jnp.eye(len(E), dtype=bool), ridge, 0)
    (dy,) = solve_principal(schur, jnp.append(True, ~r.free[n:]), (products[0] + misses)[None])
    w = r.x[:n] + (Z[0] - dot(dy, Z[1:]))
    return join([w, jnp.where(r.free[n:], problem.rows.values(w), r.x[n:])]), r.y + dy[1:]


def _next_round(problem: Problem, system: _System, r: _Round, limit: Array) -> _Round:
    domain, (x, y) = problem.domain, _on_face(problem, system, r)
    g, noise = _gradient(problem, system, x, y, r.free)
    pull = jnp.where(x > domain.lower, 1, -1) * join([g, -y]) - _NOISE * noise
    pull = jnp.where(~r.free & problem.movable, pull, 0)
    # A limit that some caps add up to leaves a free weight on its cap. Error must not bind it.
    beyond = jnp.where(r.free, -domain.margin(x) - _error(problem, system, r.settled == 0), 0)
    moving = abs(x - r.x) - _error(problem, system, jnp.array(True))
    spoiled, *lows = reduce_together([0 * x], [-pull, -beyond, -moving])
    strongest, farthest, fastest = (jnp.maximum(-low, 0) for low in lows)

    share = jnp.where(r.steps < _BOLD_ROUNDS, 0, _CAUTION).astype(x.dtype)
    leaving, binding = pull > share * strongest, beyond > share * farthest
    unchanged, steps = (strongest == 0) & (farthest == 0) & (spoiled == 0), r.steps + 1
    settled = jnp.where(unchanged, r.settled + 1, 0)
    refined = ((settled > 1) & (fastest == 0)) | (settled > _REFINEMENTS)
    going = ~refined & (spoiled == 0) & (steps < limit)
    x = jnp.where(binding, _nearer_bound(problem, x), x)
    # On a face with too few free weights the multipliers are huge, and no use on the next.
    y = jnp.where(unchanged, y, 0)
    return _Round(x, y, r.free ^ (leaving | binding), settled, steps, going)


def _error(problem: Problem, system: _System, rough: Array) -> Array:
    """That of each free entry. A `rough` one has the ridge's bias, or is amplified as much."""
    return jnp.where(rough, system.rounding * problem.eps ** (_RIDGE - 1), system.rounding)


def _nearer_bound(problem: Problem, x: Array) -> Array:
    domain = problem.domain
    return jnp.where(x - domain.lower < domain.upper - x, domain.lower, domain.upper)


def _snapped(problem: Problem, system: _System, r: _Round) -> Array:
    """The point, with each entry that is on a bound but for its error exactly on it."""
    # At a vertex the rows alone fix the weights, and similar columns amplify their rounding.
    vertex = reduce_together([r.free.astype(r.x.dtype)])[0] <= len(system.E)
    held, n = problem.domain.margin(r.x) <= _error(problem, system, vertex), len(system.Q)
    x = jnp.where(held, _nearer_bound(problem, r.x), r.x)
    total, count = reduce_together([x[:n], (~held[:n]).astype(x.dtype)])
    excess = total - jnp.squeeze(parts_of(problem.domain)[0].total)
    return join([jnp.where(held[:n], x[:n], x[:n] - ratio(excess, count)), x[n:]])
