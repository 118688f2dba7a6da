"""A primal–dual interior Newton method, which finishes what first-order steps cannot.

It follows the barrier's central path. Then it crosses over: it pins the weights that are heading
for a bound to that bound and goes on with the rest, releasing any that the loss will not have
there, as an entropy will not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, while_loop
from mirrorjax.solvers._callback import report
from mirrorjax.solvers._certificate import (
    Attempt,
    Certificate,
    inactive,
    reached,
    steps_left,
    supersedes,
    target,
)
from mirrorjax.solvers._methods.barrier import Barrier, Iterate, first_iterate, newton_step
from mirrorjax.solvers._methods.crossover import rebalanced
from mirrorjax.solvers._points import Point, evaluate, secant, tie
from mirrorjax.solvers._problem import Problem

_MOST_STEPS = 200
_CENTRING = 0.03  # After a full step, the next aims at this fraction of the mean complementarity.
_PATIENCE = 3  # Steps in a row that rounding error spoils, before it stops.
_CROSSOVERS = 5


class _Progress(NamedTuple):
    best: Point
    steps: Array
    limit: Array
    concavity: Array


class _Crossing(NamedTuple):
    iterate: Iterate
    unpinned: Iterate  # The end of the central path, to which a released weight returns.
    refused: Array  # Marks the weights that have been released.
    progress: _Progress
    rounds: Array
    going: Array


def interior_newton(problem: Problem, certificate: Certificate) -> Attempt:
    barrier = Barrier.of(problem, certificate)
    limit = jnp.minimum(steps_left(problem, certificate), _MOST_STEPS)

    def cross(c: _Crossing) -> _Crossing:
        now, progress = _follow(barrier, c.iterate, c.refused, c.progress, c.going)
        unpinned, released = select(c.rounds == 0, now, c.unpinned), _released(barrier, now)
        refused = c.refused | released
        heading = _heading_for_bound(barrier, now) & ~(refused | now.pinned)[None]
        going = c.going & (jnp.any(released) | jnp.any(heading))
        going &= (c.rounds < _CROSSOVERS) & (progress.steps < limit)
        new = _repinned(barrier, now, unpinned, released, heading)
        progress = _noted(barrier, progress, new.point, going)
        return _Crossing(new, unpinned, refused, progress, c.rounds + 1, going)

    start = first_iterate(barrier, limit > 0)
    progress = _Progress(certificate.best, 0 * limit, limit, jnp.zeros_like(barrier.scale))
    first = _Crossing(start, start, start.pinned, progress, jnp.int32(0), limit > 0)
    end = while_loop(lambda c: c.going, cross, first).progress
    return Attempt.of(end.best.w, end.steps, end.concavity, crossed_over=end.steps > 0)


class _Following(NamedTuple):
    iterate: Iterate
    progress: _Progress
    gap: Array
    least_gap: Array
    idle: Array
    going: Array


def _follow(
    barrier: Barrier, start: Iterate, refused: Array, progress: _Progress, going: Array
) -> tuple[Iterate, _Progress]:
    """Newton steps until the weights that are not pinned are optimal, or rounding takes over."""
    problem, certificate, scale = barrier.problem, barrier.certificate, barrier.scale
    active = barrier.present & ~start.pinned[None]
    count = jnp.maximum(jnp.sum(active, dtype=scale.dtype), 1)

    def inexact(point: Point, gap: Array) -> Array:
        """Marks weights that may not be 0 but are tiny. They need steps that the gap does not."""
        return refused & inactive(problem, certificate, point._replace(gap=gap))

    def unfinished(point: Point, gap: Array, progress: _Progress) -> Array:
        # Only the best point will be returned, so a small gap does not count at a higher one.
        best = progress.best
        higher = (point.value - best.value > tie(problem, best)) & (gap > point.rounding)
        more = ~reached(problem, certificate, gap, point.rounding) | jnp.any(inexact(point, gap))
        return (more | higher) & jnp.isfinite(gap) & (progress.steps < progress.limit)

    def step(s: _Following) -> _Following:
        old = s.iterate
        products = jnp.where(active, old.slack * old.dual, 0)
        mean = jnp.sum(products) / count
        # The barrier must not run far ahead of the steps or the gap, or they jam at the boundary.
        mu = jnp.clip((1 - old.length) ** 2, _CENTRING, 0.5) * mean
        mu = jnp.maximum(mu, jnp.minimum(mean, 0.003 * s.gap / scale / count))
        mu = jnp.where(active, jnp.where(refused[None], jnp.minimum(mu, 1e-3 * products), mu), 0)
        new, line = newton_step(barrier, old, mu, s.going)
        new = select(s.going, new, old)
        point, gap = new.point, _face_gap(problem, new)

        progress = _noted(barrier, s.progress, point, s.going)
        concavity = jnp.fmax(progress.concavity, jnp.where(s.going, line.concavity, 0))
        steps = progress.steps + s.going.astype(jnp.int32)
        progress, best = progress._replace(steps=steps, concavity=concavity), progress.best
        report(problem.callback, s.going, certificate.steps + steps, best.value, best.gap)

        # Headway is a smaller gap, a lower value, a barrier left to lower or a tiny weight's fall.
        headway = gap < 0.7 * s.least_gap
        headway |= line.rise < -4 * tie(problem, point) - 0.01 * gap * line.length
        held_up = (mean * count * scale > 0.1 * gap) & (gap > 4 * point.rounding)
        headway |= held_up & (line.length > 0)
        headway |= jnp.any(inexact(old.point, s.gap) & (point.w < old.point.w / 2))
        idle = jnp.where(headway, 0, s.idle + 1)
        going = s.going & unfinished(point, gap, progress) & (idle < _PATIENCE)
        return _Following(new, progress, gap, jnp.minimum(s.least_gap, gap), idle, going)

    gap = _face_gap(problem, start)
    going &= unfinished(start.point, gap, progress)
    first = _Following(start, progress, gap, gap, jnp.int32(0), going)
    end = while_loop(lambda s: s.going, step, first)
    return end.iterate, end.progress


def _noted(barrier: Barrier, progress: _Progress, point: Point, wanted: Array) -> _Progress:
    """`progress`, with this point as its best if it is better."""
    problem, certificate, best = barrier.problem, barrier.certificate, progress.best
    line, _ = secant(problem, best, point, certificate.reference)
    better, _ = supersedes(problem, certificate, best, point, line.rise)
    # At an equal gap the later point is better, since its tiny weights are more accurate.
    better |= (point.gap <= best.gap) & (line.rise <= tie(problem, best))
    return progress._replace(best=select(wanted & better, point, best))


def _pull(problem: Problem, point: Point) -> Array:
    """For a weight on a bound, how strongly the gradient pulls it off."""
    return jnp.where(point.w > problem.domain.lower, point.gradient, -point.gradient)


def _face_gap(problem: Problem, iterate: Iterate) -> Array:
    """The gap, without what the pinned weights would gain by leaving their bounds."""
    domain, point = problem.domain, iterate.point
    g = jnp.where(iterate.pinned & (_pull(problem, point) > 0), 0, point.gradient)
    gap = jnp.sum(domain.complementarity(point.w, g - domain.multiplier(g)))
    return gap + 0 * point.gap


def _released(barrier: Barrier, iterate: Iterate) -> Array:
    """Marks the pinned weights that hold up the gap, or all of them if the loss is not finite."""
    problem, point = barrier.problem, iterate.point
    accuracy = jnp.maximum(target(problem, barrier.certificate, point.rounding), 2 * point.rounding)
    accuracy = jnp.maximum(accuracy, _face_gap(problem, iterate))
    pulled = _pull(problem, point) * problem.domain.mass > accuracy
    return iterate.pinned & (pulled | jnp.isnan(point.gap))


def _heading_for_bound(barrier: Barrier, iterate: Iterate) -> Array:
    """Marks the bounds whose multiplier, as a share of a typical gradient, exceeds their slack."""
    domain, point, scale = barrier.problem.domain, iterate.point, barrier.scale
    bend = jnp.sum(iterate.diagonal * domain.margin(point.w) ** 2)
    typical = point.rounding / barrier.problem.eps / scale + bend
    typical = jnp.where(typical > 0, typical, 1) / jnp.sum(point.w - domain.lower)
    push = barrier.signs * (point.gradient * domain.mass / scale)[None]
    near = iterate.slack < (0.1 * domain.mass + jnp.zeros_like(point.w))[None]
    return barrier.present & near & (push > typical * iterate.slack)


def _repinned(
    barrier: Barrier, now: Iterate, unpinned: Iterate, released: Array, heading: Array
) -> Iterate:
    w = jnp.where(released, unpinned.point.w, now.point.w)
    for row, bound in zip(heading, barrier.bounds, strict=True):
        w = jnp.where(row, bound, w)
    moved = rebalanced(barrier.problem.domain, w)
    slack = jnp.where(released[None], unpinned.slack, now.slack)
    return now._replace(
        point=evaluate(barrier.problem, moved),
        slack=jnp.maximum(slack + barrier.signs * (moved - w)[None], slack / 16),
        dual=jnp.where(released[None], unpinned.dual, now.dual),
        pinned=(now.pinned & ~released) | jnp.any(heading, 0),
    )
