"""An iterate of Newton's method, and how far its rows miss their bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, where_needed
from mirrorjax.geometry._calibration.families import Anchor
from mirrorjax.geometry._calibration.problem import Problem, Scales

EXACT = 2  # Rounding errors in a row's value, at which it holds.
NOISY = 64  # So many are enough once steps no longer help.


class Iterate(NamedTuple):
    y: Array
    x: Array
    anchor: Anchor
    values: Array
    rounding: Array  # The rounding error of each value, which is relative to the row's own size.
    error: Array  # The most that a row misses by, in rounding errors.
    sizes: Array  # |A|·|w|.
    sized_at: Array  # The x that those are for. They cost a product, and need not be exact.


def before_the_start(problem: Problem) -> Iterate:
    """A step of 0 from here evaluates the prior, so that there is one place that evaluates."""
    anchor = problem.family.start()
    zeros = jnp.zeros_like(problem.limits.lower)
    error = jnp.full((), jnp.inf, zeros.dtype)
    nowhere = jnp.full_like(anchor.base, jnp.nan)
    return Iterate(zeros, anchor.base, anchor, zeros, zeros, error, zeros, nowhere)


def evaluate(
    problem: Problem, scales: Scales, y: Array, x: Array, anchor: Anchor, old: Iterate
) -> Iterate:
    family, rows, limits = problem
    w = family.weighted(x)
    values = rows.values(w)
    target = limits.target(y, values)

    # Where no terms cancel, a row's size is its value.
    moved = ~jnp.all(abs(x - old.sized_at) <= abs(x) / 2)
    cancels = ~scales.nonnegative | jnp.any(w < 0)
    known = select(cancels, (old.sizes, old.sized_at), (values, x))
    sizes, sized_at = where_needed(moved & cancels, lambda: (rows.sizes(w), x), known)

    # A row whose weights must all vanish has no size in the end. It keeps that for equal weights.
    least_size = jnp.where(target == 0, scales.entry * jnp.sum(abs(w)), abs(values))
    rounding = float(jnp.finfo(w.dtype).eps) * jnp.maximum(sizes, least_size)
    residual = values - target
    error = jnp.max(jnp.where(residual == 0, 0, abs(residual) / rounding))
    return Iterate(y, x, anchor, values, rounding, error, sizes, sized_at)
