"""One step of the interior method: Newton's direction for a given μ, and how far to go along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once, select
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax._plumbing.stepping import repeat
from mirrorjax._sets import join
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers._convexity import rows_bend_along_step
from mirrorjax.solvers._methods.barrier import Barrier, Iterate
from mirrorjax.solvers._methods.newton_system import Direction, System
from mirrorjax.solvers._noise import centred
from mirrorjax.solvers._points import ULPS, Point, evaluate, segment, tie
from mirrorjax.solvers._problem import Problem, for_any_loss

_TO_BOUNDARY = 0.99  # How much of the way to a bound a step may go.
_FARTHEST = 1e3  # Radii that a step may go where no bound stops it.
_BACKTRACK = 3  # The factor by which a step that was turned down is cut,
_SHORTEST = 1e-9  # until it is this share of Newton's.
_RESOLVED = 1024  # Ulps of its bound, from which on a variable shows its distance well enough.


class Step(NamedTuple):
    direction: Direction
    mu: Array
    decrement: Array  # How fast the barrier function falls along it.
    length: Array  # The longest that stays within the bounds.
    dual_length: Array
    allowance: Array  # How far the barrier function may rise, in the objective's own unit.
    y: Array  # The new multipliers of the rows, in that unit.


class Trial(NamedTuple):
    point: Point
    length: Array
    rise: Array  # Of the objective.
    nonconvex: Array
    going: Array


def linearized(problem: Problem, at: Iterate, mu: Array, feasible: Array) -> System:
    """Newton's equations here. `feasible` is whether any point so far has met the rows."""
    barrier = Barrier.of(problem)
    point = at.point
    g = point.gradient / at.unit
    # Redundant rows turn a rounding error in their miss into multipliers that cancel. Those would
    # drown the gradient once it is small, so they are then found afresh.
    miss = point.rows - at.s
    inflated = feasible & (dot(abs(point.y), point.row_rounding) > point.rounding)
    return System(
        w=point.w,
        gradient=join([g, 0 * at.s]) - barrier.summed(barrier.signs * mu / at.t),
        diagonal=join([_damping(problem, at, feasible), 0 * at.s]) + barrier.summed(at.z / at.t),
        free=barrier.free,
        miss=jnp.where(abs(miss) > point.row_rounding, miss, 0),
        y=jnp.where(inflated, 0, at.y),
        y_size=abs(at.y),
        # The multipliers of the slacks' bounds have the signs that keep the Hessian convex.
        convex_y=-barrier.summed(barrier.signs * at.z)[len(g) :],
        unit=at.unit,
        mu=mu,
    )


def _damping(problem: Problem, at: Iterate, feasible: Array) -> Array:
    """Levenberg and Marquardt's added curvature, for the weights that no bound may stop.

    Until the rows are met, it lets the objective move a weight by only its first radius. Further
    out, rounding would hide their miss.
    """
    point = at.point
    if not problem.is_open:
        return jnp.zeros_like(point.w)
    radius = problem.domain.radius(point.w)
    far = point.gap / radius / (_FARTHEST * radius)
    near = jnp.max(abs(point.gradient)) / problem.domain.radius(problem.centre)
    return jnp.where(feasible, far, near) / at.unit


def within_bounds(problem: Problem, at: Iterate, system: System, direction: Direction) -> Step:
    """The fraction-to-the-boundary rule."""
    d = direction.d
    n = len(system.w)
    growths = Barrier.of(problem).growths(at, d, system.mu)
    lows = reduce_together(minima=[jnp.minimum(x[0], x[-1]) for x in growths])
    length, dual_length = (_TO_BOUNDARY / jnp.maximum(-low, _TO_BOUNDARY) for low in lows)
    if problem.is_open:
        radii = jnp.max(abs(d[:n]) / problem.domain.radius(system.w))
        length = jnp.minimum(length, _FARTHEST / radii)

    slope = dot(jnp.where(system.free, system.gradient, 0), d)
    slope += dot(direction.y, direction.Jd - d[n:])
    y = at.unit * direction.y
    # The rounding errors of the rows add up as a random walk does.
    allowance = tie(problem, at.point) + 2 * jnp.linalg.norm(y * at.point.row_rounding)
    if problem.is_game:
        # Each player's multipliers must keep pace with the other's weights.
        length = dual_length = jnp.minimum(length, dual_length)
        # The value's terms cancel, and are at most about as large as they are at the centre.
        allowance += ULPS * problem.eps * problem.scale.spread
    return computed_once(Step(direction, system.mu, -slope, length, dual_length, allowance, y))


