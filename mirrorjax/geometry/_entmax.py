"""The exact mirror step on the standard simplex for q = 0, ½ and 1, where it needs no powers.

These are sparsemax, 1.5-entmax and softmax. They cost a tenth of the general step.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import ratio, reduce_together, root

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
        return _thresholded(y - shift, top - shift, squared)

    def exponential() -> Array:
        # In two halves, so that a weight of 1e-38 and one that falls by e⁻⁸⁸ still compare.
        half = jnp.exp(jnp.where(q == 1, jnp.minimum(u - top, _LARGEST_GROWTH), 0) / 2)
        return (w * 2.0**50 * half) * half

    x = where_needed(q < 1, with_cut_off, where_needed(q == 1, exponential, w))
    return x / reduce_together([x])[0]


def _thresholded(y: Array, top: Array, squared: Array) -> Array:
    """max(y − λ, 0), or its square, for the λ at which it sums to 1.

    The norm of max(y − λ, 0) is convex in λ and nearly straight. So from any guess Newton's first
    step lands at or below λ, and a few more rise to it.
    """
    eps = float(jnp.finfo(y.dtype).eps)

    def newton(y: Array, level: Array) -> tuple[Array, Array]:
        z = jnp.where(y > level, y - level, 0)
        slope = jnp.where(squared, z, (y > level).astype(y.dtype))
        total, slopes = reduce_together([z * slope, slope])
        return level + ratio(total - jnp.where(squared, root(total), 1), slopes, -1), total - 1

    def refine(search: Array) -> Array:
        level, going, last = search
        new, excess = newton(jax.lax.stop_gradient(y), level)
        # The last step is left to the caller, and squares an error of this size.
        more = (going > 0) & (abs(excess) > jnp.where(squared, eps**0.5, 4 * eps))
        more &= (new > level) | (last == jnp.inf)
        level = jnp.where(more, jnp.maximum(new, top - 1), level)
        return jnp.stack([level, more.astype(y.dtype), excess])

    start = jnp.stack([0 * top, jnp.ones_like(top), jnp.full_like(top, jnp.inf)])
    level, _ = newton(y, while_loop(lambda search: search[1] > 0, refine, start)[0])
    z = jnp.where(y > level, y - level, 0)
    return jnp.where(squared, z * z, z)
