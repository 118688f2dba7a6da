"""Loops and branches that still skip work under `vmap`, and that type-check in `shard_map`.

On a GPU each branch, and each pass of a loop whose length depends on data, copies its test to the
host and waits. There it is often quicker to do the work than to ask whether it is needed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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


def where_needed(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(mask, compute(), otherwise)`, with `compute` skipped if no instance needs it."""
    return cond(any_instance(mask), lambda: select(mask, compute(), otherwise), otherwise)


def skipped_on_cpu(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which must be as good as `otherwise` where it is not `needed`.

    A CPU skips it if no instance needs it. An accelerator never asks.
    """
    axes = varying_axes((needed, otherwise), compute)
    return jax.lax.platform_dependent(
        cpu=lambda: cond(any_instance(needed), compute, otherwise),
        default=lambda: vary(compute(), axes),
    )


def while_loop(
    going: Callable[[T], Array], step: Callable[[T], T], start: T, unasked: int = 0
) -> T:
    """Repeats `step` while any instance is `going`; the others must be left unchanged by it.

    An accelerator takes `unasked` steps before it first asks.
    """
    axes = varying_axes(start, lambda: step(start))

    def advance(state: T) -> T:
        return vary(step(state), axes)

    def counting(state: T) -> T:
        return jax.lax.fori_loop(0, unasked, lambda _, x: advance(x), state)

    state = vary(start, axes)
    if unasked:
        step = jax.jit(step)  # Both loops share one trace.
        state = jax.lax.platform_dependent(state, cpu=lambda x: x, default=counting)
    return jax.lax.while_loop(lambda state: any_instance(going(state)), advance, state)


def counted_loop(
    going: Callable[[T], Array], step: Callable[[T], T], start: T, steps: int, unroll: int = 1
) -> T:
    """Takes this many steps. Those after no instance is `going` must not matter.

    A CPU then stops early. An accelerator never asks, and fuses `unroll` steps at a time.
    """
    step = jax.jit(step)  # Both forms share one trace.
    axes = varying_axes(start, lambda: step(start))

    def stopping_early(state: T) -> T:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < steps) & any_instance(going(carry[1])),
            lambda carry: (carry[0] + 1, vary(step(carry[1]), axes)),
            (0, state),
        )[1]

    def counting(state: T) -> T:
        return jax.lax.fori_loop(0, steps, lambda _, x: vary(step(x), axes), state, unroll=unroll)

    return jax.lax.platform_dependent(vary(start, axes), cpu=stopping_early, default=counting)


def strided(step: Callable[[T], T], stride: int) -> Callable[[T], T]:
    """The body of a loop: one step on a CPU, and on an accelerator this many before it asks."""

    def body(state: T) -> T:
        axes = varying_axes(state, lambda: step(state))
        once = jax.jit(lambda x: vary(step(x), axes))  # Both platforms share one trace.
        counting = functools.partial(jax.lax.fori_loop, 0, stride, lambda _, x: once(x))
        return jax.lax.platform_dependent(vary(state, axes), cpu=once, default=counting)

    return step if stride == 1 else body


def packed_while_loop(
    going: Callable[[T], Array], step: Callable[[T], T], start: T, unasked: int = 0
) -> T:
    """`while_loop`, with its state `Packed`."""
    end = while_loop(lambda p: going(p.tree), lambda p: pack(step(p.tree)), pack(start), unasked)
    return end.tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with the bits of all its scalars in one vector. They have no derivatives.

    On a CPU, each scalar that a loop carries or a program returns becomes at least one kernel,
    which takes about 10 ms to compile and, for a small problem, longer to launch than to run.
    """

    arrays: list[Any]
    bits: Any
    structure: Any = dataclasses.field(metadata={"static": True})
    dtypes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # None for an array.
    # Structures that differ only in the class of a dataclass are equal, but their hashes are not.
    classes: int = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Any:
        arrays, bits = iter(self.arrays), iter(() if self.bits is None else _entries(self.bits))
        leaves = [next(arrays) if d is None else _from_bits(next(bits), d) for d in self.dtypes]
        return self.structure.unflatten(leaves)

    def on_host(self) -> "Packed":
        """The same, whose `tree` has NumPy's scalars."""
        return dataclasses.replace(self, bits=None if self.bits is None else np.asarray(self.bits))


def pack(tree: Any) -> Packed:
    """Its scalars are flags, integers of 32 bits, and floats of one dtype."""

    def as_bits(scalars: list[Array], integer: Any) -> Array:
        return _stacked([_to_bits(x, integer) for x in scalars])

    return _pack(tree, lambda x: x.ndim == 0, as_bits)


def pack_on_host(tree: Any) -> Packed:
    """As `pack`, for the scalars that are NumPy's."""

    def as_bits(scalars: list[Any], integer: Any) -> np.ndarray:
        return np.array([x.view(integer) if x.dtype.kind == "f" else x for x in scalars], integer)

    return _pack(tree, lambda x: isinstance(x, np.generic), as_bits)


def _pack(tree: Any, is_scalar: Callable[[Any], bool], as_bits: Callable[..., Any]) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    dtypes = tuple(x.dtype if is_scalar(x) else None for x in leaves)
    arrays = [x for x, dtype in zip(leaves, dtypes, strict=True) if dtype is None]
    scalars = [x for x, dtype in zip(leaves, dtypes, strict=True) if dtype is not None]
    integer = np.int64 if any(x.dtype.itemsize == 8 for x in scalars) else np.int32
    bits = as_bits(scalars, integer) if scalars else None
    return Packed(arrays, bits, structure, dtypes, hash(structure))


def _stacked(scalars: list[Array]) -> Array:
    """Unlike `jnp.stack`, this is fused with all that computes the scalars.

    They are selected by the binary digits of their places, since each mask costs an allocation.
    """
    rows, places = [jax.lax.broadcast(x, [len(scalars)]) for x in scalars], np.arange(len(scalars))
    while len(rows) > 1:
        odd, places = places % 2 == 1, places // 2
        merged = [jax.lax.select(odd, b, a) for a, b in zip(rows[::2], rows[1::2], strict=False)]
        rows = merged + rows[2 * len(merged) :]
    return rows[0]


def _entries(vector: Any) -> Any:
    return vector if isinstance(vector, np.ndarray) else jnp.unstack(vector)


def _to_bits(x: Array, integer: Any) -> Array:
    if x.dtype.kind == "f":
        return jax.lax.bitcast_convert_type(x, integer)
    return jax.lax.convert_element_type(x, integer)


def _from_bits(bits: Any, dtype: Any) -> Any:
    if isinstance(bits, np.generic):
        return bits.view(dtype) if dtype.kind == "f" else dtype.type(bits)
    if dtype.kind == "f":
        return jax.lax.bitcast_convert_type(bits, dtype)
    return jax.lax.convert_element_type(bits, dtype)


def computed_once(tree: T) -> T:
    """`tree`. Without this XLA repeats, and compiles again, its whole derivation for every use."""
    return jax.lax.optimization_barrier(pack(tree)).tree
