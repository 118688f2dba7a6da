"""The update that takes `params` to the new weights, in the user's dtype."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import working_dtype
from mirrorjax._sets import Bounded, Domain


def update_to(w: Array, p: Array, domain: Domain) -> Array:
    """w − p in the dtype of p, such that adding it to p rounds to a point within the bounds."""
    goal = w if p.dtype == w.dtype else _kept_positive(w, p)
    update = _narrowed(goal - p.astype(w.dtype), p.dtype)
    return _landing_inside(domain, p, update) if isinstance(domain, Bounded) else update


def like_gradient(update: Array, g: Any) -> Array:
    """A half-precision update in the dtype of a wider gradient, as optax's optimizers give it.

    `optax.apply_if_finite` needs the two to match. `optax.apply_updates` rounds to the same point.
    """
    dtype = jnp.result_type(g)
    mixed = update.dtype.itemsize < 4 <= dtype.itemsize and jnp.issubdtype(dtype, jnp.floating)
    return update.astype(dtype) if mixed else update


def _kept_positive(w: Array, p: Array) -> Array:
    """`w`, with each positive weight raised to where half precision does not round it to 0.

    A logarithm in the loss would be infinite there. The state keeps the weight as it is.
    """
    info = jnp.finfo(p.dtype)
    # A CPU keeps the subnormal numbers of float16, which it computes in float32, and no others.
    smallest = max(float(info.smallest_subnormal), float(jnp.finfo(w.dtype).tiny))
    least = jnp.maximum(float(info.eps) * p.astype(w.dtype), smallest)
    return w + jax.lax.stop_gradient(jnp.where((w > 0) & (w < least), least - w, 0))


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
