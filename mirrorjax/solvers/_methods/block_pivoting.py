"""Block principal pivoting (Júdice and Pires, 1994), for dense quadratics.

    solve for the free weights, with the others on their bounds
    bind all free weights that are beyond a bound, and free all others that pull away from theirs

That takes three to six rounds on most problems, but it can cycle, and it needs each face's Hessian
to be definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import reduce_together
from mirrorjax._plumbing.linalg import solve_principal
from mirrorjax._plumbing.stepping import repeat
from mirrorjax.solvers._methods import Report
from mirrorjax.solvers._points import evaluate
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._verdict import Result, updated

_ROUNDS = 14  # By then it is most likely cycling.
_NOISE = 4  # Ulps of the gradient, up to which a reduced cost is rounding error.
_RIDGE = 16  # Ulps of the diagonal.
_STRIDE = 3  # Rounds that an accelerator takes before it asks whether to go on.


class _Round(NamedTuple):
    w: Array  # Those that are not free are on a bound.
    free: Array
    settled: Array  # Whether the last round left the face as it was.
    steps: Array
    going: Array


def block_pivoting(problem: Problem, result: Result, report: Report) -> Result:
    """From the face of the best point."""
    objective = problem.objective
    domain = problem.domain
    limit = jnp.minimum(problem.max_steps - result.steps, _ROUNDS)
    # A constant added to Q changes nothing on the domain, and makes Q definite off the domain too.
    # A ridge does so for repeated rows, and the next round takes out its bias.
    sizes = abs(objective.diagonal)
    constant = jnp.min(jnp.where(problem.movable, sizes, jnp.inf))
    shifted = objective.Q + constant + jnp.diag(_RIDGE * problem.eps * sizes)

    def round_(old: _Round) -> _Round:
        free = old.free.astype(old.w.dtype)
        g = objective.matvec(old.w) + objective.c
        count, level, total = reduce_together([free, free * g, old.w])
        descent, spread = solve_principal(shifted, old.free, jnp.stack([level / count - g, free]))
        change, reach = reduce_together([descent, spread])
        w = old.w + descent + spread * ((domain.total - total - change) / reach)

        product = objective.matvec(w)
        g = product + objective.c
        level, size = reduce_together([free * g, free * (abs(product) + abs(objective.c))])
        pull = jnp.where(w > domain.lower, 1, -1) * (g - level / count)
        noise = _NOISE * problem.eps * size / count
        wrong = jnp.where(old.free, domain.margin(w) < 0, problem.movable & (pull > noise))
        rough = (
            old.free & (abs(pull) > noise) & ~old.settled
        )  # One more round refines the solution.
        changes, flaws, spoiled = reduce_together(
            [wrong.astype(w.dtype), rough.astype(w.dtype), 0 * w]
        )
        going = (changes + flaws > 0) & (spoiled == 0) & (old.steps + 1 < limit)
        return _Round(domain.clip(w), old.free ^ wrong, changes == 0, old.steps + 1, going)

    w = result.best.w
    start = _Round(w, domain.margin(w) > 0, jnp.array(False), 0 * limit, limit > 0)
    end = repeat(round_, start, _STRIDE)
    point = evaluate(problem, domain.rebalanced(end.w), result.best.y)
    return updated(problem, result, point, end.steps)
