"""The certificate keeps the best point so far, and alone decides whether to stop and why.

A solve has converged as soon as the residual meets the goal. Where rounding error in the gradient
keeps it from that, the methods come to rest first. Then it has converged if

    error bound ≤ accuracy·|value|.

The bound is the Frank–Wolfe gap, or the sharper one of `model_bound`. Rounding error in the
gradient excuses nothing: along a stiff direction it is huge, whatever is left to gain along others.
A value that is 0 to rounding, as in an exact fit, has no relative accuracy. Its bound need only be
rounding error: the gradient's, or beside the gap at the centre. A game has no sharper bound than
its gap, and its value is often a small difference of large terms. There the gap may also be those
terms' rounding error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Feasible
from mirrorjax.solvers._points import Point, tie
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._rows import AtRows
from mirrorjax.solvers._solution import PRECISIONS, Status

RUNNING = -1

_NEAR = 4  # A method that ends its turn within this factor of the default goal has met it.
_ZERO = 8  # A value of up to this many of its rounding errors cannot be told from 0.
_WORST_REPLY = 32  # A game's gap takes the worst of all rounding errors, where its value averages.
MODEL_ERROR = 3  # A loss that flattens out falls further than its quadratic model does.
_FRUITFUL = 0.9  # A round of the methods must cut the residual or the error to this share.


class Certificate(NamedTuple):
    best: Point
    reference: Array  # The gap at the centre, to which `tol` is relative.
    scale: Array  # The size of the gradients that the survey met.
    bound: Array  # On value − optimum, from a method's `model_bound`. Until then inf.
    noise: Array  # The rounding error of the value, as that method found it.
    resting: Array  # Whether that method went on until its steps gained nothing.
    milestone: tuple[Array, Array]  # The best value and residual when the round began.
    steps: Array
    nonconvex: Array
    status: Array
    bent: Any = None  # With rows: whether one has proved to bend the wrong way,
    infeasible: Any = None  # and whether, unless one does, they have proved to conflict.
    endless: Any = None  # On an unbounded domain: whether the loss has led `out_of_sight`.


def blank(problem: Problem) -> Certificate:
    """The certificate before anything is evaluated."""
    w, count, no = problem.centre, jnp.zeros((), jnp.int32), jnp.array(False)
    zero, inf, nan = (jnp.full((), x, w.dtype) for x in (0, jnp.inf, jnp.nan))
    nowhere = Point(w, nan, w, nan, nan, nan)
    c = Certificate(nowhere, nan, zero, inf, zero, no, (inf, inf), count, no, count + RUNNING)
    c = c._replace(endless=no if problem.is_open else None)
    if problem.rows is None:
        return c
    y = jnp.zeros_like(problem.rows.unit)
    nowhere = nowhere._replace(rows=AtRows(y, w, y + nan, y, y, nan))
    return c._replace(best=nowhere, bent=no, infeasible=no)


class Outcome(NamedTuple):
    """What a method tells the certificate, whose fields these are."""

    steps: Array  # Since its last proposal.
    bound: Array | float = jnp.inf
    noise: Array | float = 0.0
    resting: Array | bool = False
    reference: Array | float = jnp.nan  # A lower bound on it, from a method that had no survey.
    infeasible: Array | bool = False


def informed(c: Certificate, outcome: Outcome, wanted: Array) -> Certificate:
    return c._replace(
        steps=c.steps + jnp.where(wanted, outcome.steps, 0),
        bound=jnp.fmin(c.bound, outcome.bound),  # The best point only ever gets better.
        noise=jnp.where(outcome.noise > 0, outcome.noise, c.noise),
        resting=c.resting | outcome.resting,
        reference=jnp.fmax(c.reference, outcome.reference),
        infeasible=None if c.infeasible is None else c.infeasible | outcome.infeasible,
    )


def forgetful(c: Certificate, wanted: Array) -> Certificate:
    """The certificate without what a method found when it came to rest."""
    return c._replace(bound=jnp.where(wanted, jnp.inf, c.bound), resting=c.resting & ~wanted)


class Goal(NamedTuple):
    """The residual to reach: a fixed one, or so many rounding errors if that is more."""

    fixed: Array | float
    roundings: Array | float

    def at(self, rounding: Array) -> Array:
        return jnp.maximum(self.fixed, self.roundings * rounding)


def goal(problem: Problem, reference: Array) -> Goal:
    if problem.tol is None:
        return Goal(0.0, PRECISIONS[problem.centre.dtype.name].roundings)
    return Goal(problem.tol * reference, 1.0)


def rounding_of(problem: Problem, c: Certificate) -> Array:
    """That of the best value. The terms of a game's cancel unseen, so its method measures them."""
    return c.best.rounding + c.noise if problem.is_game else c.best.rounding


def wanted_residual(problem: Problem, c: Certificate) -> Array:
    return goal(problem, c.reference).at(rounding_of(problem, c))


