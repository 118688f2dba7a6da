"""Control flow that still skips work under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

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