def crossover(problem: Problem, at: Iterate, step: Step) -> tuple[Array, Array]:
    """The full step, with the weights that head for a bound exactly on it; and whether any does.

    Tapia's indicator tells them: a distance that is bound for 0 halves, and outruns its multiplier.
    """
    barrier = Barrier.of(problem)
    primal, dual = barrier.growths(at, step.direction.d, step.mu)
    heading = (primal < -1 / 2) & (primal < dual)
    x = barrier.snapped(join([at.point.w, at.s]) + step.direction.d, heading)
    (count,) = reduce_together([barrier.summed(heading.astype(x.dtype))])
    return problem.domain.rebalanced(x[: len(at.point.w)]), count > 0


def line_search(problem: Problem, at: Iterate, step: Step, wanted: Array) -> Trial:
    """Backtracking. If no length will do, it ends where it began, with a length of 0."""

    def attempt(trial: Trial) -> Trial:
        w = _along(problem, at.point.w, step.direction.d, trial.length)
        return _tested(problem, at, step, trial.length, evaluate(problem, w, step.y))

    first = Trial(at.point, step.length, step.length, wanted, wanted)
    return attempt(first) if problem.is_qp else repeat(attempt, first)


@for_any_loss
def _along(problem: Problem, w: Array, d: Array, length: Array) -> Array:
    return problem.domain.rebalanced(w + length * d[: len(w)])


@for_any_loss
def _tested(problem: Problem, at: Iterate, step: Step, length: Array, point: Point) -> Trial:
    """Armijo's rule, for the barrier function."""
    barrier = Barrier.of(problem)
    old = at.point
    direction = step.direction
    line = segment(problem, old, point)
    if problem.is_game:  # It has no function that falls, so Newton's model must be about right.
        room = jnp.minimum(problem.domain.margin(point.w), problem.size(point.w))
        error = centred(problem, point.gradient - old.gradient - length * direction.Hd, room)
        rise = dot(abs(error), room) - old.gap / 2
    else:
        growth, _ = barrier.growths(at, direction.d, step.mu)
        (logarithms,) = reduce_together([barrier.summed(jnp.log1p(length * growth))])
        misses = point.rows - old.rows - length * direction.d[len(old.w) :]
        rise = line.rise + dot(step.y, misses) - at.unit * step.mu * logarithms
    sufficient = bb.acceptable(rise, -at.unit * length * step.decrement, step.allowance)
    accepted = computed_once(jnp.isfinite(point.gap) & (sufficient | problem.is_qp))

    going = ~accepted & (length > _SHORTEST) & (not problem.is_qp)
    curved_wrongly = rows_bend_along_step(problem, old, point, length * direction.Jd)
    return Trial(
        point=select(accepted, point, old),
        length=jnp.where(accepted, length, jnp.where(going, length / _BACKTRACK, 0)),
        rise=line.rise,
        nonconvex=accepted & (line.concave | curved_wrongly),
        going=going,
    )


def next_iterate(problem: Problem, old: Iterate, step: Step, trial: Trial) -> Iterate:
    barrier = Barrier.of(problem)
    primal, dual = barrier.growths(old, step.direction.d, step.mu)
    s = old.s + trial.length * step.direction.d[len(old.point.w) :]
    t = barrier.distances(join([trial.point.w, s]))
    resolved = t > _RESOLVED * problem.eps * abs(barrier.bounds)
    t = jnp.where(resolved, t, old.t * (1 + trial.length * primal))
    z = old.z * (1 + step.dual_length * dual)
    return Iterate(trial.point, s, t, z, step.direction.y, old.unit)