def meets_goal(problem: Problem, c: Certificate, spent: Array | bool = False) -> Array:
    """Once the steps are `spent`, a tiny weight may stay out of place."""
    return jnp.where(spent, c.best.gap, c.best.residual) <= wanted_residual(problem, c)


def _is_zero(c: Certificate) -> Array:
    return abs(c.best.value) <= _ZERO * (c.best.rounding + c.noise)


def noise_floor(problem: Problem, c: Certificate) -> Array:
    """The gap that the gradient's rounding error makes, if the value is lost in it too. Or 0."""
    w = c.best.w
    mass = jnp.full_like(w, problem.domain.around(w).mass)
    if problem.rows is not None:
        w, mass = problem.rows.weights(w), problem.rows.weights(mass)
    # The value averages the gradient's rounding errors over the weights, and the gap does not.
    gradient_noise = PRECISIONS[w.dtype.name].roundings * ratio(c.noise, jnp.linalg.norm(w))
    lost = _is_zero(c) | (abs(c.best.value) <= _NEAR * gradient_noise * jnp.sum(abs(w)))
    return jnp.where(lost, gradient_noise * jnp.max(mass), 0)


def allowed_error(problem: Problem, c: Certificate) -> Array:
    """For a solve that has come to rest."""
    allowed = PRECISIONS[problem.centre.dtype.name].accuracy * abs(c.best.value)
    zero = _is_zero(c)
    if problem.is_game:
        allowed += _WORST_REPLY * rounding_of(problem, c)
    else:
        floor = noise_floor(problem, c)
        allowed += _NEAR * floor
        # Rounding leaves a singular Q a little indefinite, so a 0 sinks further than it rises.
        zero |= (floor > 0) & (c.best.value < 0)
    return allowed + jnp.where(zero, problem.eps * c.reference, 0)


def model_bound(domain: Feasible, w: Array, g: Array, d: Array, Hd: Array) -> Array:
    """How far the quadratic model at a point can fall, given any step d and the Hessian's product.

    It is the model's tangent at w + d, minimized over the domain. At d = 0 that is the gap. With
    Newton's d it is about the decrement, and noise along stiff directions has left the gradient.
    """
    domain = domain.around(w)
    reduced = g + Hd - domain.multiplier(g + Hd)
    curvature, gap = reduce_together([d * Hd, domain.complementarity(w, reduced)])
    return MODEL_ERROR * abs(curvature) / 2 + gap


def judged(problem: Problem, c: Certificate, turn_over: Array, round_over: Array) -> Array:
    """The status. A round is a turn of each method."""
    best, precision = c.best, PRECISIONS[problem.centre.dtype.name]
    error, (earlier_value, earlier_residual) = jnp.minimum(best.gap, c.bound), c.milestone
    fell = earlier_value - best.value > jnp.maximum((1 - _FRUITFUL) * error, tie(problem, best))
    stuck = round_over & ~fell & ~(best.residual < _FRUITFUL * earlier_residual)
    spent = c.steps >= problem.max_steps

    target = goal(problem, c.reference)
    met = meets_goal(problem, c, spent)
    met |= turn_over & (best.residual <= _NEAR * precision.roundings * rounding_of(problem, c))
    # While a tiny weight is out of place, another turn may yet put it on its bound.
    at_rest = stuck | (c.resting & (best.residual <= best.gap))
    if problem.is_game:  # Its method must have seen the answer, and alone tells rest from a lull.
        met &= round_over | spent
        at_rest = stuck = round_over & c.resting
    elif problem.has_box and problem.tol is None:
        met &= c.resting | stuck  # Only curvature tells how far a free parameter has to go.
    converged = (met | (at_rest & (error <= allowed_error(problem, c)))) & best.feasible
    # A tol below the dtype's epsilon asks for more than the dtype has.
    too_tight = problem.tol is not None and (problem.tol < problem.eps) & (best.gap > target.fixed)
    nonconvex, infeasible = c.nonconvex, False
    if problem.rows is not None:
        nonconvex, infeasible = c.nonconvex | c.bent, problem.rows.empty | (c.infeasible & ~c.bent)

    by_precedence = {
        Status.NON_FINITE: jnp.isnan(best.gap + target.fixed) | (problem.is_open and c.endless),
        Status.INFEASIBLE: infeasible,
        Status.NEGATIVE_CURVATURE: nonconvex & (converged | stuck | spent),
        Status.STALLED: jnp.where(converged, too_tight, stuck),
        Status.CONVERGED: converged,
        Status.STEP_LIMIT: spent,
    }
    status = jnp.int32(RUNNING)
    for reason, holds in reversed(by_precedence.items()):
        status = jnp.where(holds, jnp.int32(reason), status)
    return status


def out_of_sight(problem: Problem, point: Point) -> Array:
    """Whether a weight is 1/ε² radii from the centre. A loss that leads there has no minimum."""
    far = problem.eps**2 * abs(point.w) > problem.domain.radius(problem.centre)
    return jnp.any(far if problem.rows is None else problem.rows.weights(far))
