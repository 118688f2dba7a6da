"""The exact mirror step on the standard simplex for q = 0, ½ and 1, where it needs no powers.

These are sparsemax, 1.5-entmax and softmax. They cost a tenth of the general step.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.fused import ratio, reduce_slices, reduce_together, root
from mirrorjax.geometry._level import find_level
from mirrorjax.geometry._slices import Axes

_LARGEST_GROWTH = 40  # In logarithms. Only a weight of 0 can ask for more, and 0·∞ is NaN.


def entmax_step(w: Array, u: Array, q: Array) -> Array:
    """The step u from the vector w with the link `Tsallis(q)`."""
    squared = q > 0
    y = jnp.where(squared, root(w) + u / 2, w + u)
    living = jnp.where(w > 0, u, -jnp.inf)  # At q = 1 a weight of 0 stays there.
    top = jax.lax.stop_gradient(jnp.max(jnp.where(q == 1, living, y)))

    def with_cut_off() -> Array:
        # With a largest entry between 0 and 1, the entries that matter stay exact.
        shift = top - jnp.clip(top, 0, 1)
        return thresholded(y - shift, jnp.zeros(1, y.dtype), squared, (0,))

    def exponential() -> Array:
        # In two halves, so that a weight of 1e-38 and one that falls by e⁻⁸⁸ still compare.
        half = jnp.exp(jnp.where(q == 1, jnp.minimum(u - top, _LARGEST_GROWTH), 0) / 2)
        return (w * 2.0**50 * half) * half

    x = where_needed(q < 1, with_cut_off, where_needed(q == 1, exponential, w))
    return x / reduce_together([x])[0]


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
