"""Control flow that still skips work under `vmap`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_instance(mask: Array) -> Array:
    """`jnp.any` that also reduces over every enclosing `vmap`.

    `vmap` turns a `cond` on a batched predicate into a `select` of both branches, and adds a
    `select` to everything a `while_loop` carries. This predicate is never batched. The caller
    must see to it that an instance which did not ask for the work is unchanged by it.
    """
    return jnp.any(mask)


@any_instance.def_vmap
def _any_instance_batched(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return any_instance(mask), False


def where_needed(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(mask, compute(), otherwise)`, with `compute` skipped if no instance needs it."""

    def merged() -> T:
        return jax.tree.map(lambda a, b: jnp.where(mask, a, b), compute(), otherwise)

    return jax.lax.cond(any_instance(mask), merged, lambda: otherwise)


def in_blocks(function: Callable[..., T], width: int) -> Callable[..., T]:
    """`function`, with a `vmap` of it taken `width` instances at a time on a CPU.

    A block stays in the cache, and its loops wait for none but its own instances. The function
    must not close over batched values.
    """
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def batched(size: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        whole = jax.vmap(function, tuple(jax.tree.map(lambda m: 0 if m else None, mapped)))

        def block(rows: Array) -> T:
            return whole(*jax.tree.map(lambda m, x: x[rows] if m else x, mapped, list(args)))

        def blockwise() -> T:
            count = math.ceil(size / width)
            rows = jnp.minimum(jnp.arange(count * math.ceil(size / count)), size - 1)
            results = jax.lax.map(block, rows.reshape(count, -1))
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)

        if size <= width:
            result = whole(*args)
        else:
            result = jax.lax.platform_dependent(cpu=blockwise, default=lambda: whole(*args))
        return result, jax.tree.map(lambda _: True, result)

    return blocked
