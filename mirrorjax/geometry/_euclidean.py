"""The Euclidean projection onto the simplex, without a sort."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import while_loop
from mirrorjax._plumbing.fused import reduce_together
from mirrorjax.geometry._slices import Axes


def euclidean_projection(y: Array, axes: Axes) -> Array:
    """max(y − λ, 0), for the λ at which each slice sums to 1."""
    # With the largest entry at 0 the entries that matter stay exact, however large they were.
    y = y - jax.lax.stop_gradient(jnp.max(y, axes, keepdims=True))
    return project_from(y, jnp.maximum(jnp.mean(y, axes), -1), axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def project_from(y: Array, guess: Array, axes: Axes) -> Array:
    """The same, given a guess of λ for each slice and a largest entry between 0 and 1.

    Michelot's passes are Newton's method on λ. From any guess the first lands at or below λ,
    and the rest rise to it, dropping entries until none is left to drop.
    """

    def drop(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (level, last_count, going), passes = carry
        excess = y - jnp.expand_dims(level, axes)
        count, total = reduce_together(
            [jnp.where(excess > 0, 1, 0).astype(y.dtype), jnp.maximum(excess, 0)], axes=axes
        )
        more = (going > 0) & ((count < last_count) | ((passes == 1) & (count > last_count)))
        new = jnp.maximum(level + (total - 1) / jnp.maximum(count, 1), -1)
        return jnp.stack(
            [jnp.where(going > 0, new, level), count, more.astype(y.dtype)]
        ), passes + 1

    start = jnp.stack([guess, jnp.full_like(guess, jnp.inf), jnp.ones_like(guess)])
    end, _ = while_loop(lambda carry: carry[0][2] > 0, drop, (start, 0))
    x = jnp.maximum(y - jnp.expand_dims(end[0], axes), 0)
    return x / jnp.expand_dims(reduce_together([x], axes=axes)[0], axes)


@project_from.defjvp
def _project_from_jvp(axes: Axes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = project_from(*primals, axes)
    support = (x > 0).astype(x.dtype)
    moved = support * tangents[0]
    mean = jnp.sum(moved, axes, keepdims=True) / jnp.sum(support, axes, keepdims=True)
    return x, moved - support * mean
