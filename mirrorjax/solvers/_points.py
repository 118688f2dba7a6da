"""What one gradient tells about a point, and two about the line segment between them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Standard
from mirrorjax.solvers._objectives import Smooth
from mirrorjax.solvers._problem import Problem


class Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array  # Less its mean over the weights that no bound holds.
    gap: Array  # Frank and Wolfe's. NaN unless the value and the gradient are finite.
    rounding: Array  # What rounding the gradient's last addition can do to the gap.


def evaluate(problem: Problem, w: Array) -> Point:
    domain, (value, g, size) = problem.domain, problem.objective.probe(w)
    terms = [(w - domain.lower) * size, *[value] * value.ndim]
    if isinstance(domain, Standard):  # The general case below, in one pass fewer.
        mean, size, *values, price = reduce_together([w * g, *terms], [g])
    else:
        size, *values = reduce_together(terms)
        price, margin = domain.multiplier(g), domain.margin(w)
        mean = ratio(domain.sum(margin * g), domain.sum(margin), price)
    (gap,), value = reduce_together([domain.complementarity(w, g - price)]), [value, *values][-1]
    gap = jnp.where(jnp.isfinite(gap) & jnp.isfinite(value), gap, jnp.nan)
    return Point(w, value, g - mean, gap, problem.eps * size)


class Secant(NamedTuple):
    slope: Array  # At the start.
    curvature: Array  # The change in the slope.
    rise: Array  # The change in the objective, accurate even if the two values nearly cancel.
    length: Array  # In the 1-norm.
    concavity: Array  # The error in the gradient it would take to explain this by a convex loss.


def secant(
    problem: Problem, old: Point, new: Point, reference: Array, also: Sequence[Array] = ()
) -> tuple[Secant, list[Array]]:
    """The segment from `old` to `new`, and the sums of `also`, which come from the same pass."""
    eps, s = problem.eps, new.w - old.w
    terms = [s * old.gradient, s * (new.gradient - old.gradient), abs(s)]
    sizes, smooth = (
        [abs(s * old.gradient), abs(s * new.gradient)],
        isinstance(problem.objective, Smooth),
    )
    sizes = sizes if smooth else [sizes[0] + sizes[1]]  # Each sum is a pass over the weights.
    slope, curvature, length, *sums = reduce_together([*terms, *sizes, *also])
    sizes, sums = sums[: len(sizes)], sums[len(sizes) :]
    rise = slope + curvature / 2  # Exact for a quadratic.
    doubt = eps**0.5 * (reference * length + sum(sizes))
    doubt += 32 * (old.rounding + new.rounding) * length
    evidence = -curvature - doubt
    if smooth:
        # Convexity puts the change between the two slopes. Just outside them is rounding error.
        change, magnitude = new.value - old.value, abs(old.value) + abs(new.value)
        outside = jnp.maximum(slope - change, change - slope - curvature)
        measured = (abs(change) > 32 * eps * magnitude) & (outside <= 0)
        outside -= doubt + 1024 * (eps * (magnitude + reference) + old.rounding)
        rise = jnp.where(measured | (outside > 0) | ~jnp.isfinite(rise), change, rise)
        # Where a gradient explodes, as at a singular matrix, the loss may return anything.
        wild = jnp.maximum(*sizes) > 1e3 * (jnp.minimum(*sizes) + reference * length)
        absurd = wild & (new.gap > 1e3 * old.gap) & (change < 2 * slope)
        rise = jnp.where(absurd, abs(change), rise)
        evidence = jnp.where(wild, 0, jnp.minimum(evidence, outside))
    concavity = jnp.where(evidence > 0, ratio(evidence, length), 0)
    return Secant(slope, curvature, rise, length, concavity), sums


def tie(problem: Problem, point: Point) -> Array:
    """How far two values near this point's can differ through rounding alone."""
    return 2 * point.rounding + 2 * problem.eps * abs(point.value)


def improves(problem: Problem, best: Point, gap: Array, rise: Array, floor: Array) -> Array:
    """Whether a point with this gap and rise is better: lower, or as low and better certified.

    A fall by less than `floor`, the gap's rounding error, does not count as lower.
    """
    slack = tie(problem, best)
    lower = (rise < -jnp.maximum(slack, floor)) | ((rise <= slack) & (gap < best.gap))
    return jnp.isfinite(gap) & (lower | jnp.isnan(best.gap))


def scattered(like: Array) -> Array:
    """Numbers between −1 and 1 that follow no pattern a problem is likely to share."""
    hashes = (jnp.arange(len(like), dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    return (hashes >> 8).astype(like.dtype) * 2.0**-23 - 1


def noise(problem: Problem, point: Point) -> Array:
    """The rounding error of the gap, measured by moving the weights in their last place."""
    w, domain = point.w, problem.domain
    nudged = evaluate(problem, domain.clip(w + problem.eps * jnp.where(scattered(w) > 0, w, -w)))
    pulled = jnp.where(point.gradient < 0, w < domain.upper, w > domain.lower)
    change = jnp.where(pulled | (domain.margin(w) > 0), abs(nudged.gradient - point.gradient), 0)
    total, mass, largest = reduce_together([change, w - domain.lower], [-change])
    return jnp.where(jnp.isfinite(total), -largest * mass, 0)
