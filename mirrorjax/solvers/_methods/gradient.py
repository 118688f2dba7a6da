"""Spectral projected gradient steps (Birgin, Martínez and Raydan, 2000), in any link's geometry.

    w⁺ = Π(w − η·g)

η alternates between Barzilai and Borwein's two rates. A step is accepted if the loss stays under
a fading maximum of its past, and else η is cut. The steps go on for as long as each window of them
cuts the KKT error tenfold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once, select
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._plumbing.stepping import repeat
from mirrorjax._sets import Standard, each_part, thresholded
from mirrorjax.geometry.internal import Setup
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers._methods import Report
from mirrorjax.solvers._points import Point, evaluate, segment
from mirrorjax.solvers._problem import Problem, for_any_loss
from mirrorjax.solvers._verdict import SMALL_ERROR, Result, can_go_on, meets_goal, updated

_GROWTH = 30.0  # Of the rate, along a line without curvature.
_WINDOW_GAIN = 10
_PATIENCE = 20  # Steps without a better point that show a small error to be rounding error.
_REPORTED = 10  # Steps between two calls of a callback.
_STRIDE = 16  # Steps that an accelerator takes before it asks whether to go on.


class _State(NamedTuple):
    result: Result
    iterate: Point
    unit: Array  # Of gradients, so that no square of one overflows.
    rate: Array
    allowance: Array  # How far the fading maximum is above the iterate.
    milestone: Array  # The least KKT error when the window began.
    steps: Array
    idle: Array
    reportable: Array
    going: Array


def gradient_steps(problem: Problem, result: Result, report: Report, window: int) -> Result:
    """`window` is about as many steps as the next method costs."""

    def step(state: _State) -> _State:
        point = evaluate(problem, _next_weights(problem, state), result.best.y)
        state = _after_step(problem, state, point, window)
        report(state.result, state.reportable)
        return state

    return repeat(step, _begin(problem, result), _STRIDE).result


@for_any_loss
def _begin(problem: Problem, result: Result) -> _State:
    best = result.best
    unit = jnp.where(best.gap > 0, jnp.fmin(best.gap, problem.scale.reference), 1)
    # The first step moves a weight by about its own size.
    height = problem.centre - problem.domain.around(problem.centre).lower
    mass, mobility = reduce_together([height, _mobility(problem, best.w)])
    rate = unit / jnp.fmax(best.gap, problem.scale.reference) * ratio(mass, mobility, 1)
    going = can_go_on(problem, result) & ~meets_goal(problem, result)
    count = jnp.int32(0)
    return _State(result, best, unit, rate, 0 * unit, best.kkt_error, count, count, going, going)


@for_any_loss
def _next_weights(problem: Problem, state: _State) -> Array:
    domain = problem.domain
    w = state.iterate.w
    largest = float(jnp.finfo(w.dtype).max) ** 0.5
    u = jnp.clip(-state.rate * (state.iterate.gradient / state.unit), -largest, largest)
    if (f := problem.link) is not None:
        return each_part(domain, lambda part, *x: Setup(f, part).lasting_step(*x), w, u)
    if not isinstance(domain, Standard):
        return domain.project(w + u)
    # As u has mean 0, the projection's level is near 0. A long step needs it nearer the top.
    top = -reduce_together(minima=[-u])[0]
    return thresholded(w + (u - top), jnp.maximum(-top, -1)[None], False, (0,))


@for_any_loss
def _after_step(problem: Problem, old: _State, point: Point, window: int) -> _State:
    line = segment(problem, old.iterate, point)
    finite = jnp.isfinite(point.gap)
    accepted = finite & bb.acceptable(line.rise, line.slope, old.allowance)
    line, accepted = computed_once((line, accepted))
    result = updated(problem, old.result, point, 1)
    result = result._replace(nonconvex=result.nonconvex | (finite & line.concave))

    s = point.w - old.iterate.w
    y = (point.gradient - old.iterate.gradient) / old.unit
    free = problem.domain.margin(point.w) > 0
    sums = reduce_together(bb.secant_terms(s, y, _mobility(problem, point.w - s / 2), free))
    long, short = bb.secant_rates(line.curvature / old.unit, sums)
    onward = bb.after_acceptance(old.rate, long, short, _GROWTH)
    rate = jnp.where(accepted, onward, bb.after_rejection(old.rate, long))

    error = result.best.kkt_error
    steps = old.steps + 1
    idle = jnp.where(error == old.result.best.kkt_error, old.idle + 1, 0)
    window_ends = steps % window == 0
    slow = window_ends & ~(_WINDOW_GAIN * error <= old.milestone)
    at_noise = (idle >= _PATIENCE) & (error <= SMALL_ERROR * result.best.rounding)
    new = old._replace(
        result=result,
        iterate=select(accepted, point, old.iterate),
        rate=jnp.minimum(rate, float(jnp.finfo(rate.dtype).max) ** 0.5),
        allowance=jnp.where(accepted, bb.next_allowance(old.allowance, line.rise), old.allowance),
        milestone=jnp.where(window_ends, error, old.milestone),
        steps=steps,
        idle=idle,
        reportable=old.going & (steps % _REPORTED == 0),
        going=can_go_on(problem, result) & ~meets_goal(problem, result) & ~slow & ~at_noise,
    )
    return computed_once(new)


def _mobility(problem: Problem, w: Array) -> Array:
    if (f := problem.link) is None:
        return jnp.ones_like(w)
    return each_part(problem.domain, lambda part, w: Setup(f, part).mobility(w), w)
