"""Products and reductions in the forms that XLA compiles best on a CPU.

There, each reduction becomes at least one kernel, which takes about 10 ms to compile and, for a
small problem, longer to launch than to run. A reduction of several operands is one kernel, fused
with what produces them. It uses vector instructions only if at most one of them is a float.
An accelerator gets plain sums and minima, which XLA fuses by itself there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.sharding import vary, varying_axes

IN_CACHE = 2**15  # Entries. A few arrays of this size fit in a core's own cache.
_UNSPLIT = 32  # XLA makes two kernels of any longer sum.
_SHORT = 256  # Up to this length, fewer kernels gain more than vector instructions do.
_LONGEST_FLOAT32 = 4096  # Beyond this, float32 needs the accuracy of XLA's summation tree.
_LONGEST_FOLDED = 4096  # XLA's compiler takes 10 µs an entry to reduce constants by itself.


def dot(x: Array, y: Array) -> Array:
    """A product at full precision, which accelerators do not use by default."""
    return jnp.dot(x, y, precision="highest")


def total(x: Array, axes: tuple[int, ...]) -> Array:
    """The sum over these axes, which are kept."""
    size = math.prod(x.shape[a] for a in axes)
    if isinstance(size, int) and _UNSPLIT < size <= _SHORT and x.dtype.kind == "f" and _local(x):
        return jnp.expand_dims(reduce_together([x], axes=axes)[0], axes)
    return jnp.sum(x, axes, keepdims=True)


def _local(x: Array) -> bool:
    """Whether `x` is unlikely to be sharded. A reduction of several operands would gather it."""
    return x.ndim == 1 or jax.device_count() == 1


def reduce_slices(
    axes: tuple[int, ...], sums: Sequence[Array] = (), minima: Sequence[Array] = ()
) -> list[Array]:
    """`reduce_together` with the axes kept, unless plain reductions suit these arrays better."""
    first = [*sums, *minima][0]
    if _local(first) and not _suits_library(first, axes):
        return [jnp.expand_dims(x, axes) for x in reduce_together(sums, minima, axes)]
    return [jnp.expand_dims(x, axes) for x in _one_by_one([*sums], [*minima], axes)]


def _suits_library(x: Array, axes: tuple[int, ...]) -> bool:
    """XLA hands plain reductions to a library, which wins on rows of float32 that are in cache."""
    if x.ndim == 1 or x.dtype != jnp.float32 or not isinstance(x.size, int):
        return False
    return x.size <= IN_CACHE and math.prod(x.shape[a] for a in axes) > _UNSPLIT


def reduce_together(
    sums: Sequence[Array] = (), minima: Sequence[Array] = (), axes: tuple[int, ...] = (0,)
) -> list[Array]:
    """The sums, then the minima, of float arrays of one shape and dtype.

    A minimum may pass over a NaN.
    """
    return _reduce(list(sums), list(minima), axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _reduce(sums: list[Array], minima: list[Array], axes: tuple[int, ...]) -> list[Array]:
    first = [*sums, *minima][0]
    size = math.prod(first.shape[a] for a in axes)
    if not isinstance(size, int) or (first.dtype == jnp.float32 and size > _LONGEST_FLOAT32):
        return _one_by_one(sums, minima, axes)
    return _by_platform(sums, minima, axes)


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _by_platform(sums: list[Array], minima: list[Array], axes: tuple[int, ...]) -> list[Array]:
    operands = sums, minima
    sums, minima = vary(operands, varying_axes(operands, tuple))
    return jax.lax.platform_dependent(
        cpu=lambda: _in_few_kernels(sums, minima, axes),
        default=lambda: _one_by_one(sums, minima, axes),
    )


def _one_by_one(sums: list[Array], minima: list[Array], axes: tuple[int, ...]) -> list[Array]:
    return [jnp.sum(x, axes) for x in sums] + [jnp.min(x, axes) for x in minima]


def _in_few_kernels(sums: list[Array], minima: list[Array], axes: tuple[int, ...]) -> list[Array]:
    first = [*sums, *minima][0]
    dtype, size = first.dtype, math.prod(first.shape[a] for a in axes)
    if size <= _SHORT:
        return _in_one_kernel(sums, minima, axes)
    keys = _in_one_kernel(sums[:1], [_ordered_bits(x) for x in minima], axes)
    totals = keys[: len(sums[:1])] + [_in_one_kernel([x], [], axes)[0] for x in sums[1:]]
    return totals + [_from_ordered_bits(x, dtype) for x in keys[len(sums[:1]) :]]


@_reduce.defjvp
def _reduce_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    results = _reduce(*primals, axes)
    changes = [jnp.sum(dx, axes) for dx in tangents[0]]
    for x, dx, low in zip(primals[1], tangents[1], results[len(changes) :], strict=True):
        ties = (x == jnp.expand_dims(low, axes)).astype(x.dtype)
        changes.append(jnp.sum(dx * ties, axes) / jnp.maximum(jnp.sum(ties, axes), 1))
    return results, changes


def _in_one_kernel(sums: list[Array], minima: list[Array], axes: tuple[int, ...]) -> list[Array]:
    operands = [*sums, *minima]
    if len(operands) == 1:
        # XLA would split a lone reduction into three kernels. So it gets a second operand, whose
        # result is used in a way that changes nothing: the least of all keys is that of a NaN.
        (x,), integer = operands, operands[0].dtype.kind == "i"
        result, spare = _in_one_kernel(sums, [*minima, ~x if integer else _ordered_bits(x)], axes)
        if integer:
            return [jnp.minimum(result, ~spare)]
        return [jnp.where(spare == jnp.iinfo(spare.dtype).min, jnp.nan, result)]
    operations: list[Callable[..., Array]] = [jax.lax.add] * len(sums) + [jax.lax.min] * len(minima)
    starts = [x.dtype.type(0) for x in sums]
    starts += [
        x.dtype.type(jnp.iinfo(x.dtype).max if x.dtype.kind == "i" else math.inf) for x in minima
    ]
    if math.prod(operands[0].shape[a] for a in axes) > _LONGEST_FOLDED:
        starts = jax.lax.optimization_barrier(starts)

    def combine(left: Any, right: Any) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return jax.lax.reduce(operands, starts, combine, axes)


def _ordered_bits(x: Array) -> Array:
    """Integers in the same order as the floats `x`."""
    return _flipped(jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}")))


def _from_ordered_bits(bits: Array, dtype: Any) -> Array:
    return jax.lax.bitcast_convert_type(_flipped(bits), dtype)


def _flipped(bits: Array) -> Array:
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & jnp.iinfo(bits.dtype).max)


def least(x: Array) -> tuple[Array, Array]:
    """The least entry of a vector and its first position. It passes over NaN."""
    return jax.lax.platform_dependent(cpu=lambda: _least_in_order(x), default=lambda: _least(x))


def _least(x: Array) -> tuple[Array, Array]:
    x = jnp.where(x < jnp.inf, x, jnp.inf)
    return jnp.min(x), jax.lax.argmin(x, 0, jnp.int32)


def _least_in_order(x: Array) -> tuple[Array, Array]:
    """One pass, in which a tie goes to the entry that came first. Only a CPU keeps that order."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.select(b[0] < a[0], b[0], a[0]), jax.lax.select(b[0] < a[0], b[1], a[1])

    positions = jnp.arange(len(x), dtype=jnp.int32)
    return jax.lax.reduce((x, positions), (x.dtype.type(jnp.inf), jnp.int32(0)), lesser, (0,))


