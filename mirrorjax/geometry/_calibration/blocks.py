"""Sums over the units, a block at a time.

A block stays in cache, and no array of the matrix's size is made. In float32 one running sum of a
million like terms loses three digits, and a sum of blocks keeps them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.sharding import vary, varying_axes

T = TypeVar("T")
Cut = Callable[[Array, int], Array]  # A block of an array, given the axis that runs over units.


def sum_of_blocks(term: Callable[[Cut], Array], units: int, width: int) -> Array:
    return _fold(jnp.add, lambda first: first, term, units, width)


def exact_sum_of_blocks(term: Callable[[Cut], Array], units: int, width: int) -> Array:
    """The same with Kahan's compensation, so that many blocks are as good as a few."""

    def add(sums: tuple[Array, Array], addend: Array) -> tuple[Array, Array]:
        total, lost = sums
        addend += lost
        new_total = total + addend
        return new_total, addend - (new_total - total)

    return _fold(add, lambda first: (first, jnp.zeros_like(first)), term, units, width)[0]


def _fold(
    add: Callable[[T, Array], T],
    begin: Callable[[Array], T],
    term: Callable[[Cut], Array],
    units: int,
    width: int,
) -> T:
    def block(start: Any, width: int) -> Array:
        return term(lambda x, axis: jax.lax.dynamic_slice_in_dim(x, start, width, axis))

    whole, rest = divmod(units, width)
    start = begin(block(whole * width, rest))
    if not whole:
        return start
    return repeated(lambda i, sums: add(sums, block(i * width, width)), start, whole)


def repeated(step: Callable[[Array, T], T], start: T, count: int, unroll: int = 1) -> T:
    """`fori_loop`, with a state whose type stays the same in `shard_map`."""
    axes = varying_axes(start, lambda: step(jnp.int32(0), start))
    return jax.lax.fori_loop(0, count, step, vary(start, axes), unroll=unroll)
