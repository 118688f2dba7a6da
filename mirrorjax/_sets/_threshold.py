"""The Euclidean projection onto the standard simplex."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_slices, root
from mirrorjax._sets._level import find_level
from mirrorjax._sets._slices import Axes


def euclidean_projection(y: Array, axes: Axes) -> Array:
    """max(y − λ, 0), for the λ at which each slice sums to 1."""
    # With the largest entry at 0 the entries that matter stay exact, however large they were.
    y = y - jax.lax.stop_gradient(jnp.max(y, axes, keepdims=True))
    return thresholded(y, jnp.maximum(jnp.mean(y, axes, keepdims=True), -1), False, axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def thresholded(y: Array, guess: Array, squared: Array | bool, axes: Axes) -> Array:
    """max(y − λ, 0), or its square, for the λ at which each slice sums to 1.

    The largest entry of a slice should be between 0 and 1. The search is on the 1-norm or 2-norm
    of max(y − λ, 0), which is convex and nearly straight. The first gives Michelot's passes.
    """

    def measure(level: Array) -> tuple[Array, Array]:
        z = jnp.maximum(y - level, 0)
        # 1 where z is positive. Unlike a comparison, this fuses with its sum on a CPU.
        counted = jnp.minimum(z * (1 / float(jnp.finfo(y.dtype).tiny)), 1)
        mobility = jnp.where(squared, z, counted)
        mass, slope = reduce_slices(axes, [jnp.where(squared, z * z, z), mobility])
        norm = jnp.where(squared, jnp.sqrt(mass), mass)
        # A norm falls at least as fast as its largest entry. Above that entry, act as if it did.
        return norm - 1, jnp.maximum(jnp.where(squared, ratio(slope, norm), slope), 1)

    end = find_level(measure, guess, None)
    step = end.excess / end.slope  # It may be less than an ulp of the level.
    z = jnp.where(y <= end.level, 0, jnp.maximum(y - end.level - step, 0))
    x = jnp.where(squared, z * z, z)
    return x / reduce_slices(axes, [x])[0]


@thresholded.defjvp
def _thresholded_jvp(axes: Axes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (y, guess, squared), dy = primals, tangents[0]
    x = thresholded(y, guess, squared, axes)
    mobility = jnp.where(squared, 2 * root(x), (x > 0).astype(x.dtype))
    total = functools.partial(jnp.sum, axis=axes, keepdims=True)
    return x, mobility * (dy - total(mobility * dy) / total(mobility))
