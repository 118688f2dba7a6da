"""The paper's three measures of an iterate, each from the clean gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax.scqp._problem import Problem


def primal_gap(problem: Problem, w: Array, g: Array) -> Array:
    """L(w) − L(w*), as ½ (w − w*)·(g + g*), which does not cancel.

    The paper divides by max(1, |L(w*)|). That is 1, since L(w*) = −½ w*ᵀQw* ≥ −½.
    """
    best = jnp.where(problem.solution > 0, 0, problem.margin)
    return dot(w - problem.solution, g + best) / 2


def fw_gap(problem: Problem, w: Array, g: Array) -> Array:
    """The Frank–Wolfe gap w·g − min g, over max(1, |L(w)|)."""
    mean, least = reduce_together([w * g], [g])
    # Since ‖Q‖ = 1, |L| < 0.81 + margin all over the simplex. Mostly there is no need for it.
    loss = where_needed(problem.margin > 0.19, lambda: (mean + dot(w, problem.c)) / 2, 0 * mean)
    return (mean - least) / jnp.maximum(1, abs(loss))


def iou(problem: Problem, w: Array, g: Array) -> Array:
    """The Jaccard index of the planted support and the k largest weights. Ties go by index."""
    del g
    w, support = jax.lax.stop_gradient(w), problem.solution > 0
    k = _count(support)
    hits = _hits(_sortable(w), support, k)
    return nan_unless(jnp.isfinite(jnp.sum(w)), (hits / (2 * k - hits)).astype(w.dtype))


METRICS = {"primal_gap": primal_gap, "fw_gap": fw_gap, "iou": iou}


def _count(mask: Array) -> Array:
    # XLA sums floats faster than integers. They are exact up to 2²⁴.
    return jnp.sum(mask, dtype=jnp.float32 if mask.size < 2**24 else jnp.int32).astype(jnp.int32)


def _sortable(w: Array) -> Array:
    """Integers in the same order as the floats `w`."""
    bits = jax.lax.bitcast_convert_type(abs(w), jnp.dtype(f"int{8 * w.dtype.itemsize}"))
    return jnp.where(w < 0, -bits, bits)


def _hits(keys: Array, support: Array, k: Array) -> Array:
    """How many of the k largest keys lie in `support`, by bisection: a sort costs far more."""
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
