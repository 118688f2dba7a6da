"""Loops and branches that still skip work under `vmap`, and that type-check in `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.sharding import vary, varying_axes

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


def select(mask: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def cond(predicate: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the predicate holds, and else `otherwise`."""
    axes = varying_axes((predicate, otherwise), compute)
    return jax.lax.cond(predicate, lambda: vary(compute(), axes), lambda: vary(otherwise, axes))


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """The result of the branch at `index`."""
    axes = frozenset().union(*(varying_axes(index, branch) for branch in branches))
    return jax.lax.switch(
        index, [lambda branch=branch: vary(branch(), axes) for branch in branches]
    )


def where_needed(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(mask, compute(), otherwise)`, with `compute` skipped if no instance needs it."""
    return cond(any_instance(mask), lambda: select(mask, compute(), otherwise), otherwise)


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Repeats `step` while any instance is `going`; the others must be left unchanged by it."""
    axes = varying_axes(start, lambda: step(start))
    return jax.lax.while_loop(
        lambda state: any_instance(going(state)),
        lambda state: vary(step(state), axes),
        vary(start, axes),
    )


def packed_while_loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`while_loop`, with the state's scalars in two vectors: one of floats, one of integers.

    On a CPU, each scalar that a loop carries becomes at least one kernel, which takes about
    10 ms to compile and, for a small problem, longer to launch than to run.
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
        while_loop(lambda p: going(unpack(p)), lambda p: pack(step(unpack(p))), pack(start))
    )
