"""The exact mirror step on the standard simplex for q = 0, ½ and 1, where it needs no powers.

These are sparsemax, 1.5-entmax and softmax. They cost a tenth of the general step.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.fused import reduce_together, root
from mirrorjax._sets import thresholded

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
