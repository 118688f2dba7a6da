"""A primal–dual interior Newton method, which finishes what first-order steps cannot.

It follows the central path of a logarithmic barrier, the potential of q = 2, and never evaluates
the boundary. Then it crosses over: it pins the weights that are heading for a bound to that bound
and goes on with the rest, releasing any that the loss will not have there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, while_loop
from mirrorjax._plumbing.fused import ratio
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
from mirrorjax.solvers._methods import newton_system
from mirrorjax.solvers._methods.crossover import rebalanced
from mirrorjax.solvers._points import Point, Secant, evaluate, secant, tie
from mirrorjax.solvers._problem import Problem

_MOST_STEPS = 200
_TO_BOUNDARY = 0.995
_CENTRING = 0.03  # After a full step, the next aims at this fraction of the mean complementarity.
_PATIENCE = 3  # Steps in a row that rounding error spoils, before it stops.
_CROSSOVERS = 5


class _Iterate(NamedTuple):
    """Slacks and multipliers have a row for the lower bounds and one for the upper.

    Slacks are kept apart from the weights, in which they would round to 0 beside a bound that is
    not 0. Multipliers are in units of the starting gap.
    """

    point: Point
    slack: Array
    dual: Array
    pinned: Array
    diagonal: Array
    hard: Array
    length: Array  # Of the last step, as a fraction of Newton's.


class _Progress(NamedTuple):
    best: Point
    steps: Array
    concavity: Array


class _Path(NamedTuple):
    """What stays the same along the way."""

    problem: Problem
    certificate: Certificate
    bounded: Array  # Which bounds have a barrier.
    scale: Array
    limit: Array

    def signs(self) -> Array:
        """How each row of slacks changes with the weights."""
        return jnp.array([[1], [-1]], self.scale.dtype)[: len(self.bounded)]

    def bounds(self) -> Array:
        domain, zero = self.problem.domain, jnp.zeros_like(self.problem.centre)
        return jnp.stack([zero + domain.lower, zero + domain.upper][: len(self.bounded)])


def interior_newton(problem: Problem, certificate: Certificate) -> Attempt:
    domain, best = problem.domain, certificate.best
    width = jnp.zeros_like(best.w) + domain.upper - domain.lower
    bounded = jnp.stack(
        [width > 0, (width > 0) & (width < domain.mass)][: 1 + bool(jax.tree.leaves(domain))]
    )
    scale = jnp.minimum(best.gap, jnp.fmax(certificate.reference, best.rounding))
    limit = jnp.minimum(steps_left(problem, certificate), _MOST_STEPS)
    path = _Path(problem, certificate, bounded, jnp.where(scale > 0, scale, 1), limit)

    class Crossing(NamedTuple):
        iterate: _Iterate
        inner: _Iterate  # The end of the central path.
        refused: Array
        progress: _Progress
        count: Array
        going: Array

    def cross(c: Crossing) -> Crossing:
        now, progress = _follow(path, c.iterate, c.refused, c.progress, c.going)
        inner = select(c.count == 0, now, c.inner)
        g, w = now.point.gradient, now.point.w
        accuracy = jnp.maximum(
            target(problem, certificate, now.point.rounding), _face_gap(path, now)
        )
        pulled = jnp.where(w > domain.lower, g, -g) * domain.mass > jnp.maximum(
            accuracy, 2 * now.point.rounding
        )
        released = now.pinned & (pulled | jnp.isnan(now.point.gap))
        refused = c.refused | released
        heading = _heading_for_bound(path, now) & ~refused[None] & ~now.pinned[None]
        changed = jnp.any(released) | jnp.any(heading)
        going = c.going & changed & (c.count < _CROSSOVERS) & (progress.steps < limit)

        w = jnp.where(released, inner.point.w, w)
        for row, bound in zip(heading, path.bounds(), strict=True):
            w = jnp.where(row, bound, w)
        pinned = (now.pinned & ~released) | jnp.any(heading, 0)
        moved = rebalanced(domain, w)
        slack, dual = (
            jnp.where(released[None], a, b) for a, b in zip(inner[1:3], now[1:3], strict=True)
        )
        slack = jnp.maximum(slack + path.signs() * (moved - w)[None], slack / 16)
        new = now._replace(point=evaluate(problem, moved), slack=slack, dual=dual, pinned=pinned)
        progress = _noted(path, progress, new.point, going)
        return Crossing(new, inner, refused, progress, c.count + 1, going)

    start, nothing = _start(path), jnp.zeros_like(best.w, bool)
    progress = _Progress(best, jnp.zeros_like(limit), jnp.zeros_like(scale))
    first = Crossing(start, start, nothing, progress, jnp.int32(0), limit > 0)
    end = while_loop(lambda c: c.going, cross, first).progress
    return Attempt.of(end.best.w, end.steps, end.concavity, crossed_over=end.steps > 0)


def _start(path: _Path) -> _Iterate:
    """The best point, pulled into the interior as far as its gap warrants."""
    problem, best = path.problem, path.certificate.best
    inner = problem.domain.interior(best.w)

    def pull(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        share, point = carry
        new = evaluate(problem, best.w + share * (inner - best.w))
        # The loss need not be finite, or reasonable, all over the domain.
        wild = ~(new.value - best.value <= 100 * (best.gap + path.scale)) | jnp.isnan(new.gap)
        again = wild & (path.limit > 0) & (share > problem.eps**2)
        return jnp.where(again, share / 16, -abs(share)), select(share > 0, new, point)

    share = jnp.clip(jnp.sqrt(best.gap / path.certificate.reference) * 3, 1e-3, 0.5)
    share, point = while_loop(
        lambda carry: carry[0] > 0, pull, (jnp.nan_to_num(share, nan=0.5), best)
    )
    slacks = [
        jnp.where(path.bounded, path.signs() * (w[None] - path.bounds()), 1)
        for w in (best.w, inner)
    ]
    slack = slacks[0] + abs(share) * (slacks[1] - slacks[0])
    mu = jnp.sum(abs(point.gradient) * problem.domain.margin(point.w)) / path.scale
    mu = (mu + 0.1 * jnp.minimum(point.gap / path.scale, 1)) / jnp.sum(path.bounded, dtype=mu.dtype)
    dual = jnp.where(path.bounded, mu / slack, 0)
    return _Iterate(
        point,
        slack,
        dual,
        jnp.zeros_like(best.w, bool),
        0 * best.w,
        jnp.array(False),
        jnp.full_like(mu, 0.7),
    )


def _follow(
    path: _Path, start: _Iterate, refused: Array, progress: _Progress, going: Array
) -> tuple[_Iterate, _Progress]:
    """Newton steps until the weights that are not pinned are optimal, or rounding takes over."""
    problem, certificate = path.problem, path.certificate
    active = path.bounded & ~start.pinned[None]
    count = jnp.maximum(jnp.sum(active, dtype=path.scale.dtype), 1)

    class State(NamedTuple):
        iterate: _Iterate
        progress: _Progress
        gap: Array
        least_gap: Array
        idle: Array
        going: Array

    def unfinished(point: Point, gap: Array, best: Point) -> Array:
        # A weight that may not be 0 can be tiny, and then needs steps of its own to be accurate.
        far = refused & inactive(problem, certificate, point._replace(gap=gap))
        # Only the best point will be returned, so a gap does not count at a higher one.
        higher = (point.value - best.value > tie(problem, best)) & (gap > point.rounding)
        return jnp.isfinite(gap) & (
            ~reached(problem, certificate, gap, point.rounding) | higher | jnp.any(far)
        )

    def step(s: State) -> State:
        old = s.iterate
        products = jnp.where(active, old.slack * old.dual, 0)
        mean = jnp.sum(products) / count
        # The barrier must not run far ahead of the gap, or the steps jam against the boundary.
        mu = jnp.maximum(
            jnp.clip((1 - old.length) ** 2, _CENTRING, 0.5) * mean,
            jnp.minimum(mean, 0.003 * s.gap / path.scale / count),
        )
        far = refused & inactive(problem, certificate, old.point._replace(gap=s.gap))
        mu = jnp.where(active, jnp.where(refused[None], jnp.minimum(mu, 1e-3 * products), mu), 0)
        new, line = _newton_step(path, old, active, mu, s.going)
        new, gap = select(s.going, new, old), _face_gap(path, new)

        progress = _noted(path, s.progress, new.point, s.going)
        progress = progress._replace(
            steps=progress.steps + s.going.astype(jnp.int32),
            concavity=jnp.where(
                s.going, jnp.fmax(progress.concavity, line.concavity), progress.concavity
            ),
        )
        report(problem.callback, s.going, certificate.steps + progress.steps, *progress.best[1::2])
        fell = (gap < 0.7 * s.least_gap) | (
            line.rise < -4 * tie(problem, new.point) - 0.01 * gap * line.length
        )
        fell |= (
            (mean * count * path.scale > 0.1 * gap)
            & (gap > 4 * new.point.rounding)
            & (line.length > 0)
        )
        fell |= jnp.any(far & (new.point.w < old.point.w / 2))
        idle = jnp.where(fell, 0, s.idle + 1)
        going = (
            s.going
            & unfinished(new.point, gap, progress.best)
            & (idle < _PATIENCE)
            & (progress.steps < path.limit)
        )
        return State(new, progress, gap, jnp.minimum(s.least_gap, gap), idle, going)

    gap = _face_gap(path, start)
    going &= unfinished(start.point, gap, progress.best) & (progress.steps < path.limit)
    end = while_loop(lambda s: s.going, step, State(start, progress, gap, gap, jnp.int32(0), going))
    return end.iterate, end.progress


def _newton_step(
    path: _Path, old: _Iterate, active: Array, mu: Array, wanted: Array
) -> tuple[_Iterate, Secant]:
    """One step towards the point of the central path at `mu`, backtracking on the barrier."""
    problem, signs, scale, w = path.problem, path.signs(), path.scale, old.point.w
    product = problem.objective.hessian(w)
    residual = old.point.gradient / scale - jnp.sum(signs * mu / old.slack, 0)
    barrier = jnp.sum(jnp.where(active, old.dual / old.slack, 0), 0)
    system = newton_system.System(
        problem.domain,
        lambda v: product(v) / scale,
        barrier,
        active[0],
        residual,
        0.01 * jnp.max(mu),
    )
    d, diagonal, hard = newton_system.solve(system, w, old.hard, wanted)
    relative = jnp.where(active, signs * d[None] / old.slack, 0)
    slope = jnp.sum(jnp.where(active[0], residual * d, 0))

    def longest(relative: Array) -> Array:
        return _TO_BOUNDARY / jnp.maximum(jnp.max(-relative), _TO_BOUNDARY)

    class Search(NamedTuple):
        length: Array
        point: Point
        line: Secant
        going: Array

    def backtrack(s: Search) -> Search:
        point = evaluate(problem, problem.domain.clip(w + s.length * d))
        line, _ = secant(problem, old.point, point, path.certificate.reference)
        change = line.rise / scale - jnp.sum(mu * jnp.log1p(s.length * relative))
        good = (change <= 1e-4 * s.length * slope + tie(problem, old.point) / scale) & jnp.isfinite(
            point.gap
        )
        going = s.going & ~good & (s.length > 1e-9)
        length = jnp.where(going, s.length / 3, jnp.where(s.going & ~good, 0, s.length))
        return Search(length, *select(s.going & good, (point, line), s[1:3]), going)

    unmoved = Secant(*[jnp.zeros_like(scale)] * len(Secant._fields))
    search = Search(jnp.nan_to_num(longest(relative)), old.point, unmoved, wanted)
    length, point, line, _ = while_loop(lambda s: s.going, backtrack, search)

    relative = jnp.where(length > 0, relative, 0)
    distance = signs * (point.w[None] - path.bounds())
    resolved = active & (distance > 1024 * problem.eps * abs(path.bounds()))
    slack = jnp.where(resolved, distance, old.slack * (1 + length * relative))
    growth = jnp.where(active, ratio(mu, old.slack * old.dual) - 1 - relative, 0)
    dual = old.dual * (1 + longest(growth) * growth)
    return _Iterate(
        point, slack, dual, old.pinned, diagonal, hard, jnp.minimum(length, longest(growth))
    ), line


def _noted(path: _Path, progress: _Progress, point: Point, wanted: Array) -> _Progress:
    """`progress`, with this point as its best if it is better."""
    problem, certificate, best = path.problem, path.certificate, progress.best
    line, _ = secant(problem, best, point, certificate.reference)
    better, _ = supersedes(problem, certificate, best, point, line.rise)
    # At an equal gap the later point is better, since its tiny weights are more accurate.
    better |= (point.gap <= best.gap) & (line.rise <= tie(problem, best))
    return progress._replace(best=select(wanted & better, point, best))


def _face_gap(path: _Path, iterate: _Iterate) -> Array:
    """The gap, without what the pinned weights would gain by leaving their bounds."""
    domain, point = path.problem.domain, iterate.point
    content = jnp.where(
        point.w > domain.lower, jnp.minimum(point.gradient, 0), jnp.maximum(point.gradient, 0)
    )
    g = jnp.where(iterate.pinned, content, point.gradient)
    gap = jnp.sum(domain.complementarity(point.w, g - domain.multiplier(g)))
    return gap + 0 * point.gap


def _heading_for_bound(path: _Path, iterate: _Iterate) -> Array:
    """Marks the bounds whose multiplier, as a share of a typical gradient, exceeds their slack."""
    domain, point = path.problem.domain, iterate.point
    margin, g = domain.margin(point.w), point.gradient / path.scale
    typical = point.rounding / path.problem.eps / path.scale + jnp.sum(
        iterate.diagonal * margin * margin
    )
    typical = jnp.where(typical > 0, typical, 1) / jnp.sum(point.w - domain.lower)
    pushed = path.signs() * g[None]
    return (
        path.bounded
        & (pushed * domain.mass > typical * iterate.slack)
        & (iterate.slack < 0.1 * domain.mass)
    )
