"""Block principal pivoting (Júdice and Pires, 1994), for small dense quadratics.

    solve for the free weights, with the others on their bounds
    bind all free weights that are beyond a bound, and free all others that pull away from theirs

That takes three to six rounds on most problems, but it can cycle, and it needs each face's Hessian
to be definite.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import packed_while_loop
from mirrorjax._plumbing.fused import reduce_together
from mirrorjax._plumbing.linalg import LARGEST_UNROLLED, solve_principal
from mirrorjax.geometry.internal import Domain
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._problem import Problem

TINY_BLOCK = 128  # Instances that pivot together, if each has so few weights that it is unrolled.
_ROUNDS = 14  # By then it is most likely cycling.
_NEARLY = 0.2  # The share of the mass that two trial steps may put beyond the bounds.


def expects_dense_support(problem: Problem, found: Findings) -> Array:
    """Whether two conjugate gradient steps from the centre, ignoring bounds, nearly obey them."""
    objective, domain, centre = problem.objective, problem.domain, found.certificate.best
    unit = found.certificate.reference
    free = problem.movable.astype(centre.w.dtype)
    residual = -free * centre.gradient / unit
    product = free * objective.matvec(residual) / unit
    square, curvature, total, spread, count = reduce_together(
        [residual * residual, residual * product, product, product * product, free]
    )
    length = square / curvature
    second = residual - length * (product - free * total / count)
    second_square = length**2 * (spread - total**2 / count) - square
    direction = second + (second_square / square) * residual
    (bend,) = reduce_together([direction * objective.matvec(direction) / unit])
    w = centre.w + length * residual + (second_square / bend) * direction
    (outside,) = reduce_together([abs(w - domain.clip(w))])
    return jnp.all(outside < _NEARLY * domain.mass)


def _propose(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """The weights are NaN if it fails."""
    limit, w = jnp.minimum(found.steps_left(problem), _ROUNDS), found.certificate.best.w
    # Vector instructions run across the instances of a block, which only tiny systems need.
    width = TINY_BLOCK if len(w) <= LARGEST_UNROLLED else 1
    w, steps = in_blocks(_pivot, width, len(w) ** 2)(
        problem.objective, problem.domain, w, problem.movable, limit
    )
    return Proposed.final(w, memory, steps)


block_pivoting = Method(_propose)


class _Round(NamedTuple):
    w: Array  # Weights that are not free are at a bound. Free ones may be beyond it.
    free: Array
    steps: Array
    going: Array


def _pivot(
    objective: DenseQuadratic, domain: Domain, w: Array, movable: Array, limit: Array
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
    return domain.rebalanced(end.w), end.steps
