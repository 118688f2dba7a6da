"""The verdict: pure functions of a problem and of the best point that a method has found.

A solve has converged as soon as the KKT error meets the goal. Where rounding error in the gradient
keeps it from that, Newton's method comes to rest first. Then it has converged if

    error bound ≤ accuracy·|value|.

The bound is the gap, or the sharper one of `model_bound`. Rounding error in the gradient excuses
nothing: along a stiff direction it is huge, whatever is left to gain along others. A value that is
0 to rounding, as in an exact fit, has no relative accuracy. Its bound need only be rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.sparse import magnitudes
from mirrorjax._sets import Feasible, largest_fall
from mirrorjax.solvers._points import ROW_ULPS, Point, improves
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._solution import PRECISIONS, Status

SMALL_ERROR = 256  # In rounding errors. Steps that make no headway there have met them.
_NEAR = 4  # A method that ends within this factor of the default goal has met it.
_ZERO = 8  # A value of up to this many of its rounding errors cannot be told from 0.
_WORST_REPLY = 32  # A game's gap takes the worst of all rounding errors, where its value averages.
_MODEL_ERROR = 3  # A loss that flattens out falls further than its quadratic model does.
_CANCELLED = 0.75  # The share of their digits in which terms must cancel, for a sum to count as 0.


class Result(NamedTuple):
    """What a method is given, and what it hands on."""

    best: Point
    steps: Array
    noise: Array  # The rounding error of the value, if a method has measured it. Else 0.
    certified: Array  # Whether a method has come to rest, and `certifies` has held.
    nonconvex: Array  # Whether two points have shown negative curvature.
    infeasible: Array  # Whether `proves_conflict` has held.
    unbounded: Array  # Whether the loss has led `out_of_sight`.

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Result":
        no = jnp.array(False)
        return cls(point, jnp.int32(0), jnp.zeros_like(point.gap), no, no, problem.rows.empty, no)


def updated(problem: Problem, result: Result, point: Point, steps: Array | int = 0) -> Result:
    """The result after so many more steps have led to this point."""
    best = select(improves(problem, result.best, point), point, result.best)
    unbounded = best.feasible & (point.value < result.best.value) & out_of_sight(problem, point.w)
    unbounded |= result.unbounded
    return result._replace(best=best, steps=result.steps + steps, unbounded=unbounded)


def out_of_sight(problem: Problem, w: Array) -> Array | bool:
    """Whether a weight is 1/ε² radii from the centre. A loss that leads there has no minimum."""
    radius = problem.domain.radius(problem.centre)
    return problem.is_open and jnp.any(problem.eps**2 * abs(w) > radius)


def asked(problem: Problem, reference: Array) -> Array:
    """The gap that `tol` asks for, given that at the centre."""
    return jnp.zeros_like(reference) if problem.tol is None else problem.tol * reference


def attainable(gap: Array, rounding: Array) -> Array:
    """That gap, unless the value's rounding error is too large for it."""
    return jnp.maximum(gap, PRECISIONS[gap.dtype.name].roundings * rounding)


def rounding(problem: Problem, result: Result) -> Array:
    """That of the best value. The terms of a game's cancel unseen, so they are measured."""
    return result.best.rounding + (result.noise if problem.is_game else 0)


def goal(problem: Problem, result: Result) -> Array:
    """The KKT error to reach."""
    return attainable(asked(problem, problem.scale.reference), rounding(problem, result))


def meets_goal(problem: Problem, result: Result) -> Array:
    return result.best.feasible & (result.best.kkt_error <= goal(problem, result))


def can_go_on(problem: Problem, result: Result) -> Array:
    """Whether there are steps left, and a problem to spend them on."""
    undefined = jnp.isnan(result.best.gap + goal(problem, result))
    hopeless = undefined | result.infeasible | result.unbounded
    return (result.steps < problem.max_steps) & ~hopeless


def needs_curvature(problem: Problem) -> bool:
    """Only curvature tells how far a free parameter has to go, so a small gap is not enough."""
    return problem.has_box and problem.tol is None and not problem.is_game


def _nearly_meets_goal(problem: Problem, result: Result, error: Array) -> Array:
    near = attainable(asked(problem, problem.scale.reference), _NEAR * rounding(problem, result))
    return result.best.feasible & (error <= near)


def has_converged(problem: Problem, result: Result) -> Array:
    # Once the steps are spent, a tiny weight may stay out of place.
    spent = result.steps >= problem.max_steps
    error = jnp.where(spent, result.best.gap, result.best.kkt_error)
    met = _nearly_meets_goal(problem, result, error)
    # A game must come to rest too, since only there is it tested for negative curvature.
    if needs_curvature(problem) or problem.is_game:
        met &= spent
    return met | result.certified


