"""Block principal pivoting for small dense quadratics, also called the primal–dual active set method.

Each round guesses which weights are at a bound and solves for the rest. Then it corrects every
guess that proved wrong, all at once. That takes three to six rounds on most problems, but it can
cycle, and it needs each face's Hessian to be definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import packed_while_loop
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._plumbing.linalg import solve_principal
from mirrorjax.geometry.internal import Domain, Standard
from mirrorjax.solvers._certificate import Attempt, Certificate, steps_left
from mirrorjax.solvers._methods.crossover import rebalanced
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._problem import Problem

_ROUNDS = 12
_BLOCK = 128  # Instances of a batch that take their rounds together.


def expects_dense_support(problem: Problem, certificate: Certificate) -> Array:
    """Whether a Jacobi step from the centre leaves most weights off their bounds."""
    objective, domain, centre = problem.objective, problem.domain, certificate.best
    assert isinstance(objective, DenseQuadratic)
    movable = (domain.margin(centre.w) > 0).astype(centre.w.dtype)
    count = jnp.sum(movable)
    means = objective.matvec(movable / count)
    curvature = objective.diagonal - 2 * means + jnp.sum(movable * means) / count
    stays = domain.margin(centre.w - ratio(centre.gradient, curvature, jnp.inf)) > 0
    return jnp.sum(jnp.where(stays, movable, 0)) / count


def block_pivoting(problem: Problem, certificate: Certificate) -> Attempt:
    limit = jnp.minimum(steps_left(problem, certificate), _ROUNDS)
    movable = (problem.centre > 0) if isinstance(problem.domain, Standard) else problem.domain.lower < problem.domain.upper
    w, steps = in_blocks(_pivot, _BLOCK)(problem.objective, problem.domain, certificate.best.w, certificate.best.gradient, movable, limit)
    return Attempt(jnp.where(steps > 0, w, certificate.best.w), steps)


class _Round(NamedTuple):
    w: Array  # Weights that are not free are at a bound. Free ones may be beyond it.
    free: Array
    steps: Array
    going: Array


def _pivot(
    objective: DenseQuadratic, domain: Domain, w: Array, g: Array, movable: Array, limit: Array
) -> tuple[Array, Array]:
    eps = float(jnp.finfo(w.dtype).eps)
    # A constant added to Q changes nothing on the domain. It makes Q definite off the domain too.
    sizes = jnp.where(movable, abs(objective.diagonal), jnp.inf)
    shifted = objective.Q + jnp.min(sizes)

    def round_(r: _Round) -> _Round:
        free = r.free.astype(r.w.dtype)
        g = objective.matvec(r.w) + objective.c
        count, level, total = reduce_together([free, free * g, r.w])
        g -= level / count
        descent, spread = solve_principal(shifted, r.free, jnp.stack([-g, free]))
        change, reach = reduce_together([descent, spread])
        w = r.w + descent + spread * ((domain.total - total - change) / reach)

        product = objective.matvec(w)
        g = product + objective.c
        level, size = reduce_together([free * g, free * (abs(product) + abs(objective.c))])
        pull = jnp.where(w > domain.lower, g - level / count, level / count - g)
        wrong = jnp.where(r.free, domain.margin(w) < 0, movable & (pull > 4 * eps * size / count))
        errors, spoiled = reduce_together([wrong.astype(w.dtype), 0 * w])
        steps = r.steps + r.going.astype(jnp.int32)
        going = r.going & (errors > 0) & (spoiled == 0) & (steps < limit)
        w = jnp.where(going, domain.clip(w), jnp.where(errors > 0, jnp.nan, w))
        return _Round(jnp.where(r.going, w, r.w), r.free ^ wrong, steps, going)

    start = _Round(w, movable, jnp.zeros_like(limit), limit > 0)
    end = packed_while_loop(lambda r: r.going, round_, start)
    return rebalanced(domain, end.w), end.steps
