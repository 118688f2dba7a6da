"""The steps of a game: those of `mirrorjax.optimistic`, a stride at a time.

A step costs a fraction of what judging a point does. So only the end of each stride is judged. A
turn lasts until the goal is met, or the steps have grown by a fixed share.

The steps are Euclidean. Those would never settle a weight whose logarithm is in the function, so
an array for which the survey finds the gradient singular at 0 takes the entropy's geometry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, select, where_needed
from mirrorjax._plumbing.fused import ratio
from mirrorjax.geometry.internal import Domain, Product, Setup, join, split
from mirrorjax.links import Natural, Tsallis
from mirrorjax.links.internal import MirrorMap
from mirrorjax.optimizers.internal import optimistic_rule as rule
from mirrorjax.solvers._certificate import RUNNING, Certificate, meets_goal, wanted_residual
from mirrorjax.solvers._methods import Findings, Proposal
from mirrorjax.solvers._objectives import Probe
from mirrorjax.solvers._points import Point, Secant
from mirrorjax.solvers._problem import Problem

_UNCHECKED = 16  # Steps between two checks for a restart. A check at each would save a tenth.
_SHORTEST_TURN = 256
_TURNS = 4  # A turn adds 1/this of the steps so far.


class Memory(NamedTuple):
    play: rule.Play
    singular: list[Array]  # For each array, whether the gradient is singular where a weight is 0.
    turn_ends: Array  # At this many steps.


class _Geometry(NamedTuple):
    """Euclid's or the entropy's, by a flag that is known only at run time."""

    domain: Domain
    entropic: Array
    scale: Array | None = None  # The entropy's step goes without, since it then needs no search.

    def scaled(self, scale: Array) -> "_Geometry":
        return self._replace(scale=scale)

    def mobility(self, w: Array) -> Array:
        return jnp.where(self.entropic, self._entropy().mobility(w), self._euclid(w).mobility(w))

    def lasting_step(self, w: Array, u: Array) -> Array:
        plain = self._euclid(w).lasting_step(w, u)
        return where_needed(self.entropic, lambda: self._entropy().lasting_step(w, u), plain)

    def _euclid(self, w: Array) -> Setup:
        f = MirrorMap.of(Tsallis(0), w.dtype)
        return Setup(f, self.domain, euclidean=True, scale=self.scale)

    def _entropy(self) -> Setup:
        return Setup(MirrorMap(Natural()), self.domain, entmax=True)


class Optimism(NamedTuple):
    """It takes the place of a `Descent`."""

    stride: int = 512  # Long beside a call from Python, and short beside a user's patience.

    def blank(self, problem: Problem) -> Memory:
        singular = [jnp.array(False)] * len(_product(problem).parts)
        play = _begun(problem, singular, problem.centre, problem.centre)
        return Memory(jax.tree.map(jnp.zeros_like, play), singular, jnp.int32(0))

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
        """Asks for another stride, unless the turn is over. `evaluate` finds where it leads."""
        certificate = found.certificate
        best, steps = certificate.best, certificate.steps
        jumps = _jumps(problem, before.iterate, point, certificate.scale)
        singular = select(steps == 0, list(map(jnp.logical_or, old.singular, jumps)), old.singular)
        play = select(steps == 0, _begun(problem, singular, best.w, best.gradient), old.play)

        turn = jnp.maximum(steps // _TURNS, _SHORTEST_TURN)
        turn_ends = jnp.where(begins, steps + turn, old.turn_ends)
        last = meets_goal(problem, certificate) | (steps >= turn_ends)
        return Proposal.of(point.w, last=last), Memory(play, singular, turn_ends)

    def evaluate(
        self, problem: Problem, memory: Memory, c: Certificate, w: Array, wanted: Array
    ) -> "Stride":
        """A stride if one is `wanted`, of which `c` has counted one step. Else it evaluates `w`."""
        geometries, done = _geometries(problem, memory.singular), c.steps - wanted.astype(jnp.int32)
        end = jnp.minimum(jnp.minimum(done + self.stride, memory.turn_ends), problem.max_steps)
        enough = wanted_residual(problem, c)

        def step(old: Stride, until: Array) -> Stride:
            stepping = old.steps < until
            w = jnp.where(stepping, join(rule.moved(geometries, old.play)), old.w)
            probed = problem.objective.probe(w, exactly=c.status != RUNNING)
            steps = old.steps + stepping.astype(jnp.int32)
            samples = _samples(problem, geometries, w, probed.gradient)
            play = select(stepping, rule.observed(geometries, old.play, samples, steps), old.play)
            return Stride(w, probed, play, steps, steps < until)

        def steps_and_check(old: Stride) -> Stride:
            active = old.going & wanted
            until = jnp.where(active, jnp.minimum(old.steps + _UNCHECKED, end), old.steps)
            new = packed_while_loop(lambda x: x.going, lambda x: step(x, until), old)
            gap = rule.gap(geometries, [player.last for player in new.play.players])
            play = select(active, rule.restarted(geometries, new.play, gap, new.steps), new.play)
            return new._replace(play=play, going=active & (gap > enough) & (new.steps < end))

        start = Stride(w, Probe(w[0], w, None), memory.play, done, jnp.array(True))
        return packed_while_loop(lambda x: x.going, steps_and_check, start)


class Stride(NamedTuple):
    w: Array  # The last point.
    probed: Probe
    play: rule.Play
    steps: Array  # Of the whole solve.
    going: Array


def _product(problem: Problem) -> Product:
    assert isinstance(problem.domain, Product)
    return problem.domain


def _geometries(problem: Problem, singular: list[Array]) -> list[_Geometry]:
    return list(map(_Geometry, _product(problem).parts, singular))


def _samples(
    problem: Problem, geometries: list[_Geometry], w: Array, g: Array
) -> list[rule.Sample]:
    shapes = _product(problem).shapes
    return list(map(rule.sample, geometries, split(w, shapes), split(g, shapes)))


def _begun(problem: Problem, singular: list[Array], w: Array, g: Array) -> rule.Play:
    """The play from a point whose gradient has lost its mean already."""
    shapes = _product(problem).shapes
    samples = list(map(rule.Sample, split(w, shapes), split(g, shapes)))
    return rule.begin(_geometries(problem, singular), samples)


def _jumps(problem: Problem, old: Point, new: Point, scale: Array) -> list[Array]:
    """For each array, whether its gradient is not finite at 0, or jumps as a weight leaves 0."""
    lifted = (old.w == 0) & (new.w > 0) & jnp.all(abs(new.w - old.w) <= problem.eps)
    change, domain = new.gradient - old.gradient, problem.domain
    change -= ratio(domain.sum(abs(old.w) * change), domain.sum(abs(old.w)))
    jumped = lifted & (abs(change) > problem.eps**0.5 * scale)
    marks = jumped | ((new.w == 0) & jnp.isnan(new.gap))
    return [jnp.any(x) for x in split(marks, _product(problem).shapes)]
