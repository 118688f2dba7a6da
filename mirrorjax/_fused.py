"""Loops and reductions that XLA compiles into few kernels.

On a CPU, each scalar that a loop carries and each reduction becomes at least one kernel, which
takes about 10 ms to compile and, for a small problem, longer to launch than to run.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import any_instance

T = TypeVar("T")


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


def while_any(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Repeats `step` while any instance is `going`; the others must be left unchanged by it.

    The scalars of the state travel in two vectors, one of floats and one of integers.
    """
    leaves, structure = jax.tree.flatten(start)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    scalars = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) == 0]
    floats = [i for i in scalars if jnp.issubdtype(dtypes[i], jnp.floating)]
    groups = [group for group in (floats, [i for i in scalars if i not in floats]) if group]

    def pack(state: T) -> tuple[list[Any], list[Array]]:
        leaves = jax.tree.leaves(state)
        vectors = [
            jnp.stack([jnp.asarray(leaves[i], dtypes[i] if i in floats else jnp.int32) for i in g])
            for g in groups
        ]
        return [None if i in scalars else leaf for i, leaf in enumerate(leaves)], vectors

    def unpack(packed: tuple[list[Any], list[Array]]) -> T:
        leaves = list(packed[0])
        for group, vector in zip(groups, packed[1], strict=True):
            for position, i in enumerate(group):
                leaves[i] = vector[position].astype(dtypes[i])
        return jax.tree.unflatten(structure, leaves)

    return unpack(
        jax.lax.while_loop(
            lambda packed: any_instance(going(unpack(packed))),
            lambda packed: pack(step(unpack(packed))),
            pack(start),
        )
    )
