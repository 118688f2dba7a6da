"""What one gradient tells about a point, and two about the line segment between them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.control import computed_once, select
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.sparse import magnitudes
from mirrorjax._plumbing.stepping import program
from mirrorjax.solvers._objectives import Objective, Probe, Quadratic
from mirrorjax.solvers._problem import Problem, for_any_loss

ULPS = 32  # Of error in a value or a gradient, which a user's sums can easily have.
ROW_ULPS = 8  # A row holds if it misses by no more than this many of its rounding errors.
_UNEVEN = 64  # One free weight's reduced cost may be this many times the mean that makes the gap.
_BLOW_UP = 1e3  # A gradient that changes by this factor in a step has met a singularity.
_LEVERAGE = 32  # Multipliers can be needlessly huge, so rows add at most this factor to rounding.


class Point(NamedTuple):
    """Weights and multipliers, with all that the verdict needs to know of them."""

    w: Array
    y: Array
    value: Array
    gradient: Array  # The objective's, less its mean over the weights that no bound holds.
    gap: Array  # As `examine` defines it. NaN unless the value and the gradient are finite.
    kkt_error: Array  # The gap, or more if a weight too small to show in it is out of place.
    rounding: Array  # How far the value can move when the weights do in their last place.
    rows: Array  # r(w)
    row_rounding: Array
    violation: Array  # The most that a row misses by, as a multiple of what is tolerated.

    @property
    def feasible(self) -> Array:
        return self.violation <= 1


@program
def probe(objective: Objective, w: Array, exactly: Any) -> Probe:
    """The one place that takes a gradient. It does so a hair inside a bound, unless `exactly`."""
    return objective.probe(w, exactly)


def evaluate(problem: Problem, w: Array, y: Array) -> Point:
    return examine(problem._replace(scale=None), w, y, probe(problem.objective, w, np.False_))


@for_any_loss
def examine(problem: Problem, w: Array, y: Array, probed: Probe) -> Point:
    """The gap is Frank and Wolfe's for the Lagrangian, plus each row's multiplier times its slack.

        gap = max over v in the domain of (g + Jᵀy)·(w − v)  +  |y·(r(w) − bound)|

    By weak duality, a convex objective is at most that far above its optimum.
    """
    domain = problem.domain.around(w)
    g = probed.gradient
    rounding = problem.eps * reduce_together([abs(w) * probed.size])[0]
    zero = jnp.zeros_like(rounding)
    # The gaps are filled in below, and so is all about the rows if there are any.
    point = Point(w, y, probed.value, g, zero, zero, rounding, y, y, zero)
    slackness = zero
    if len(problem.rows):
        point, g, slackness = _with_rows(problem, point)

    reduced = g - domain.multiplier(g)
    shares = domain.complementarity(w, reduced)
    excused = problem.objective.negligible(domain) * jnp.maximum(reduced, 0)
    pull = jnp.where(shares > excused, abs(reduced) * domain.width, 0)
    gap, strongest = reduce_together([shares], [-pull])
    finite = jnp.isfinite(gap) & jnp.isfinite(point.value) & jnp.isfinite(point.violation)
    gap = jnp.where(finite, gap + slackness, jnp.nan)
    kkt_error = jnp.maximum(gap, -strongest / _UNEVEN)

    margin = domain.margin(w) + problem.eps**2 * (w - domain.lower)  # A vertex has no margin.
    mean = ratio(domain.sum(margin * probed.gradient), domain.sum(margin))
    point = point._replace(gradient=probed.gradient - mean, gap=gap, kkt_error=kkt_error)
    return computed_once(point)


def _with_rows(problem: Problem, point: Point) -> tuple[Point, Array, Array]:
    """The point with its rows, the Lagrangian's gradient, and the rows' share of the gap."""
    rows = problem.rows
    values = rows.values(point.w)
    J = rows.jacobian(point.w)
    # The last term is for a row whose weights all vanish, as those of an empty group do.
    size = magnitudes(J) @ abs(point.w) + abs(values) + abs(rows.offset) / 2 + problem.eps**0.5
    row_rounding = problem.eps * size
    violation = jnp.max(rows.excess(values) / (ROW_ULPS * row_rounding))

    # Where the objective's own gradient is 0, as in a search for any feasible point, y = 0 is best.
    y = jnp.where(jnp.any(point.gradient != 0), rows.signed(point.y), 0)
    rounding = point.rounding + jnp.minimum(dot(abs(y), row_rounding), _LEVERAGE * point.rounding)
    point = point._replace(y=y, rounding=rounding)
    point = point._replace(rows=values, row_rounding=row_rounding, violation=violation)
    return point, point.gradient + y @ J, abs(dot(y, values - rows.bound(y)))


def tie(problem: Problem, point: Point) -> Array:
    """How far two values near this point's can differ through rounding alone."""
    return 2 * (point.rounding + problem.eps * abs(point.value))


