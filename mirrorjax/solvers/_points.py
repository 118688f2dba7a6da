"""What one gradient tells about a point, and two about the line segment between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Standard
from mirrorjax.solvers._objectives import Probe, Quadratic
from mirrorjax.solvers._problem import Problem

_UNEVEN = 64  # One free weight's reduced cost may be this many times the mean that makes the gap.
_ULPS = 32  # Of error in a value or a gradient, which a user's sums can easily have.
_BLOW_UP = 1e3  # A gradient that changes by this factor in a step has met a singularity.


class Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array  # Less its mean over the weights that no bound holds.
    gap: Array  # Frank and Wolfe's. NaN unless the value and the gradient are finite.
    residual: Array  # The gap, or more if a weight too small to show in it is out of place.
    rounding: Array  # How far the value can move when the weights do in their last place.


def examine(problem: Problem, w: Array, probe: Probe) -> Point:
    domain, (value, g, size) = problem.domain, probe
    terms = [abs(w) * (abs(g) if size is None else size), *[value] * value.ndim]
    if isinstance(domain, Standard):  # The general case below, in one pass fewer.
        mean, size, *values, price = reduce_together([w * g, *terms], [g])
    else:
        size, *values = reduce_together(terms)
        price, margin = domain.multiplier(g), domain.margin(w)
        mean = ratio(domain.sum(margin * g), domain.sum(margin), price)
    value, reduced = [value, *values][-1], g - price
    shares = domain.complementarity(w, reduced)
    pull = jnp.where(shares > 0, abs(reduced) * domain.width, 0)
    gap, strongest = reduce_together([shares], [-pull])
    gap = jnp.where(jnp.isfinite(gap) & jnp.isfinite(value), gap, jnp.nan)
    residual = jnp.maximum(gap, -strongest / _UNEVEN)
    return computed_once(Point(w, value, g - mean, gap, residual, problem.eps * size))


def tie(problem: Problem, point: Point) -> Array:
    """How far two values near this point's can differ through rounding alone."""
    return 2 * (point.rounding + problem.eps * abs(point.value))


class Secant(NamedTuple):
    slope: Array  # At the start.
    curvature: Array  # The change in the slope.
    rise: Array  # The change in the objective, accurate even if the two values nearly cancel.
    concave: Array  # Whether no convex objective has these two points, even with rounding error.


def secant(problem: Problem, old: Point, new: Point, scale: Array) -> Secant:
    """The segment from `old` to `new`. `scale` is the size of gradients far from the optimum."""
    eps, s = problem.eps, new.w - old.w
    terms = s * old.gradient, s * (new.gradient - old.gradient), abs(s), abs(old.w)
    sizes = abs(s * old.gradient), abs(s * new.gradient)
    slope, curvature, length, norm, before, after = reduce_together([*terms, *sizes])
    trapezoid = slope + curvature / 2
    # Terms may have cancelled in the gradients, so only the first half of their digits is trusted.
    doubt = eps**0.5 * (scale * length + before + after)
    doubt += _ULPS * (old.rounding + new.rounding) * ratio(length, norm)
    if isinstance(problem.objective, Quadratic):
        return Secant(slope, curvature, trapezoid, curvature < -doubt)

    # Convexity puts the change between the two slopes. Just outside them is rounding error.
    change, noise = new.value - old.value, _ULPS * eps * (abs(old.value) + abs(new.value))
    outside = jnp.maximum(slope - change, change - slope - curvature)
    resolved = (abs(change) > noise) & (outside <= 0)
    cancelled = _ULPS * (eps * scale * norm + old.rounding)
    not_convex = outside > doubt + _ULPS * (noise + cancelled)
    rise = jnp.where(resolved | not_convex | ~jnp.isfinite(trapezoid), change, trapezoid)

    # At a singularity, such as that of an inverse, a convex loss may return any number.
    singular = jnp.maximum(before, after) > _BLOW_UP * (jnp.minimum(before, after) + scale * length)
    spurious = singular & (new.gap > _BLOW_UP * old.gap) & (change < 2 * slope)
    concave = not_convex & (curvature < -doubt) & ~singular
    return Secant(slope, curvature, jnp.where(spurious, abs(change), rise), concave)


def improves(problem: Problem, best: Point, point: Point, rise: Array) -> Array:
    """Whether `point` is lower than `best`, or as low and closer to stationary."""
    slack = tie(problem, best)
    better = (rise < -slack) | ((rise <= slack) & (point.residual < best.residual))
    return better | jnp.isnan(best.gap)
