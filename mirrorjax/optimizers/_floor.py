"""Keeping a step away from 0, where a logarithm in the loss would be infinite."""

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._sets import Domain, Rectangle, Standard


def falling_floor(domain: Domain, w: Array, kept: Array | float, zeros: Array | bool) -> Array:
    """How low a step from the vector `w` may go: to the share `kept` of each weight.

    A weight that has become rounding error may go to 0 if `zeros`, and else stays a hair above.
    Where the domain allows negative weights, 0 is no special place.
    """
    eps, typical = float(jnp.finfo(w.dtype).eps), domain.interior(w)
    vanished = zeros & (kept * w < eps * typical)
    floor = jnp.where(vanished, 0, jnp.maximum(kept * w, jnp.minimum(w, eps**2 * typical)))
    return jnp.where(domain.lower < 0, domain.lower, jnp.maximum(floor, domain.lower))


def above_floor(domain: Domain, w: Array, floor: Array) -> Array:
    """The vector `w`, raised to the floor at the cost of its weights that are above it."""
    lifted = jnp.where(w < floor, floor, w)
    if isinstance(domain, Rectangle):
        return lifted
    height = lifted - floor
    if not isinstance(domain, Standard):
        height = jnp.where(height < jnp.inf, height, domain.radius(w))
        # Weights stay on their caps, unless the others have too little to give.
        free = jnp.where(w < domain.upper, height, 0)
        height = jnp.where(domain.sum(free) >= 2 * domain.sum(lifted - w), free, height)
    cost, available = reduce_together([lifted - w, height])
    return lifted - height * jnp.minimum(ratio(cost, available), 1)
