"""Taking a few slices at a time on a CPU, so that all passes over them stay in its cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import IN_CACHE
from mirrorjax._sets import Axes


def by_blocks(function: Callable[..., Array], z: Array, others: Any, axes: Axes) -> Array:
    """`function(z, others)`, which maps each slice of z to one of the same shape.

    Each array in `others` with as many axes as z broadcasts against it. The rest are shared.
    """
    batch = z.shape[: z.ndim - len(axes)]
    # Under a trace nothing tells whether z is spread over devices, from which blocks would gather.
    possible = jax.device_count() == 1 and all(isinstance(size, int) for size in z.shape)
    if not possible or axes != tuple(range(len(batch), z.ndim)):
        return function(z, others)
    rows, width = math.prod(batch), max(IN_CACHE // math.prod(z.shape[len(batch) :]), 1)
    if rows <= width:
        return function(z, others)

    def is_split(x: Any) -> bool:
        return jnp.ndim(x) == z.ndim and math.prod(x.shape[: len(batch)]) > 1

    def as_rows(x: Array) -> Array:
        """With one batch axis that is not of length 1, so that `axes` still names the others."""
        each = x.shape[len(batch) :]
        return jnp.broadcast_to(x, batch + each).reshape(rows, *[1] * (len(batch) - 1), *each)

    def blockwise() -> Array:
        flat = jax.tree.map(lambda x: as_rows(x) if is_split(x) else x, (z, others))

        # The last block overlaps the one before, since a dynamic slice never passes the end.
        def fill(i: Array, result: Array) -> Array:
            def part(whole: Any, x: Any) -> Any:
                return jax.lax.dynamic_slice_in_dim(x, i * width, width) if is_split(whole) else x

            block = function(*jax.tree.map(part, (z, others), flat))
            return jax.lax.dynamic_update_slice_in_dim(result, block, i * width, 0)

        filled = jax.lax.fori_loop(0, math.ceil(rows / width), fill, jnp.zeros_like(flat[0]))
        return filled.reshape(z.shape)

    return jax.lax.platform_dependent(cpu=blockwise, default=lambda: function(z, others))
