"""Spectral mirror steps: Barzilai–Borwein rates, with the loss's values for the line search.

Every step costs one gradient, computed afresh. Steps go on for as long as each window of them
cuts the gap tenfold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, select
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Setup, Standard, project_from
from mirrorjax.links import Tsallis
from mirrorjax.links.internal import MirrorMap
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers._callback import report
from mirrorjax.solvers._certificate import Attempt, Certificate, blur, reached, steps_left
from mirrorjax.solvers._objectives import DenseQuadratic, Smooth
from mirrorjax.solvers._points import Point, evaluate, improves, secant
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._product import each_part

_GROWTH = 30.0
_PATIENCE = 20  # Steps without a better point that show a small gap to be rounding error.


class _Geometry(NamedTuple):
    mobilities: Callable[[Array], list[Array]]  # One for each link to choose among.
    step: Callable[[Array, Array, Array], Array]  # From the weights, the update and the choice.
    window: int


def euclidean(problem: Problem, certificate: Certificate) -> Attempt:
    """Projected gradient steps. Their window is about what the next method costs to set up."""
    domain, n = problem.domain, len(problem.centre)

    def step(w: Array, u: Array, _: Array) -> Array:
        if not isinstance(domain, Standard):
            return each_part(domain, lambda part, y: part.project(y), w + u)
        # As u has mean 0, the projection's level is near 0. A long step needs it nearer the top.
        top = -reduce_together(minima=[-u])[0]
        return project_from(w + (u - top), jnp.maximum(-top, -1), (0,))

    if isinstance(problem.objective, Smooth):
        window = 12 if n <= 1024 else 50
    elif isinstance(problem.objective, DenseQuadratic):
        window = 1 if n <= 128 else min(n, 1024) // 4
    else:
        window = 50 + min(n, 1024)
    return _descend(problem, certificate, _Geometry(lambda w: [jnp.ones_like(w)], step, window))


def given_link(problem: Problem, certificate: Certificate) -> Attempt:
    """Steps in the geometry that the user asked for."""
    f, domain = problem.link, problem.domain
    assert f is not None

    def mobilities(w: Array) -> list[Array]:
        return [each_part(domain, lambda part, w: Setup(f, part).mobility(w), w)]

    def step(w: Array, u: Array, _: Array) -> Array:
        return each_part(domain, lambda part, *x: Setup(f, part).lasting_step(*x), w, u)

    return _descend(problem, certificate, _Geometry(mobilities, step, 100))


def picked_link(problem: Problem, certificate: Certificate) -> Attempt:
    """Steps with the Tsallis link that has fitted best lately."""
    domain = problem.domain

    def step(w: Array, u: Array, choice: Array) -> Array:
        f = MirrorMap(Tsallis(jnp.asarray(bb.CANDIDATES, w.dtype)[choice]))
        return each_part(
            domain, lambda part, *x: Setup(f, part, entmax=True).lasting_step(*x), w, u
        )

    geometry = _Geometry(lambda w: bb.mobilities(w - domain.origin), step, 500)
    return _descend(problem, certificate, geometry)


class _Descent(NamedTuple):
    point: Point
    rates: list[Array]
    scores: list[Array]
    allowance: Array
    best: Point  # Without its gradient.
    height: Array  # Of the point above the best.
    since_best: Array
    milestone: Array  # The best gap when the window began.
    steps: Array
    concavity: Array
    going: Array


def _descend(problem: Problem, certificate: Certificate, geometry: _Geometry) -> Attempt:
    domain, first, limit = problem.domain, certificate.best, steps_left(problem, certificate)
    largest = float(jnp.finfo(first.w.dtype).max) ** 0.5
    # Rates are in units of this, so that no square of a gradient overflows.
    scale = jnp.where(
        first.gap > 0, jnp.minimum(first.gap, jnp.fmax(certificate.reference, first.rounding)), 1
    )

    def step(d: _Descent) -> _Descent:
        old, rates, scores = d.point, jnp.stack(d.rates), jnp.stack(d.scores)
        choice = jnp.argmax(scores) if len(scores) > 1 else jnp.int32(0)
        update = jnp.clip(-rates[choice] * (old.gradient / scale), -largest, largest)
        new = evaluate(problem, geometry.step(old.w, update, choice))

        s, y, free = new.w - old.w, (new.gradient - old.gradient) / scale, domain.margin(new.w) > 0
        terms = [
            x for m in geometry.mobilities(old.w + s / 2) for x in bb.secant_terms(s, y, m, free)
        ]
        line, sums = secant(problem, old, new, certificate.reference, terms)
        long, short = bb.secant_rates(
            line.curvature / scale, [jnp.stack(sums[i::4]) for i in range(4)]
        )
        kept = bb.acceptable(line.rise, line.slope, d.allowance) | (line.length == 0)
        kept &= d.going & jnp.isfinite(new.gap)
        onward = bb.after_acceptance(rates, long, short, _GROWTH)
        rates = jnp.minimum(jnp.where(kept, onward, bb.after_rejection(rates, long)), largest)

        height = jnp.where(kept, d.height + line.rise, d.height)
        better = kept & improves(problem, d.best, new.gap, height, blur(problem, certificate))
        best = select(better, _without_gradient(new), d.best)
        steps, since_best = (
            d.steps + d.going.astype(jnp.int32),
            jnp.where(better, 0, d.since_best + 1),
        )
        report(
            problem.callback,
            d.going & (steps % 10 == 0),
            certificate.steps + steps,
            best.value,
            best.gap,
        )

        concavity = jnp.where(d.going, jnp.fmax(d.concavity, line.concavity), d.concavity)
        window_ends = steps % geometry.window == 0
        going = d.going & (steps < limit) & ~reached(problem, certificate, best.gap, best.rounding)
        going &= ~(window_ends & (best.gap > d.milestone / 10))
        going &= (since_best < _PATIENCE) | (best.gap > 64 * best.rounding)
        going &= isinstance(problem.objective, Smooth) | (concavity == 0)
        return _Descent(
            point=select(kept, new, old),
            rates=list(rates),
            scores=list(bb.rescored(scores, long, short, kept)) if len(scores) > 1 else d.scores,
            allowance=jnp.where(kept, bb.next_allowance(d.allowance, line.rise), d.allowance),
            best=best,
            height=jnp.where(better, 0, height),
            since_best=since_best,
            milestone=jnp.where(window_ends, best.gap, d.milestone),
            steps=steps,
            concavity=concavity,
            going=going,
        )

    # The first step moves a weight by about its own size.
    reach = scale / jnp.maximum(first.gap, certificate.reference)
    rates = [
        reach * ratio(jnp.sum(first.w - domain.lower), jnp.sum(m), 1)
        for m in geometry.mobilities(first.w)
    ]
    zero, count = jnp.zeros_like(scale), jnp.zeros_like(limit)
    start = _Descent(
        first,
        rates,
        [zero] * len(rates),
        zero,
        _without_gradient(first),
        zero,
        count,
        first.gap,
        count,
        zero,
        limit > 0,
    )
    end = packed_while_loop(lambda d: d.going, step, start)
    return Attempt.of(end.best.w, end.steps, end.concavity)


def _without_gradient(point: Point) -> Point:
    """Spares the loop a copy of it at every step."""
    return point._replace(gradient=point.gradient[:0])
