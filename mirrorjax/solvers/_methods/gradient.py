"""Spectral projected gradient steps (Birgin, Martínez and Raydan, 2000), in any link's geometry.

    w⁺ = Π(w − η·g)

η alternates between Barzilai and Borwein's two rates. A step is accepted if the loss stays under
a fading maximum of its past, and else η is cut. The turn lasts for as long as each window of steps
cuts the residual tenfold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Setup, Standard, each_part, thresholded
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers._methods import Findings, Proposal
from mirrorjax.solvers._points import SMALL_RESIDUAL, Point, Secant
from mirrorjax.solvers._problem import Problem

_GROWTH = 30.0  # Of the rate, along a line without curvature.
_WINDOW_GAIN = 10
_PATIENCE = 20  # Steps without a better point that show a small residual to be rounding error.


class Memory(NamedTuple):
    unit: Array  # Of gradients, so that no square of one overflows.
    rate: Array
    allowance: Array
    milestone: Array  # The best residual when the window began.
    steps: Array
    idle: Array


class Descent(NamedTuple):
    window: int  # About as many steps as the next method costs to set up.
    mirrored: bool = False  # Whether it steps in the geometry of the user's link.

    def blank(self, problem: Problem) -> Memory:
        zero = jnp.zeros((), problem.centre.dtype)
        return Memory(zero, zero, zero, zero, jnp.int32(0), jnp.int32(0))

    def step(
        self,
        problem: Problem,
        old: Memory,
        before: Findings,
        found: Findings,
        point: Point,
        line: Secant,
        begins: Array,
    ) -> tuple[Proposal, Memory]:
        """The next step, given the `point` that the last one led to, unless a turn `begins`."""
        domain, iterate, best = problem.domain, found.iterate, found.certificate.best
        largest = float(jnp.finfo(best.w.dtype).max) ** 0.5

        s, y = point.w - before.iterate.w, (point.gradient - before.iterate.gradient) / old.unit
        mobility = _mobility(problem, self, jnp.where(begins, iterate.w, point.w - s / 2))
        terms = bb.secant_terms(s, y, mobility, domain.margin(point.w) > 0)
        height = problem.centre - domain.around(problem.centre).lower
        *sums, mass, total_mobility = reduce_together([*terms, height, mobility])
        long, short = bb.secant_rates(line.curvature / old.unit, sums)
        onward = bb.after_acceptance(old.rate, long, short, _GROWTH)
        rate = jnp.where(found.trial.accepted, onward, bb.after_rejection(old.rate, long))
        faded = bb.next_allowance(old.allowance, line.rise)
        allowance = jnp.where(found.trial.accepted, faded, old.allowance)

        # The first step moves a weight by about its own size.
        unit = jnp.where(best.gap > 0, jnp.fmin(best.gap, found.certificate.reference), 1)
        reach = unit / jnp.fmax(best.gap, found.certificate.reference)
        first = reach * ratio(mass, total_mobility, 1)

        steps = jnp.where(begins, 0, old.steps + 1)
        window_ends = steps % self.window == 0
        improved = best.residual != before.certificate.best.residual
        idle = jnp.where(begins | improved, 0, old.idle + 1)
        slow = window_ends & ~begins & ~(_WINDOW_GAIN * best.residual <= old.milestone)
        blurred = (idle >= _PATIENCE) & (best.residual <= SMALL_RESIDUAL * best.rounding)
        new = Memory(
            unit=jnp.where(begins, unit, old.unit),
            rate=jnp.minimum(jnp.where(begins, first, rate), largest),
            allowance=jnp.where(begins, 0, allowance),
            milestone=jnp.where(window_ends, best.residual, old.milestone),
            steps=steps,
            idle=idle,
        )
        new, last = computed_once((new, slow | blurred))
        update = jnp.clip(-new.rate * (iterate.gradient / new.unit), -largest, largest)
        w = _moved(problem, self, iterate.w, update)
        return Proposal(w, new.allowance, last), new


def _mobility(problem: Problem, descent: Descent, w: Array) -> Array:
    f = problem.link
    if descent.mirrored and f is not None:
        return each_part(problem.domain, lambda part, w: Setup(f, part).mobility(w), w)
    return jnp.ones_like(w)


def _moved(problem: Problem, descent: Descent, w: Array, u: Array) -> Array:
    domain, f = problem.domain, problem.link
    if descent.mirrored and f is not None:
        return each_part(domain, lambda part, *x: Setup(f, part).lasting_step(*x), w, u)
    if not isinstance(domain, Standard):
        return domain.project(w + u)
    # As u has mean 0, the projection's level is near 0. A long step needs it nearer the top.
    top = -reduce_together(minima=[-u])[0]
    return thresholded(w + (u - top), jnp.maximum(-top, -1)[None], False, (0,))