def nearly_least(x: Array) -> Array:
    """The position of an entry that is least but for its last log₂ n bits.

    Those bits carry the position, so that it is one minimum of integers: several times faster.
    """
    mask, bits = (1 << (len(x) - 1).bit_length()) - 1, _ordered_bits(x)
    (found,) = _in_one_kernel([], [(bits & ~mask) | jnp.arange(len(x), dtype=bits.dtype)], (0,))
    return (found & mask).astype(jnp.int32)


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0) -> Array:
    """top / bottom where the bottom is positive. Elsewhere it leaves no NaN in a derivative.

    A subnormal bottom counts as 0, as it is on a CPU. On a GPU its reciprocal would overflow.
    """
    positive = bottom >= float(jnp.finfo(bottom.dtype).tiny)
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def root(x: Array) -> Array:
    """√x, and 0 with a slope of 0 where x is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def scattered(like: Array, seed: Array | int = 0) -> Array:
    """Numbers between −1 and 1 that follow no pattern a problem is likely to share."""
    golden = jnp.uint32(0x9E3779B9)  # Fibonacci hashing, with another multiplier for each seed.
    stride = golden * (2 * jnp.asarray(seed).astype(jnp.uint32) + 1)
    hashes = jnp.arange(1, len(like) + 1, dtype=jnp.uint32) * stride
    return (hashes >> 8).astype(like.dtype) * 2.0**-23 - 1
