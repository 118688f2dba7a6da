"""What one gradient tells about a point, and two about the line segment between them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax.geometry.internal import Standard
from mirrorjax.solvers._objectives import Probe, Quadratic
from mirrorjax.solvers._problem import Problem

SMALL_RESIDUAL = 256  # In rounding errors. Steps that make no headway there have met them.
_UNEVEN = 64  # One free weight's reduced cost may be this many times the mean that makes the gap.
_ULPS = 32  # Of error in a value or a gradient, which a user's sums can easily have.
_BLOW_UP = 1e3  # A gradient that changes by this factor in a step has met a singularity.
_LEVERAGE = 32  # Multipliers can be needlessly huge, so rows add at most this factor to rounding.


class Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array  # Less its mean over the weights that no bound holds.
    gap: Array  # Frank and Wolfe's. NaN unless the value and the gradient are finite.
    residual: Array  # The gap, or more if a weight too small to show in it is out of place.
    rounding: Array  # How far the value can move when the weights do in their last place.
    rows: Any = None  # An `AtRows`. Then the gradient and the gap are those of the Lagrangian.

    @property
    def feasible(self) -> Any:
        return self.rows is None or self.rows.violation <= 1


def examine(problem: Problem, w: Array, y: Array | None, probe: Probe) -> Point:
    if problem.rows is None:
        return computed_once(_examined(problem, w, probe))
    assert y is not None
    value, g, size = probe
    g, size = (jnp.pad(x, (0, len(y))) for x in (g, abs(g) if size is None else size))
    at, lagrangian = problem.rows.examine(w, y, g)
    point = _examined(problem, w, Probe(jnp.sum(value), lagrangian, size))
    # Where the objective's own gradient is 0, as in a search for any feasible point, y = 0 is best.
    factor = jnp.any(g != 0).astype(w.dtype)
    slack = abs(dot(at.y, at.residual)) + 0 * at.violation
    rounding = jnp.minimum(dot(abs(at.y), at.rounding), _LEVERAGE * point.rounding)
    gap, residual = (factor * (x + slack) for x in (point.gap, point.residual))
    rounding += point.rounding
    return computed_once(point._replace(gap=gap, residual=residual, rounding=rounding, rows=at))


def _examined(problem: Problem, w: Array, probe: Probe) -> Point:
    domain, (value, g, size) = problem.domain.around(w), probe
    terms = [abs(w) * (abs(g) if size is None else size), *[value] * value.ndim]
    if isinstance(domain, Standard):  # The general case below, in one pass fewer.
        mean, size, *values, price = reduce_together([w * g, *terms], [g])
    else:
        size, *values = reduce_together(terms)
        price, margin = domain.multiplier(g), domain.margin(w)
        mean = ratio(domain.sum(margin * g), domain.sum(margin), price)
    value, reduced = [value, *values][-1], g - price
    shares = domain.complementarity(w, reduced)
    excused = 0
    if problem.is_game:
        excused = problem.objective.negligible(domain) * jnp.maximum(reduced, 0)
    pull = jnp.where(shares > excused, abs(reduced) * domain.width, 0)
    gap, strongest = reduce_together([shares], [-pull])
    gap = jnp.where(jnp.isfinite(gap) & jnp.isfinite(value), gap, jnp.nan)
    residual = jnp.maximum(gap, -strongest / _UNEVEN)
    return Point(w, value, g - mean, gap, residual, problem.eps * size)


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
    if problem.rows is not None:  # The multipliers differ, so only the objectives compare.
        old, new = (p._replace(gradient=p.rows.gradient) for p in (old, new))
    terms = s * old.gradient, s * (new.gradient - old.gradient), abs(s), abs(old.w)
    sizes = abs(s * old.gradient), abs(s * new.gradient)
    slope, curvature, length, norm, before, after = reduce_together([*terms, *sizes])
    trapezoid = slope + curvature / 2
    # Terms may have cancelled in the gradients, so only the first half of their digits is trusted.
    doubt = eps**0.5 * (scale * length + before + after)
    doubt += _ULPS * (old.rounding + new.rounding) * ratio(length, norm)
    if problem.is_game:  # Its value says nothing of progress. Its gradients must be monotone.
        # The two may have lost different means, and s sums to 0 only to rounding.
        doubt += _ULPS * eps * dot(abs(new.w), abs(new.gradient - old.gradient))
        return Secant(slope, curvature, jnp.zeros_like(slope), curvature < -doubt)
    if isinstance(problem.objective, Quadratic):
        return Secant(slope, curvature, trapezoid, curvature < -doubt)

    # Convexity puts the change between the two slopes. Just outside them is rounding error.
    change, noise = new.value - old.value, _ULPS * eps * (abs(old.value) + abs(new.value))
    outside = jnp.maximum(slope - change, change - slope - curvature)
    resolved = (abs(change) > noise) & (outside <= 0)
    cancelled = _ULPS * (eps * scale * norm + old.rounding)
    not_convex = outside > doubt + _ULPS * (noise + cancelled)
    # Beside a singularity, one slope is so large that the other is lost in their difference.
    singular = jnp.maximum(before, after) > _BLOW_UP * (jnp.minimum(before, after) + scale * length)
    by_values = resolved | not_convex | singular | ~jnp.isfinite(trapezoid)
    rise = jnp.where(by_values, change, trapezoid)

    # At one, such as that of an inverse, a convex loss may return any number.
    spurious = singular & (new.gap > _BLOW_UP * old.gap) & (change < 2 * slope)
    concave = not_convex & (curvature < -doubt) & ~singular
    return Secant(slope, curvature, jnp.where(spurious, abs(change), rise), concave)


def improves(problem: Problem, best: Point, point: Point, rise: Array) -> Array:
    """Whether `point` is lower than `best`, or as low and closer to stationary.

    Until one meets the constraints, it need only come closer to that.
    """
    slack = tie(problem, best)
    if problem.rows is not None:  # A point gets no credit for missing a row by a rounding error.
        rise += dot(abs(point.rows.y), abs(point.rows.excess) - abs(best.rows.excess))
    better = (rise < -slack) | ((rise <= slack) & (point.residual < best.residual))
    if problem.rows is not None:
        closer = point.rows.violation < best.rows.violation
        better = jnp.where(best.feasible & point.feasible, better, closer)
    return better | jnp.isnan(best.gap)


def merit(old: Point, new: Point, y: Array, line: Secant) -> Secant:
    """The same segment for the Lagrangian with the multipliers y. Any fall will do."""
    rise = line.rise + dot(y, new.rows.residual - old.rows.residual)
    return line._replace(rise=rise, slope=jnp.zeros_like(rise))
