"""The certificate keeps the best point so far, and alone decides whether to stop and why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, where_needed
from mirrorjax._plumbing.fused import least
from mirrorjax.solvers._callback import report
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, RawQuadratic
from mirrorjax.solvers._points import Point, evaluate, improves, noise, secant, tie
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._solution import Status

RUNNING = -1


class Certificate(NamedTuple):
    best: Point
    reference: Array  # The gap at the centre. Until `surveyed`, a lower bound on it.
    surveyed: Array
    floor: Array  # The measured rounding error of the best point's gap.
    steps: Array
    idle: Array  # Attempts in a row that made no progress.
    nonconvex: Array
    status: Array


class Attempt(NamedTuple):
    """What a method returns."""

    w: Array
    steps: Array
    concavity: Array  # The largest `Secant.concavity` on its way.
    crossed_over: Array  # Whether it set every exact zero that the loss allows.

    @classmethod
    def of(cls, w: Array, steps: Array, concavity: Any = 0, crossed_over: Any = False) -> "Attempt":
        return cls(w, steps, jnp.asarray(concavity, w.dtype), jnp.asarray(crossed_over))


def blank(problem: Problem) -> Certificate:
    """The certificate before anything is evaluated."""
    w, zero, no = problem.centre, jnp.zeros((), jnp.int32), jnp.array(False)
    nothing, unknown = jnp.zeros((), w.dtype), jnp.full((), jnp.nan, w.dtype)
    point = Point(w, unknown, jnp.zeros_like(w), unknown, nothing)
    return Certificate(point, nothing, no, nothing, zero, zero, no, zero + RUNNING)


class Tolerance(NamedTuple):
    """A gap is small enough if it is below both of these."""

    gap: Array
    roundings: Array | float  # A multiple of the gradient's rounding error.

    def at(self, rounding: Array) -> Array:
        return jnp.where(self.roundings * rounding < self.gap, self.roundings * rounding, self.gap)


def tolerance(problem: Problem, certificate: Certificate) -> Tolerance:
    """By default it is not enough to be far below the centre's gap, which may be huge."""
    if problem.tol is not None:
        return Tolerance(problem.tol * certificate.reference, jnp.inf)
    tol, roundings = (1e-12, 32.0) if problem.eps < 1e-10 else (2e-7, 2.0)
    return Tolerance(tol * certificate.reference, roundings)


def target(problem: Problem, certificate: Certificate, rounding: Array) -> Array:
    """The gap to reach at a point whose gradient has this rounding error."""
    return tolerance(problem, certificate).at(rounding)


def blur(problem: Problem, certificate: Certificate) -> Array:
    """A gap that is rounding error. Where terms cancel in the gradient, only measuring shows it.

    It was measured at an earlier point, whose gradient may have been wild, so it is capped.
    """
    return jnp.minimum(certificate.floor / 2, problem.eps * certificate.reference)


def reached(problem: Problem, certificate: Certificate, gap: Array, rounding: Array) -> Array:
    """Whether a method has nothing more to gain."""
    return gap <= jnp.maximum(target(problem, certificate, rounding), rounding)


def steps_left(problem: Problem, certificate: Certificate) -> Array:
    best = certificate.best
    hopeless = certificate.surveyed & jnp.isnan(best.gap + target(problem, certificate, best.gap))
    done = hopeless | reached(problem, certificate, best.gap, best.rounding)
    return jnp.where(
        (certificate.status == RUNNING) & ~done, problem.max_steps - certificate.steps, 0
    )


def inactive(problem: Problem, certificate: Certificate, point: Point) -> Array:
    """Marks weights that belong on a bound, as their gradient shows, but are a hair off it.

    A warm start or a link without a cut-off leaves them, too small to hold up the gap.
    """
    domain, g = problem.domain, point.gradient
    accuracy = jnp.maximum(jnp.maximum(point.gap, certificate.floor), point.rounding)
    # Halfway, by magnitude, between the gradient's error and its size.
    size = jnp.minimum(certificate.reference, accuracy / problem.eps)
    clear = jnp.minimum(jnp.sqrt(accuracy) * jnp.sqrt(size), certificate.reference / 100)
    off = jnp.where(g > 0, point.w > domain.lower, point.w < domain.upper)
    return off & (abs(g) * domain.mass > jnp.maximum(clear, 64 * accuracy))


