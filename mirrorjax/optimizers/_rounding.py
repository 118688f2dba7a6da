"""The update that takes `params` to the new weights, in the user's dtype."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import working_dtype
from mirrorjax.geometry.internal import Bounded, Domain


def update_to(w: Array, p: Array, domain: Domain) -> Array:
    """w − p in the dtype of p, such that adding it to p rounds to a point within the bounds."""
    update = _narrowed(w - p.astype(w.dtype), p.dtype)
    return _landing_inside(domain, p, update) if isinstance(domain, Bounded) else update


def like_gradient(update: Array, g: Any) -> Array:
    """A half-precision update in the dtype of a wider gradient, as optax's optimizers give it.

    `optax.apply_if_finite` needs the two to match. `optax.apply_updates` rounds to the same point.
    """
    dtype = jnp.result_type(g)
    mixed = update.dtype.itemsize < 4 <= dtype.itemsize and jnp.issubdtype(dtype, jnp.floating)
    return update.astype(dtype) if mixed else update


def _narrowed(x: Array, dtype: Any) -> Array:
    if dtype == jnp.bfloat16:
        # XLA may skip the rounding of a cast, and `rounded` must match `apply_updates` exactly.
        x = jax.lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    return x.astype(dtype)


def _landing_inside(domain: Domain, p: Array, update: Array) -> Array:
    """`update`, changed in its last place wherever p + update would round past a bound."""
    dtype, wide = p.dtype, working_dtype(p)
    lower, upper = (_narrowed(jnp.asarray(x), dtype) for x in (domain.lower, domain.upper))
    for _ in range(2):
        fixed = jax.lax.stop_gradient(update)
        landed = _narrowed(p.astype(wide) + fixed.astype(wide), dtype)
        inward = (landed < lower).astype(wide) - (landed > upper).astype(wide)
        size = jnp.maximum(abs(fixed), abs(jax.lax.stop_gradient(landed)) / 2).astype(wide)
        update = _narrowed(update.astype(wide) + inward * size * float(jnp.finfo(dtype).eps), dtype)
    return update