class Segment(NamedTuple):
    slope: Array  # At the start.
    curvature: Array  # The change in the slope.
    rise: Array  # The change in the objective, accurate even if the two values nearly cancel.
    concave: Array  # Whether no convex objective has these two points, even with rounding error.


def segment(problem: Problem, old: Point, new: Point) -> Segment:
    """The segment from `old` to `new`."""
    eps = problem.eps
    s = new.w - old.w
    change_in_g = new.gradient - old.gradient
    slope, curvature, length, norm, before, after = reduce_together(
        [s * old.gradient, s * change_in_g, abs(s), abs(old.w)]
        + [abs(s * point.gradient) for point in (old, new)]
    )
    trapezoid = slope + curvature / 2
    typical = problem.scale.slope * length
    # Terms may have cancelled in the gradients, so only the first half of their digits is trusted.
    doubt = eps**0.5 * (typical + before + after)
    doubt += ULPS * (old.rounding + new.rounding) * ratio(length, norm)
    if problem.is_game:  # Its value says nothing of progress. Its gradients must be monotone.
        # The two may have lost different means, and s sums to 0 only to rounding.
        doubt += ULPS * eps * dot(abs(new.w), abs(change_in_g))
        return Segment(slope, curvature, jnp.zeros_like(slope), curvature < -doubt)
    if isinstance(problem.objective, Quadratic):
        return Segment(slope, curvature, trapezoid, curvature < -doubt)

    # Convexity puts the change between the two slopes. Just outside them is rounding error.
    change = new.value - old.value
    noise = ULPS * eps * (abs(old.value) + abs(new.value))
    outside = jnp.maximum(slope - change, change - slope - curvature)
    resolved = (abs(change) > noise) & (outside <= 0)
    cancelled = ULPS * (eps * problem.scale.slope * norm + old.rounding)
    not_convex = outside > doubt + ULPS * (noise + cancelled)
    # Beside a singularity, one slope is so large that the other is lost in their difference.
    singular = jnp.maximum(before, after) > _BLOW_UP * (jnp.minimum(before, after) + typical)
    by_values = resolved | not_convex | singular | ~jnp.isfinite(trapezoid)
    rise = jnp.where(by_values, change, trapezoid)

    # At one, such as that of an inverse, a convex loss may return any number.
    spurious = singular & (new.gap > _BLOW_UP * old.gap) & (change < 2 * slope)
    concave = not_convex & (curvature < -doubt) & ~singular
    return Segment(slope, curvature, jnp.where(spurious, abs(change), rise), concave)


def improves(problem: Problem, best: Point, point: Point) -> Array:
    """Whether `point` is lower than `best`, or as low and closer to stationary.

    Until one meets the constraints, it need only come closer to that.
    """
    # A point gets no credit for missing a row by a rounding error.
    further_out = problem.rows.excess(point.rows) - problem.rows.excess(best.rows)
    rise = segment(problem, best, point).rise + dot(abs(point.y), further_out)
    level = tie(problem, best)
    lower = (rise < -level) | ((rise <= level) & (_distance(point) < _distance(best)))
    better = jnp.where(best.feasible & point.feasible, lower, point.violation < best.violation)
    return jnp.isfinite(point.gap) & (better | jnp.isnan(best.gap))


def nearer(first: Point, second: Point) -> Point:
    """Of two points that are about as low, the one that is nearer to meeting all conditions."""
    feasible = first.violation <= jnp.maximum(second.violation, 1)
    closer = ~second.feasible | (_distance(first) < _distance(second))
    return select(feasible & closer, first, second)


def _distance(point: Point) -> Array:
    """From optimality. A point must not buy a slightly lower KKT error with a far larger gap."""
    return point.kkt_error + point.gap
