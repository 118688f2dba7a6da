"""Products and reductions that XLA compiles into few kernels.

On a CPU, each reduction becomes at least one kernel, which takes about 10 ms to compile and, for
a small problem, longer to launch than to run.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def dot(x: Array, y: Array) -> Array:
    """A product at full precision, which accelerators do not use by default."""
    return jnp.dot(x, y, precision="highest")


def reduce_together(
    sums: Sequence[Array] = (), minima: Sequence[Array] = (), axes: tuple[int, ...] = (0,)
) -> list[Array]:
    """The sums, then the minima, of float arrays of one shape and dtype."""
    operands = [*sums, *minima]
    dtype, size = operands[0].dtype, math.prod(operands[0].shape[a] for a in axes)
    # One pass adds in sequence. For long arrays a tree is more accurate, which float32 needs, and
    # faster unless it takes many of them to replace the pass.
    if size > (256 if dtype == jnp.float32 else 2048 if len(operands) < 3 else math.inf):
        return [jnp.sum(x, axes) for x in sums] + [jnp.min(x, axes) for x in minima]
    if len(operands) == 1:  # XLA would split a lone reduction into three kernels.
        return reduce_together(sums, [*minima, operands[0]], axes)[:1]
    operations = [jax.lax.add] * len(sums) + [jax.lax.min] * len(minima)
    starts = [dtype.type(0)] * len(sums) + [dtype.type(math.inf)] * len(minima)

    def combine(left: Any, right: Any) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return jax.lax.reduce(operands, starts, combine, axes)


def least(x: Array) -> tuple[Array, Array]:
    """The least entry along the first axis and its first position, in one pass."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    positions = jax.lax.broadcasted_iota(jnp.int32, x.shape, 0)
    return jax.lax.reduce((x, positions), (x.dtype.type(jnp.inf), jnp.int32(0)), lesser, (0,))


def ratio(top: Array, bottom: Array, otherwise: Array | float = 0) -> Array:
    """top / bottom where the bottom is positive. Elsewhere it leaves no NaN in a derivative."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def root(x: Array) -> Array:
    """√x, and 0 with a slope of 0 where x is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