def supersedes(
    problem: Problem, certificate: Certificate, best: Point, point: Point, rise: Array
) -> tuple[Array, Array]:
    """Whether `point` should replace `best`, and whether it has more weights on their bounds.

    Exact zeros are worth a somewhat larger gap, which further steps will take away again.
    """
    held = [(problem.domain.margin(x.w) == 0).astype(x.w.dtype) for x in (point, best)]
    crossed = jnp.sum(held[0] - held[1]) > 0
    goal = jnp.maximum(target(problem, certificate, point.rounding), certificate.floor)
    close = point.gap <= 64 * jnp.maximum(jnp.maximum(goal, point.rounding), best.gap / 16)
    as_good = crossed & close & (rise <= tie(problem, best))
    return improves(problem, best, point.gap, rise, blur(problem, certificate)) | as_good, as_good


def certify(problem: Problem, old: Certificate, attempt: Attempt, patience: int) -> Certificate:
    """The certificate after an attempt, which is judged from a freshly computed gradient."""
    point = evaluate(problem, attempt.w)
    terms = [point.gradient * (problem.centre - point.w)]
    if isinstance(problem.objective, DenseQuadratic):
        terms.append(_concave_edges(problem, problem.objective, point))
    line, (bound, *edges) = secant(problem, old.best, point, old.reference, terms)
    # By convexity, the centre's gap is at least the tangent's rise from any point to it.
    new = old._replace(reference=jnp.where(old.surveyed, old.reference, jnp.fmax(bound, 0)))

    better, crossed = supersedes(problem, new, old.best, point, line.rise)
    best = select(better, point, old.best)
    concavity = jnp.fmax(attempt.concavity, jnp.where(old.surveyed, line.concavity, 0))
    goal = target(problem, new, best.rounding)

    doubtful = (old.status == RUNNING) & (
        (best.gap > jnp.maximum(goal, 2 * best.rounding)) | (concavity > 0)
    )
    measured = where_needed(doubtful, lambda: noise(problem, best), jnp.zeros_like(best.gap))
    floor = 2 * (best.rounding + measured)
    fell = (line.rise < -floor * line.length) | (point.gap < 0.9 * old.best.gap)
    fell |= crossed & (old.best.gap <= jnp.maximum(goal, old.floor))
    new = new._replace(
        best=best,
        floor=floor,
        steps=old.steps + attempt.steps,
        idle=jnp.where(better & (fell | jnp.isnan(old.best.gap)), 0, old.idle + 1),
        nonconvex=old.nonconvex | (concavity > 16 * floor) | (sum(edges) > 0),
    )
    new = new._replace(status=_status(problem, new, goal, attempt.crossed_over, patience))
    report(problem.callback, old.status == RUNNING, new.steps, best.value, best.gap)
    return select(old.status == RUNNING, new, old)


def _status(
    problem: Problem, c: Certificate, goal: Array, crossed_over: Array, patience: int
) -> Array:
    best, stuck, spent = c.best, c.idle >= patience, c.steps >= problem.max_steps
    at_floor = best.gap <= c.floor
    if problem.tol is None:
        # No method can do better, and the value is certified to its last places.
        at_floor |= stuck & (best.gap <= 8 * (c.floor + tie(problem, best)))
    met = (best.gap <= goal) | (at_floor & (problem.tol is None or problem.tol >= problem.eps))
    exact = crossed_over | ~jnp.any(inactive(problem, c, best))
    stopped = c.surveyed & (stuck | spent | (at_floor & ~met))
    converged = met & (exact | stopped)
    # A quadratic that is not convex is a mistake. Any other loss first goes down as far as it can.
    give_up = converged | stopped | (c.surveyed & isinstance(problem.objective, Quadratic))

    by_precedence = {
        Status.NON_FINITE: c.surveyed & jnp.isnan(best.gap + goal),
        Status.NEGATIVE_CURVATURE: c.nonconvex & give_up,
        Status.CONVERGED: converged,
        Status.STALLED: stopped & (stuck | at_floor),
        Status.STEP_LIMIT: stopped,
    }
    status = jnp.int32(RUNNING)
    for reason, holds in reversed(by_precedence.items()):
        status = jnp.where(holds, jnp.int32(reason), status)
    return status


def _concave_edges(problem: Problem, objective: DenseQuadratic, point: Point) -> Array:
    """1 for each edge from the freest weight along which a dense Q bends down."""
    domain, movable = problem.domain, problem.movable
    _, pivot = least(jnp.where(movable, -domain.margin(point.w), jnp.inf))
    diagonal, row = objective.diagonal, objective.row(pivot)
    if isinstance(objective, RawQuadratic):
        row = (row + objective.Q[:, pivot]) / 2
    size = abs(diagonal) + abs(diagonal[pivot]) + abs(objective.c)
    bend = diagonal - 2 * row + diagonal[pivot]
    return (movable & (bend < -(problem.eps**0.5) * size)).astype(point.w.dtype)
