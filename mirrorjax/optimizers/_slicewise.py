"""Running code that is written for one simplex on every slice of several arrays."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._sets import Axes
from mirrorjax.optimizers._method import Block

T = TypeVar("T")


def per_slice(w: Array, axes: Axes, shape: tuple[int, ...] = ()) -> Array:
    """Zeros of this shape for each slice, on the devices that hold the slice."""
    zeros = jnp.sum(jnp.zeros_like(w), axes)
    new_axes = tuple(range(zeros.ndim, zeros.ndim + len(shape)))
    return jnp.expand_dims(zeros, new_axes) + jnp.zeros((1,) * zeros.ndim + shape, w.dtype)


class Slices:
    """The simplices of some blocks, each as a vector.

    A value for each simplex is held as a list with an entry for each block, whose leading axes
    run over that block's slices.

    Args:
        blocks: Whole leaves.
        memory: The named tuple that their memory fills.
        vectors: Its fields that have the weights' shape. The others come from `per_slice`.
    """

    _whole: list[Block]
    _blocks: list[Block]  # With each simplex along the last axis.
    _vectors: tuple[str, ...]
    _dtype: Any  # The widest of theirs.

    def __init__(self, blocks: list[Block], memory: Any, vectors: tuple[str, ...]) -> None:
        self._whole, self._vectors = blocks, vectors
        self._blocks = [self._flat(b._replace(memory=memory(*b.memory))) for b in blocks]
        self._dtype = max((b.w.dtype for b in blocks), key=lambda dtype: dtype.itemsize)

    def map(self, function: Callable[..., T], *values: list[Any], **shared: Any) -> list[T]:
        """`function(simplex, *values, **shared)` for each simplex, which is a `Block`."""
        return [
            _map_block(functools.partial(function, **_cast(shared, block.w.dtype)), block, entries)
            for block, *entries in zip(self._blocks, *values, strict=True)
        ]

    def sum(self, values: list[T]) -> T:
        """The sum of a pytree over all simplices."""
        return self._reduce(jnp.sum, jnp.add, values)

    def max(self, values: list[T]) -> T:
        """Its maximum, which for a flag is whether any simplex raises it."""
        return self._reduce(jnp.max, jnp.maximum, values)

    def assemble(self, steps: list[tuple[Array, Any]]) -> list[tuple[Array, Any]]:
        """The weights and memory of each block, back in the block's shape."""
        results = []
        for block, (w, memory) in zip(self._whole, steps, strict=True):
            shaped = functools.partial(_shaped, block.w.shape, block.setup.domain.axes)
            results.append((shaped(w), self._with_vectors(shaped, memory)))
        return results

    def _reduce(self, within: Callable[..., Array], across: Any, values: list[T]) -> T:
        parts = [
            jax.tree.map(functools.partial(within, axis=tuple(range(block.w.ndim - 1))), value)
            for block, value in zip(self._blocks, values, strict=True)
        ]
        return jax.tree.map(lambda *x: functools.reduce(across, x), *_cast(parts, self._dtype))

    def _flat(self, block: Block) -> Block:
        flat = functools.partial(_flattened, block.setup.domain.axes)
        domain = dataclasses.replace(jax.tree.map(flat, block.setup.domain), axes=(0,))
        return block._replace(
            setup=dataclasses.replace(block.setup, domain=domain),
            w=flat(block.w),
            g=flat(block.g),
            proposed=flat(block.proposed),
            memory=self._with_vectors(flat, block.memory),
        )

    def _with_vectors(self, change: Callable[[Array], Array], memory: Any) -> Any:
        return memory._replace(**{name: change(getattr(memory, name)) for name in self._vectors})


def _map_block(function: Callable[..., T], block: Block, values: list[Any]) -> T:
    def one(domain: Any, arrays: tuple[Any, ...], values: list[Any]) -> T:
        setup = dataclasses.replace(block.setup, domain=domain)
        return function(Block(setup, block.rate, *arrays), *values)

    for _ in block.w.shape[:-1]:
        one = jax.vmap(one)
    return one(block.setup.domain, (block.w, block.g, block.proposed, block.memory), values)


def _cast(tree: T, dtype: Any) -> T:
    """Leaves of `params` can differ in dtype, and so can what passes between them."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def _flattened(axes: Axes, x: Array) -> Array:
    batch = [size for a, size in enumerate(x.shape) if a not in axes]
    moved = jnp.moveaxis(x, axes, range(len(batch), x.ndim))
    return moved.reshape(*batch, math.prod(x.shape[a] for a in axes))


def _shaped(shape: tuple[int, ...], axes: Axes, x: Array) -> Array:
    moved = x.reshape((*x.shape[:-1], *(shape[a] for a in axes)))
    return jnp.moveaxis(moved, range(x.ndim - 1, len(shape)), axes)
