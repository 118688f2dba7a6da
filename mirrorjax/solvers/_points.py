"""What one gradient tells about a point, and two about the chord between them.

Gradients are held as slack, (g − min g) / scale, which is free of both the objective's scale and
any constant. The scale is the gap at the uniform point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._fused import reduce_together
from mirrorjax.solvers._objectives import Objective, Smooth


class Point(NamedTuple):
    w: Array
    value: Array
    slack: Array
    gap: Array  # Scaled, and NaN unless the value and the gradient are finite.
    rounding: Array  # Scaled: what rounding the gradient's last addition can do to the gap.


def evaluate(objective: Objective, w: Array, scale: Array) -> tuple[Point, Array]:
    """The point at `w`, and the gradient there."""
    g, value, rounding, least = objective.probe(w)
    slack = (g - least) / scale
    (gap,) = reduce_together([w * slack])
    gap = jnp.where(jnp.isfinite(gap) & jnp.isfinite(value), gap, jnp.nan)
    return Point(w, value, slack, gap, rounding / scale), g


class Chord(NamedTuple):
    slope: Array  # At the start.
    curvature: Array
    rise: Array  # The change in the objective, accurate even if the two values nearly cancel.
    distance: Array  # In the 1-norm.
    concave: Array  # Whether the curvature is negative beyond doubt.


def chord(
    objective: Objective,
    old: Point,
    new: Point,
    scale: Array,
    floor: Array,
    also: Sequence[Array] = (),
) -> tuple[Chord, list[Array]]:
    """The chord from `old` to `new`, and the sums of `also`, which come from the same pass."""
    eps, s = float(jnp.finfo(scale.dtype).eps), new.w - old.w
    slope, curvature, distance, size, *sums = reduce_together(
        [
            s * old.slack,
            s * (new.slack - old.slack),
            abs(s),
            abs(s) * (old.slack + new.slack),
            *also,
        ]
    )
    rise = slope + curvature / 2  # Exact for a quadratic.
    if isinstance(objective, Smooth):
        # Convexity puts the change between the two slopes. Outside them it is rounding error.
        resolved = abs(new.value - old.value) > 64 * eps * abs(old.value)
        change = (new.value - old.value) / scale
        rise = jnp.where(resolved & (change >= slope) & (change <= slope + curvature), change, rise)
    doubt = eps**0.5 * (distance + size) + 16 * floor * distance
    return Chord(slope, curvature, rise, distance, curvature < -doubt), sums
