"""How many of the largest weights lie in a support, without a sort, which costs far more."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed, while_loop

_DIGIT_BITS = 4  # A pass over the weights finds this many bits of the k-th largest.


@jax.jit  # Its batching rules would be new in each trace, so a sweep of runs would compile anew.
def overlap(w: Array, support: Array) -> tuple[Array, Array]:
    """The size k of the support, and how many of the k largest weights lie in it.

    Of equal weights, the earlier counts as the larger.
    """
    k = _count(support)
    return k, jax.lax.platform_dependent(
        _sortable(w), support, k, cpu=_hits_by_bisection, default=_hits
    )


def _count(mask: Array) -> Array:
    # XLA sums floats faster than integers. They are exact up to 2²⁴.
    return jnp.sum(mask, dtype=jnp.float32 if mask.size < 2**24 else jnp.int32).astype(jnp.int32)


def _sortable(w: Array) -> Array:
    """Integers in the same order as the floats `w`."""
    bits = jax.lax.bitcast_convert_type(abs(w), jnp.dtype(f"int{8 * w.dtype.itemsize}"))
    return jnp.where(w < 0, -bits, bits)


def _hits(keys: Array, support: Array, k: Array) -> Array:
    info, n = jnp.iinfo(keys.dtype), len(keys)
    threshold = _kth_largest(keys, k, info.min, info.bits)
    # Ties at the threshold are ranked by position, between the keys above it and those below.
    earliness = n - jnp.arange(n, dtype=jnp.int32)
    ranks = jnp.where(keys > threshold, n, jnp.where(keys == threshold, earliness, 0))
    return _count(support & (ranks >= _kth_largest(ranks, k, 0, n.bit_length())))


def _kth_largest(keys: Array, k: Array, least: int, bits: int) -> Array:
    """A radix select among keys less than 2^bits above `least`. Any keys take the same passes."""

    def add_digit(threshold: Array, shift: Array) -> tuple[Array, None]:
        # The highest digit can wrap around, and then comes out right.
        probes = [threshold + (digit << shift) for digit in range(1, 2**_DIGIT_BITS)]
        counts = _counts([keys >= probe for probe in probes])
        for probe, count in zip(probes, counts, strict=True):
            threshold = jnp.where(count >= k, jnp.maximum(probe, threshold), threshold)
        return threshold, None

    shifts = jnp.arange(0, bits, _DIGIT_BITS, dtype=keys.dtype)
    start = jnp.full_like(keys[0], least)
    return jax.lax.scan(add_digit, start, shifts, reverse=True, unroll=True)[0]


def _counts(masks: list[Array]) -> list[Array]:
    """The count of each, in one pass. XLA would take two for as many separate sums."""
    ones = [x.astype(jnp.int32) for x in masks]
    zeros = [jnp.int32(0)] * len(masks)
    return jax.lax.reduce(ones, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (0,))


def _hits_by_bisection(keys: Array, support: Array, k: Array) -> Array:
    """The form for a CPU. It stops as soon as it can, and mostly need not start."""
    info = jnp.iinfo(keys.dtype)
    # At least k keys reach `low`. Fewer reach `high`, unless the support is found and high ≤ low.
    low = jnp.min(jnp.where(support, keys, info.max))
    high = jnp.max(jnp.where(support, info.min, keys)) + 1

    def middle(bracket: tuple[Array, Array]) -> Array:
        return (bracket[0] & bracket[1]) + ((bracket[0] ^ bracket[1]) >> 1)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), probe = bracket, middle(bracket)
        count, going = _count(keys >= probe), probe > low
        return jnp.where(going & (count >= k), probe, low), jnp.where(count <= k, probe, high)

    def unfinished(bracket: tuple[Array, Array]) -> Array:
        return middle(bracket) > bracket[0]

    low, _ = while_loop(unfinished, halve, (low, high))

    def break_ties() -> Array:
        above, tied = keys > low, keys == low
        taken = above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= k - _count(above)))
        return _count(taken & support)

    return where_needed(_count(keys >= low) > k, break_ties, _count((keys >= low) & support))
