"""The length of a step, by bracketing (Nocedal and Wright, algorithm 3.5).

The dual function is concave, so its slope alone tells a step that is too short from one that is too
long. A trial needs no product with the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, select
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._sets import Limits
from mirrorjax.geometry._calibration.families import Family
from mirrorjax.geometry._calibration.iterate import Iterate
from mirrorjax.geometry._calibration.problem import Problem

# The part of its slope that a step may leave. It is below 1/e, which Newton's step leaves where a
# weight is to vanish, so that such steps grow.
_FLAT = 0.25
_FACTOR = 4  # By which a step grows or shrinks until it is bracketed.
_LONGEST = 4**6  # A step multiplies its own rounding error too.
_TRIALS = 24  # After these the longest step that was too short is taken.
_TO_THE_POLE = 0.95  # The part of the way that a step may go, as in an interior method.


class Step(NamedTuple):
    t: Array
    x: Array
    overshot: Array  # Whether the first trial was too long.


class _Bracket(NamedTuple):
    t: Array
    x: Array
    low: Array
    high: Array
    trials: Array
    going: Array


def search(
    problem: Problem, start: Iterate, d: Array, u: Array, noise: Array, may_grow: Array
) -> Step:
    """A step along d, which pushes the weights by u. Slopes within `noise` of 0 count as 0."""
    family = problem.family
    first_slope = _first_slope(problem.limits, start, d)
    tolerance = _FLAT * abs(first_slope) + noise
    longest = jnp.where(may_grow, _before_a_sign_changes(problem.limits, start.y, d), 1)
    longest = jnp.minimum(longest, _before_the_pole(family, start.x, u))

    def trial(old: _Bracket) -> _Bracket:
        t = old.t
        x = family.point(start.anchor, t * u, start.x)
        slope = first_slope - jnp.sum(u * family.weighted(x - start.x))
        too_long = ~(slope >= -tolerance)
        too_short = (slope > tolerance) & (t < longest)
        going = (too_long | too_short) & (old.trials < _TRIALS)

        low = jnp.where(too_long, old.low, t)
        high = jnp.where(too_long, t, old.high)
        between = jnp.where(low > 0, (low + high) / 2, high / _FACTOR)
        following = jnp.where(high < jnp.inf, between, jnp.minimum(_FACTOR * t, longest))
        following = jnp.where(old.trials + 1 < _TRIALS, following, low)
        new = _Bracket(jnp.where(going, following, t), x, low, high, old.trials + 1, going)
        return select(old.going, new, old)

    t = jnp.minimum(longest, 1)
    low, high = jnp.zeros_like(t), jnp.full_like(t, jnp.inf)
    first = _Bracket(t, start.x, low, high, jnp.int32(0), jnp.array(True))
    end = packed_while_loop(lambda bracket: bracket.going, trial, first)
    return Step(end.t, end.x, end.t < t)


def _first_slope(limits: Limits, start: Iterate, d: Array) -> Array:
    """A multiplier that changes its sign changes its bound. Then this is the slope of a chord."""
    y, values = start.y, start.values
    before = limits.target(jnp.where(y == 0, d, y), values)
    after = limits.target(jnp.where(y + d == 0, y, y + d), values)
    return dot(d, values - after) + dot(y, before - after)


def _before_a_sign_changes(limits: Limits, y: Array, d: Array) -> Array:
    shrinking = (limits.lower != limits.upper) & (y * d < 0)
    return jnp.clip(jnp.min(jnp.where(shrinking, -y / d, jnp.inf)), 1, _LONGEST)


def _before_the_pole(family: Family, x: Array, u: Array) -> Array:
    """A link like wᵃ with a < 0 has a pole, where a weight's linear growth reaches −1/a."""
    height = family.height(x)
    growth = ratio(family.mobility(x) * u, height)
    # A cap that is near stops the weight first.
    uncapped = family.domain.upper - x > height / (1 - _TO_THE_POLE)
    fastest = jnp.max(jnp.where(uncapped, growth, 0))
    return ratio(_TO_THE_POLE, -family.f.power(x.dtype) * fastest, jnp.inf)
