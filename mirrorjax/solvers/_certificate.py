"""The certificate keeps the best point so far, and alone decides whether to stop and why."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, where_needed
from mirrorjax._plumbing.fused import least, reduce_together
from mirrorjax.solvers._callback import report
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, Smooth
from mirrorjax.solvers._points import Point, evaluate, improves, secant, tie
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


def target(problem: Problem, certificate: Certificate, rounding: Array) -> Array:
    """The gap to reach at a point whose gradient has this rounding error.

    By default it is not enough to be far below the centre's gap, which may be huge.
    """
    if problem.tol is not None:
        return problem.tol * certificate.reference
    tol, roundings = (1e-12, 32) if problem.eps < 1e-10 else (2e-7, 2)
    return jnp.minimum(tol * certificate.reference, roundings * rounding)


def reached(problem: Problem, certificate: Certificate, gap: Array, rounding: Array) -> Array:
    """Whether a method has nothing more to gain."""
    return gap <= jnp.maximum(target(problem, certificate, rounding), rounding)


def steps_left(problem: Problem, certificate: Certificate) -> Array:
    best = certificate.best
    hopeless = certificate.surveyed & jnp.isnan(best.gap + target(problem, certificate, best.gap))
    done = hopeless | reached(problem, certificate, best.gap, best.rounding)
    return jnp.where((certificate.status == RUNNING) & ~done, problem.max_steps - certificate.steps, 0)


def inactive(problem: Problem, certificate: Certificate, point: Point) -> Array:
    """Marks weights that belong on a bound, as their gradient shows, but are a hair off it.

    A warm start or a link without a cut-off leaves them, too small to hold up the gap.
    """
    domain, g = problem.domain, point.gradient
    accuracy = jnp.maximum(jnp.maximum(point.gap, certificate.floor), point.rounding)
    scale = jnp.minimum(certificate.reference, accuracy / problem.eps)
    clear = jnp.maximum(jnp.sqrt(accuracy) * jnp.sqrt(scale), 64 * accuracy)
    off = jnp.where(g > 0, point.w > domain.lower, point.w < domain.upper)
    return off & (abs(g) * domain.mass > jnp.minimum(clear, jnp.maximum(64 * accuracy, certificate.reference * 1e-2)))


def certify(problem: Problem, old: Certificate, attempt: Attempt, patience: int) -> Certificate:
    """The certificate after an attempt, which is judged from a freshly computed gradient."""
    point = evaluate(problem, attempt.w)
    terms = [point.gradient * (problem.centre - point.w), _concave_edges(problem, old, point)]
    line, (bound, edges) = secant(problem, old.best, point, old.reference, terms)
    # By convexity, the centre's gap is at least the tangent's rise from any point to it.
    new = old._replace(reference=jnp.where(old.surveyed, old.reference, jnp.fmax(bound, 0)))

    better = improves(problem, old.best, point.gap, line.rise)
    # Of two that both meet the target, the later one has had its zeros set.
    goal = jnp.maximum(target(problem, new, point.rounding), old.floor)
    better |= (point.gap <= jnp.maximum(goal, 2 * point.rounding)) & (line.rise <= tie(problem, point))
    best = select(better, point, old.best)
    concavity = jnp.fmax(attempt.concavity, jnp.where(old.surveyed, line.concavity, 0))
    goal = target(problem, new, best.rounding)

    doubtful = (old.status == RUNNING) & ((best.gap > jnp.maximum(goal, 2 * best.rounding)) | (concavity > 0))
    noise = where_needed(doubtful, lambda: _noise(problem, best), jnp.zeros_like(best.gap))
    floor = 2 * (best.rounding + noise)
    fell = (line.rise < -floor * line.length) | (point.gap < 0.9 * old.best.gap)
    new = new._replace(
        best=best,
        floor=floor,
        steps=old.steps + attempt.steps,
        idle=jnp.where(better & (fell | jnp.isnan(old.best.gap)), 0, old.idle + 1),
        nonconvex=old.nonconvex | (concavity > 16 * floor) | (edges > 0),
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


def survey(problem: Problem, old: Certificate) -> Certificate:
    """Evaluates the centre, for the reference gap, and the start."""
    if isinstance(problem.objective, Smooth):
        reference, point, concavity = _survey_smooth(problem)
    else:
        point, concavity = evaluate(problem, problem.centre), jnp.zeros_like(old.reference)
        reference = _reference(point)
        point = point if problem.start is None else evaluate(problem, problem.start)
    earlier = old.best.value < point.value
    return old._replace(
        best=select(earlier, old.best, point),
        reference=reference,
        surveyed=jnp.array(True),
        idle=jnp.zeros_like(old.idle),
        nonconvex=old.nonconvex | (concavity > 0),
    )


def _reference(point: Point) -> Array:
    return jnp.maximum(point.gap, 4 * point.rounding)


def _survey_smooth(problem: Problem) -> tuple[Array, Point, Array]:
    """Also looks at a point off to one side, in case the start is a maximum or is not finite."""
    domain, start = problem.domain, problem.start
    assert start is not None
    inner = domain.interior(start)
    push = domain.margin(inner) * _scattered(inner)
    push -= domain.margin(inner) * jnp.nan_to_num(domain.sum(push) / domain.sum(domain.margin(inner)))
    stack = jnp.stack([start, problem.centre, inner + push / 4])
    points = jax.lax.map(lambda w: evaluate(problem, w), stack)
    start_point, centre, aside = (jax.tree.map(lambda x, i=i: x[i], points) for i in range(3))

    # A centre on a bound can have a gap that is as good as infinite.
    on_bound = jnp.any((domain.margin(problem.centre) == 0) & (domain.margin(inner) > 0))
    reference = jnp.where(on_bound, jnp.fmin(*map(_reference, (centre, aside))), _reference(centre))
    reference = jnp.where(jnp.isnan(reference), jnp.fmin(*map(_reference, (start_point, aside))), reference)
    line, _ = secant(problem, start_point, aside, jnp.fmax(reference, aside.gap))
    stationary = (line.concavity > 0) & (line.rise < 0) & (start_point.gap <= 4 * start_point.rounding)
    lost = jnp.isnan(start_point.gap) & ~jnp.any(jnp.isnan(start))
    other = select(stationary | jnp.isnan(centre.gap), aside, centre)
    reference = jnp.where(stationary, jnp.fmax(reference, aside.gap), reference)
    return reference, select(lost | stationary, other, start_point), line.concavity


def _scattered(like: Array) -> Array:
    """Numbers between −1 and 1 that follow no pattern a problem is likely to share."""
    hashes = (jnp.arange(len(like), dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    return (hashes >> 8).astype(like.dtype) * 2.0**-23 - 1


def _noise(problem: Problem, point: Point) -> Array:
    """The rounding error of the gap, measured by moving the weights in their last place."""
    w, domain = point.w, problem.domain
    nudged = evaluate(problem, domain.clip(w + problem.eps * jnp.where(_scattered(w) > 0, w, -w)))
    pulled = jnp.where(point.gradient < 0, w < domain.upper, w > domain.lower)
    change = jnp.where(pulled | (domain.margin(w) > 0), abs(nudged.gradient - point.gradient), 0)
    total, mass, largest = reduce_together([change, w - domain.lower], [-change])
    return jnp.where(jnp.isfinite(total), -largest * mass, 0)


def _concave_edges(problem: Problem, certificate: Certificate, point: Point) -> Array:
    """1 for each edge from the freest weight along which a dense Q bends down."""
    objective, domain = problem.objective, problem.domain
    if not isinstance(objective, DenseQuadratic):
        return jnp.zeros_like(point.w)
    movable = problem.movable
    _, pivot = least(jnp.where(movable, -domain.margin(point.w), jnp.inf))
    diagonal, row = objective.diagonal, objective.row(pivot)
    if type(objective) is not DenseQuadratic:
        row = (row + objective.Q[:, pivot]) / 2
    size = abs(diagonal) + abs(diagonal[pivot]) + abs(objective.c)
    bend = diagonal - 2 * row + diagonal[pivot]
    return (movable & (bend < -(problem.eps**0.5) * size)).astype(point.w.dtype)
