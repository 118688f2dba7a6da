"""Batching rules of our own.

A rule traces its function anew, with any derivative rules of the user's in it, and may do so after
the solver has returned. So each asks for full precision again.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.tracing import full_precision

T = TypeVar("T")

_ACCELERATOR_NUMBERS = 2**26  # In one array of a block: 256 MiB, and work for all of its cores.
_LEAST_BLOCKS = 4  # Into which an accelerator splits a batch of which only some need the work.


def in_blocks(
    function: Callable[..., T], widths: int | Callable[..., int], footprint: int
) -> Callable[..., T]:
    """`function`, with a `vmap` of it taken in blocks.

    On a CPU a block stays in the cache, and its loops wait for none but its own instances. With
    a width of 1, XLA compiles a simple function into one kernel for the whole batch. An
    accelerator takes as many instances at once as it has room for.

    Args:
        function: It must not close over batched values.
        widths: The width of a block on a CPU, or a function of the batch's size and of which
            arguments are mapped that gives it.
        footprint: The size of the largest array that one instance makes.
    """
    function = jax.jit(function)  # Every enclosing loop runs the rule again. They share one trace.
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    @full_precision()
    def batched(size: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        whole = jax.vmap(function, _in_axes(mapped))

        def block(rows: Array) -> T:
            part = jax.tree.map(lambda m, x: x[rows] if m else x, mapped, list(args))
            return whole(*part) if rows.ndim else function(*part)

        def blockwise(width: int) -> T:
            if width >= size:
                return whole(*args)
            if width <= 1:
                return jax.lax.map(block, jnp.arange(size))
            count = math.ceil(size / width)
            rows = jnp.minimum(jnp.arange(count * width), size - 1)
            results = jax.lax.map(block, rows.reshape(count, -1))
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)

        if jax.export.is_symbolic_dim(size):
            result = whole(*args)
        else:
            narrow = widths(size, mapped) if callable(widths) else widths
            wide = max(_ACCELERATOR_NUMBERS // footprint, narrow)
            result = _by_platform(blockwise, min(narrow, size), min(wide, size))
        return result, jax.tree.map(lambda _: True, result)

    return blocked


def _by_platform(compute: Callable[[int], T], on_cpu: int, elsewhere: int) -> T:
    if on_cpu == elsewhere:
        return compute(on_cpu)
    return jax.lax.platform_dependent(
        cpu=lambda: compute(on_cpu), default=lambda: compute(elsewhere)
    )


def only_where(
    function: Callable[[Any, T], T], width: int, footprint: int
) -> Callable[[Array, Any, T], T]:
    """(mask, data, state) ↦ `function(data, state)` where the mask holds, and else `state`.

    A `vmap` of it gathers the instances that the mask marks into blocks, as `in_blocks` has them.
    So a few hard instances in a large batch cost no more than their blocks.
    """
    function = jax.jit(function)  # Every enclosing loop runs the rule again. They share one trace.

    def masked(mask: Array, data: Any, state: T) -> T:
        return where_needed(mask, lambda: function(data, state), state)

    gathering = jax.custom_batching.custom_vmap(masked)

    @gathering.def_vmap
    @full_precision()
    def batched(size: int, mapped: Any, mask: Array, data: Any, state: T) -> tuple[T, Any]:
        def spread(is_mapped: bool, x: Array) -> Array:
            return x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))

        mask, state = spread(mapped[0], mask), jax.tree.map(spread, mapped[2], state)
        data_axes = _in_axes(mapped)[1]

        def block(rows: Array, state: T) -> T:
            # A spare row is past the end. It repeats the block's first instance, and is dropped.
            taken = jnp.where(rows < size, rows, rows[0]) if len(rows) > 1 else rows[0]
            part = jax.tree.map(lambda m, x: x[taken] if m else x, mapped[1], data)
            run = jax.vmap(function, (data_axes, 0)) if taken.ndim else function
            new = run(part, jax.tree.map(lambda x: x[taken], state))
            return jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), state, new)

        def blockwise(width: int) -> T:
            (queue,) = jnp.nonzero(mask, size=size + width, fill_value=size)
            count = jnp.sum(mask, dtype=jnp.int32)

            def next_block(carry: tuple[Array, T]) -> tuple[Array, T]:
                rows = jax.lax.dynamic_slice_in_dim(queue, carry[0], width)
                return carry[0] + width, block(rows, carry[1])

            return while_loop(lambda carry: carry[0] < count, next_block, (jnp.int32(0), state))[1]

        if jax.export.is_symbolic_dim(size):
            result = jax.vmap(masked, (0, data_axes, 0))(mask, data, state)
        else:
            wide = max(min(_ACCELERATOR_NUMBERS // footprint, -(-size // _LEAST_BLOCKS)), width)
            result = _by_platform(blockwise, min(width, size), min(wide, size))
        return result, jax.tree.map(lambda _: True, result)

    return gathering


def by_batch_size(few: Callable[..., T], many: Callable[..., T], least: int) -> Callable[..., T]:
    """`few`, unless it is under a `vmap` of at least this size: then `many`."""
    chosen = jax.custom_batching.custom_vmap(few)

    @chosen.def_vmap
    @full_precision()
    def batched(size: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        function = few if jax.export.is_symbolic_dim(size) or size < least else many
        result = jax.vmap(function, _in_axes(mapped))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return chosen


def _in_axes(mapped: Any) -> Any:
    return tuple(jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped))