def certifies(problem: Problem, result: Result, bound: Array) -> Array:
    """Whether a method at rest has converged, given its bound on the value's error."""
    best = result.best
    # A gap that is too large for rounding error comes from a kink, where no model holds.
    smooth = best.gap <= problem.eps**0.5 * problem.scale.spread
    error = jnp.where(smooth, jnp.fmin(best.gap, bound), best.gap)
    accurate = best.feasible & (error <= _allowed_error(problem, result))
    return accurate | _nearly_meets_goal(problem, result, best.kkt_error)


def status(problem: Problem, result: Result) -> Array:
    converged = has_converged(problem, result)
    wanted = asked(problem, problem.scale.reference)
    # A tol below the dtype's epsilon asks for more than the dtype has.
    too_tight = problem.tol is not None and (problem.tol < problem.eps) & (result.best.gap > wanted)
    by_precedence = {
        Status.NON_FINITE: jnp.isnan(result.best.gap + wanted) | result.unbounded,
        Status.INFEASIBLE: result.infeasible,
        Status.NEGATIVE_CURVATURE: result.nonconvex,
        Status.CONVERGED: converged & ~jnp.asarray(too_tight),
        Status.STEP_LIMIT: ~converged & (result.steps >= problem.max_steps),
    }
    reasons = [jnp.int32(reason) for reason in by_precedence]
    return jnp.select(list(by_precedence.values()), reasons, jnp.int32(Status.STALLED))


def _allowed_error(problem: Problem, result: Result) -> Array:
    w = result.best.w
    value = result.best.value
    precision = PRECISIONS[w.dtype.name]
    zero = abs(value) <= _ZERO * (result.best.rounding + result.noise)
    if problem.is_game:
        floor = _WORST_REPLY * rounding(problem, result)
    else:
        # The value averages the gradient's rounding errors over the weights, and the gap does not.
        square, total = reduce_together([w * w, abs(w)])
        gradient_noise = _NEAR * precision.roundings * ratio(result.noise, jnp.sqrt(square))
        lost = zero | (abs(value) <= gradient_noise * total)
        floor = jnp.where(lost, gradient_noise * problem.mass(w), 0)
        # Rounding leaves a singular Q a little indefinite, so a 0 sinks further than it rises.
        zero |= (floor > 0) & (value < 0)
    floor += jnp.where(zero, problem.eps * problem.scale.reference, 0)
    return precision.accuracy * abs(value) + floor


def model_bound(domain: Feasible, w: Array, g: Array, d: Array, Hd: Array) -> tuple[Array, Array]:
    """How far the quadratic model at a point can fall, given any step d and the Hessian's product.

    It is the model's tangent at w + d, minimized over the domain, as a term for the curvature and
    one for the slope. At d = 0 their sum is the gap. With Newton's d it is about the decrement, and
    noise along stiff directions has left the gradient.
    """
    domain = domain.around(w)
    reduced = g + Hd - domain.multiplier(g + Hd)
    curvature, gap = reduce_together([d * Hd, domain.complementarity(w, reduced)])
    return _MODEL_ERROR * abs(curvature) / 2, gap


def proves_conflict(problem: Problem, point: Point, y: Array, d: Array, curvature: Array) -> Array:
    """Farkas's lemma: nothing is feasible if y·(r − bound) is positive all over the domain.

    A convex function lies above its tangent. But on an unbounded domain the tangent of a curved row
    always falls below 0. There its quadratic model stands in for it, as in `model_bound`. The
    model's step is d, shortened by as much as the rows bend more than the `curvature` that gave d.
    """
    rows = problem.rows
    size = jnp.max(abs(y))
    y = rows.signed(jnp.where(abs(y) > problem.eps**0.5 * size, y / size, 0))
    J = rows.jacobian(point.w)
    slope = y @ J
    noise = problem.eps**_CANCELLED * (abs(y) @ magnitudes(J))
    least = dot(y, point.rows - rows.bound(y))
    if problem.is_open and rows.functions:
        hessian = rows.hessian(point.w, y)
        Hd = hessian(d)
        share = ratio(curvature / size, dot(d, Hd))
        slope += share * Hd
        # A slope that is 0 at its row's minimum is only as exact as the weights are.
        noise += problem.eps**_CANCELLED * (abs(share * Hd) + abs(hessian(problem.size(point.w))))
        least -= _MODEL_ERROR * share * (curvature / size) / 2
    least -= largest_fall(problem.domain, point.w, slope, noise)
    return least > 2 * ROW_ULPS * dot(abs(y), point.row_rounding)
