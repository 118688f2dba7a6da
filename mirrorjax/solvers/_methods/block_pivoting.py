"""Block principal pivoting (Júdice and Pires, 1994), for a dense quadratic with linear rows.

    solve for the free weights and the active rows' multipliers, with all else on its bound
    bind all weights and rows that are beyond a bound, and free all that pull away from theirs

That takes three to ten rounds on most problems, but it can cycle, and it needs each face's Hessian
to be definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.linalg import solve_principal
from mirrorjax._plumbing.sparse import dense
from mirrorjax._plumbing.stepping import repeat
from mirrorjax._sets import join
from mirrorjax.solvers._methods import Report
from mirrorjax.solvers._points import evaluate
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._verdict import Result, updated

_ROUNDS = 20  # By then it is most likely cycling.
_REFINEMENTS = 2  # The most further rounds on the last face. Each takes out the error of the last.
_NOISE = 4  # Ulps of the gradient or of a row, up to which an error is rounding error.
_RIDGE = 16  # Ulps of a diagonal. It covers repeated columns of Q, and rows that depend on others.
_KEPT = 0.75  # The share of their digits that weights keep, if similar columns of rows fix them.
_STRIDE = 3  # Rounds that an accelerator takes before it asks whether to go on.


class _Round(NamedTuple):
    w: Array  # Those that are not free are on a bound.
    y: Array
    free: Array
    side: Array  # 1 for a row that is held on its upper bound, −1 on its lower, and else 0.
    settled: Array  # The rounds in a row that have left the face as it was.
    steps: Array  # The faces so far.
    going: Array


def block_pivoting(problem: Problem, result: Result, report: Report) -> Result:
    """From the face of the best point."""
    objective = problem.objective
    domain = problem.domain
    rows = problem.rows
    A = dense(rows.matrix)
    equality = rows.lower == rows.upper
    limit = jnp.minimum(problem.max_steps - result.steps, _ROUNDS)
    # A constant added to Q changes nothing on the domain, and makes Q definite off the domain too.
    sizes = abs(objective.diagonal)
    constant = jnp.min(jnp.where(problem.movable, sizes, jnp.inf))
    definite = objective.Q + constant + jnp.diag(_RIDGE * problem.eps * sizes)

    def reduced_gradient(w: Array, y: Array, free: Array) -> tuple[Array, Array]:
        """The Lagrangian's, less its mean over the free weights; and its rounding error."""
        terms = objective.matvec(w), objective.c, dot(y, A)
        g = sum(terms)
        summands = jnp.ones_like(w), g, sum(map(abs, terms))
        count, level, size = reduce_together([jnp.where(free, x, 0) for x in summands])
        return g - ratio(level, count), _NOISE * problem.eps * ratio(size, count)

    def on_face(old: _Round) -> tuple[Array, Array]:
        """Newton's step, by the Schur complement of the sum and the active rows."""
        g, _ = reduced_gradient(old.w, old.y, old.free)
        E = jnp.vstack([jnp.ones_like(g), A])
        Z = solve_principal(definite, old.free, jnp.vstack([-g, E]))
        (products,) = reduce_together([Z[:, None] * E[None]], axes=(2,))
        miss = join([domain.sum(old.w) - domain.total, dot(A, old.w) - rows.bound(old.side)])
        schur = products[1:]
        # The second term is for a row that has no free weight.
        diagonal = jnp.diagonal(schur) + schur[0, 0] * jnp.max(E * E, 1) / len(g)
        schur += jnp.diag(_RIDGE * problem.eps * diagonal)
        active = jnp.append(True, old.side != 0)
        (dy,) = solve_principal(schur, active, (products[0] + miss)[None])
        return old.w + Z[0] - jnp.sum(dy[:, None] * Z[1:], 0), old.y + dy[1:]

    def round_(old: _Round) -> _Round:
        w, y = on_face(old)
        g, noise = reduced_gradient(w, y, old.free)
        pull = jnp.where(w > domain.lower, g, -g)
        wrong = jnp.where(old.free, domain.margin(w) < 0, problem.movable & (pull > noise))
        values = dot(A, w)
        row_noise = _NOISE * problem.eps * dot(abs(A), abs(w))
        beyond = jnp.where(rows.excess(values) > row_noise, jnp.sign(values - rows.lower), 0)
        kept = equality | (y * old.side > 0)
        side = jnp.where(old.side == 0, beyond, jnp.where(kept, old.side, 0))

        changed = join([wrong, side != old.side])
        missed = (side != 0) & (abs(values - rows.bound(side)) > row_noise)
        rough = join([old.free & (abs(g) > noise), missed])
        changes, flaws = reduce_together([changed.astype(w.dtype), rough.astype(w.dtype)])
        settled = jnp.where(changes > 0, 0, old.settled + 1)
        steps = old.steps + (old.settled == 0).astype(jnp.int32)
        going = jnp.where(changes > 0, steps < limit, (flaws > 0) & (settled <= _REFINEMENTS))
        going &= jnp.isfinite(noise)
        # On a face with too few free weights the multipliers are huge, and no use on the next.
        y = jnp.where(changes > 0, 0, y)
        return _Round(domain.clip(w), y, old.free ^ wrong, side, settled, steps, going)

    w = result.best.w
    side = equality.astype(w.dtype)
    start = _Round(w, 0 * side, domain.margin(w) > 0, side, 0 * limit, 0 * limit, limit > 0)
    end = repeat(round_, start, _STRIDE)
    return updated(problem, result, evaluate(problem, _snapped(problem, end), end.y), end.steps)


def _snapped(problem: Problem, end: _Round) -> Array:
    """At a vertex the rows alone fix the weights, and may leave one just off its bound."""
    domain = problem.domain
    if not len(problem.rows):
        return domain.rebalanced(end.w)
    free, size = reduce_together([end.free.astype(end.w.dtype), abs(end.w)])
    vertex = free <= 1 + jnp.sum(abs(end.side))
    near = vertex & (domain.margin(end.w) <= problem.eps**_KEPT * size)
    bound = jnp.where(end.w - domain.lower < domain.upper - end.w, domain.lower, domain.upper)
    return domain.rebalanced(jnp.where(near, bound, end.w))
