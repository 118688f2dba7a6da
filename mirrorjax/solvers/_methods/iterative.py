"""Newton's equations by truncated conjugate gradients, in the null space of the sums and the rows.

This is the projected method of Gould, Hribar and Nocedal (2001). It needs only products with H.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio, scattered
from mirrorjax._plumbing.krylov import conjugate_gradients
from mirrorjax._plumbing.operators import Linear
from mirrorjax._sets import Subspace, join
from mirrorjax.solvers._methods import newton_system
from mirrorjax.solvers._methods.newton_system import RIDGE, Direction, System
from mirrorjax.solvers._problem import Problem

_HARMLESS = 0.01  # An error in dᵀ(H + B)d of this share of μ.
_PROBES = 4  # Products from which the Hessian's diagonal is estimated.
_LEAST_SHARE = 1e3  # Ulps of that diagonal in any scaling, or rounding error would swamp the rest.


def solve(problem: Problem, system: System, jacobi: Array, limit: Array) -> tuple[Direction, Array]:
    """The direction, and whether the iterations ran into their limit.

    Scaling by the barrier alone leaves the identity plus the Hessian's rank, which suits designs
    and mixtures. Scaling by the Hessian's diagonal too, as `jacobi` asks, suits the rest.
    """
    w = system.w
    n = len(w)
    objective_hessian = problem.objective.curvature(w)
    rows_hessian = problem.rows.hessian(w, system.convex_y)

    def hessian(dw: Array) -> Array:
        return objective_hessian(dw) / system.unit + rows_hessian(dw)

    J = problem.rows.jacobian(w)
    diagonal = _estimated_diagonal(problem, w, hessian)
    B = system.diagonal[:n]
    share = jnp.where(jacobi | (B == 0), 1, _LEAST_SHARE * problem.eps).astype(w.dtype)
    scaling = newton_system.scaling(problem, system, J, B + share * diagonal)
    B = join([B + ratio(RIDGE * problem.eps, scaling.D**2), ratio(1.0, system.softness)])
    space = Subspace.of(scaling, J, system.softness)

    def product(d: Array) -> tuple[Array, Array]:
        Hd = join([hessian(d[:n]), 0 * system.y])
        return Hd + B * d, Hd

    def scaled_product(v: Array) -> tuple[Array, Array]:
        whole, Hd = product(space.D * v)
        return space.scaled(whole), Hd

    # The step is one that meets the rows, and one that keeps them.
    residual = system.residual(J)
    normal = space.reaching(-system.miss)
    right = -space.scaled(residual + product(normal)[0] if len(problem.rows) else residual)
    v, Hd, steps = conjugate_gradients(scaled_product, right, _HARMLESS * system.mu, limit)
    d = space.corrected(normal + space.unscaled(v), -system.miss)
    y = system.y
    if len(problem.rows):
        change, Hd = product(d)
        y += space.resistance(system.miss + space.times(d)) - space.multipliers(residual + change)
    direction = Direction(
        d=d,
        y=y,
        Hd=system.unit * Hd[:n],
        Jd=J @ d[:n],
        rows_curvature=dot(d[:n], rows_hessian(d[:n])),
        terms=system.unit * dot(w * w, diagonal),
    )
    return direction, steps > limit


def _estimated_diagonal(problem: Problem, w: Array, product: Linear) -> Array:
    """The row norms of the Hessian, scaled by √w on both sides, from a few scattered products."""
    root = jnp.sqrt(problem.domain.around(w).margin(w))
    products = jax.lax.map(lambda i: product(root * jnp.sign(scattered(w, i))), jnp.arange(_PROBES))
    size = ratio(jnp.mean(abs(products), 0), root)
    return jnp.where(jnp.isfinite(size), size, 0)
