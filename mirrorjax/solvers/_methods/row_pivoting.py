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
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax._plumbing.linalg import solve_principal
from mirrorjax.geometry.internal import join, parts_of
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._problem import Problem

_ROUNDS = 30  # By then it is most likely cycling.
_BOLD_ROUNDS = 8  # After these it changes only what is wrong by at least
_CAUTION = 0.25  # this share of the worst, which breaks most cycles.
_RIDGE = 0.75  # The power of epsilon that is added to the Schur complement, for dependent rows.
_NOISE = 4  # Ulps of the gradient, up to which a pull is rounding error.


class _Round(NamedTuple):
    x: Array
    y: Array
    free: Array  # A row is active unless its slack is free.
    settled: Array  # Whether the last round left the face as it was.
    steps: Array
    going: Array


def _propose(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """The weights are NaN if it fails."""
    limit = jnp.minimum(found.steps_left(problem), _ROUNDS)
    x, y, steps = in_blocks(_pivot, 1)(problem, found.certificate.best.w, limit)
    proposed = Proposed.final(x, memory, steps)
    return proposed._replace(proposal=proposed.proposal._replace(y=y))


row_pivoting = Method(_propose, needs_bounds=False)


def _pivot(problem: Problem, start: Array, limit: Array) -> tuple[Array, Array, Array]:
    objective, domain, rows, movable = (
        problem.objective,
        problem.domain,
        problem.rows,
        problem.movable,
    )
    assert rows is not None
    n, total = len(objective.c), jnp.squeeze(parts_of(domain)[0].total)
    A = rows.slopes(start[:n])
    # The sum is one more row, and the others are taken less their part along it.
    means = jnp.mean(A, 1)
    E = jnp.concatenate([jnp.ones_like(A[:1]), A - means[:, None]])
    # A constant added to Q changes nothing on the domain. It makes Q definite off the domain too.
    least, largest = reduce_together((), [abs(objective.diagonal), -abs(objective.diagonal)])
    shifted = objective.Q + least
    floor = jnp.max(E**2, 1) / -largest + float(jnp.finfo(A.dtype).tiny) ** 0.5

    # A limit that some caps add up to leaves a free weight on its cap. Rounding must not bind it.
    rounding = problem.eps * jnp.sum(abs(start[:n])) * join([jnp.ones_like(A[0]), abs(A).max(1)])

    def gradient(w: Array, y: Array, free: Array) -> tuple[Array, Array]:
        """The Lagrangian's, less its mean over the free weights; and its rounding error."""
        terms = objective.matvec(w), objective.c, dot(y, A)
        g, weight = sum(terms), free.astype(w.dtype)
        sums = weight, weight * g, weight * sum(map(abs, terms))
        count, level, size = reduce_together(sums)
        return g - level / jnp.maximum(count, 1), problem.eps * size / jnp.maximum(count, 1)

    def solved_on_face(r: _Round) -> tuple[Array, Array]:
        """One Newton step, by the Schur complement of the active rows."""
        w, free, active = r.x[:n], r.free[:n], jnp.append(True, ~r.free[n:])
        excess = reduce_together([w])[0] - total
        misses = jnp.append(excess, rows.residual(r.x) - means * excess)
        g, _ = gradient(w, r.y, free)
        Z = solve_principal(shifted, free, jnp.concatenate([-g[None], E]))
        products = dot(Z, E.T)
        schur = products[1:] + jnp.diag(problem.eps**_RIDGE * (jnp.diagonal(products[1:]) + floor))
        (dy,) = solve_principal(schur, active, (products[0] + misses)[None])
        return w + (Z[0] - dot(dy, Z[1:])), r.y + dy[1:]

    def round_(r: _Round) -> _Round:
        w, y = solved_on_face(r)
        x = join([w, jnp.where(r.free[n:], rows.values(w), r.x[n:])])
        g, noise = gradient(w, y, r.free[:n])
        pull = jnp.where(x > domain.lower, 1, -1) * join([g, -y]) - _NOISE * noise
        pull = jnp.where(~r.free & movable, pull, 0)
        tolerance = rounding * jnp.where(r.settled, 1, problem.eps ** (_RIDGE - 1)).astype(x.dtype)
        beyond = jnp.where(r.free, -domain.margin(x) - tolerance, 0)
        spoiled, strongest, farthest = reduce_together([0 * x], [-pull, -beyond])

        share = jnp.where(r.steps < _BOLD_ROUNDS, 0, -_CAUTION).astype(x.dtype)
        leaving, binding = (
            pull > jnp.maximum(share * strongest, 0),
            beyond > jnp.maximum(share * farthest, 0),
        )
        settled, steps = (strongest >= 0) & (farthest >= 0), r.steps + 1
        # A second round on the last face takes out the rounding error of the first.
        going = ~(settled & r.settled) & (spoiled == 0) & (steps < limit)
        nearer = jnp.where(x - domain.lower < domain.upper - x, domain.lower, domain.upper)
        x = jnp.where(binding | (~going & (domain.margin(x) <= rounding)), nearer, x)
        x = nan_unless(going | settled, x)
        # On a face with too few free weights the multipliers are huge, and no use on the next.
        y = jnp.where(settled, y, 0)
        new = _Round(x, y, r.free ^ (leaving | binding), settled, steps, going)
        return select(r.going, new, r)

    free, no = join([domain.margin(start)[:n] > 0, movable[n:]]), jnp.array(False)
    first = _Round(start, jnp.zeros_like(means), free, no, jnp.zeros_like(limit), limit > 0)
    end = packed_while_loop(lambda r: r.going, round_, first)
    return end.x, end.y, end.steps
