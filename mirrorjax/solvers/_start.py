"""The first points that a solve evaluates. They set its scale, and one of them is its start."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import ratio, reduce_together, scattered
from mirrorjax._sets import Feasible
from mirrorjax.solvers._points import Point, evaluate, improves, segment
from mirrorjax.solvers._problem import Problem, Scale, for_any_loss
from mirrorjax.solvers._verdict import Result

PUSH = 1 / 4  # Of the margin. A centred push is at most twice that, and so stays well inside.
_STATIONARY = 4  # A gap of up to this many rounding errors shows no way down.


def first_points(problem: Problem, beside: bool = True) -> tuple[Scale, Result]:
    """Evaluates the centre and any start.

    The centre may be the optimum, a maximum or not finite. So unless the objective is known in
    full, it also evaluates a point `beside` the centre.
    """
    y: Any = np.zeros(len(problem.rows), problem.centre.dtype)
    centre = evaluate(problem, problem.centre, y)
    other = evaluate(problem, problem.beside, y) if beside else centre
    start = centre if problem.start is None else evaluate(problem, problem.start, y)
    return _summary(problem, centre, other, start)


def beside_centre(domain: Feasible, centre: Array) -> Array:
    """A point near the centre, strictly inside the domain and in no special place."""
    inner = domain.interior(centre)
    push = scattered_step(domain, domain.around(inner).margin(inner))
    return centre + domain.local(inner + push - centre, centre)


def scattered_step(domain: Feasible, margin: Array, seed: Array | int = 0) -> Array:
    """A step in no special direction that keeps the sums, and each weight within its margin."""
    push = margin * scattered(margin, seed)
    return PUSH * (push - margin * ratio(domain.sum(push), domain.sum(margin)))


@for_any_loss
def _summary(problem: Problem, centre: Point, other: Point, start: Point) -> tuple[Scale, Result]:
    def gap(point: Point) -> Array:
        return jnp.maximum(point.gap, _STATIONARY * point.rounding)

    at_centre, at_other, at_start = map(gap, (centre, other, start))
    # A centre on a bound can have a gap that is as good as infinite.
    margins = jnp.where(problem.movable, problem.domain.margin(centre.w), 1)
    on_bound = reduce_together(minima=[margins])[0] == 0
    reference = jnp.where(on_bound | jnp.isnan(at_centre), jnp.fmin(at_centre, at_other), at_centre)
    reference = jnp.where(jnp.isnan(reference), at_start, reference)
    problem = problem._replace(scale=scale_of(problem, reference, jnp.where(on_bound, 0, at_other)))

    # The search goes on from the start even if another point is lower, unless it is a maximum.
    concave = segment(problem, other, start).concave & jnp.isfinite(other.gap + start.gap)
    maximum = concave & (start.gap <= _STATIONARY * start.rounding)
    leave = jnp.isnan(start.gap) | (maximum & improves(problem, start, other))
    result = Result.at(problem, select(leave, other, start))
    return problem.scale, result._replace(nonconvex=concave)


def scale_of(problem: Problem, reference: Array, other_gap: Array | float = 0.0) -> Scale:
    spread = jnp.fmax(reference, other_gap)
    return Scale(reference, spread, spread / problem.mass(problem.centre))
