"""The steps of a game: those of `mirrorjax.optimistic`, a stride at a time.

A step costs a fraction of what judging a point does, so only the end of each stride is judged.

The steps are Euclidean. Those would never settle a weight whose logarithm is in the function, so
an array whose gradient is singular at 0 takes the entropy's geometry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import counted_loop, select, skipped_on_cpu
from mirrorjax._plumbing.fused import ratio, scattered
from mirrorjax._plumbing.stepping import program, repeat
from mirrorjax._sets import Domain, join, parts_of, split
from mirrorjax.geometry.internal import Setup
from mirrorjax.links import Natural, Tsallis
from mirrorjax.links.internal import MirrorMap
from mirrorjax.optimizers.internal import optimistic_rule as rule
from mirrorjax.solvers import _verdict as verdict
from mirrorjax.solvers._methods import Report
from mirrorjax.solvers._noise import centred, with_noise
from mirrorjax.solvers._objectives import Saddle
from mirrorjax.solvers._points import Point, evaluate, segment
from mirrorjax.solvers._problem import Problem, for_any_loss
from mirrorjax.solvers._verdict import Result

_STRIDE = 512  # Long beside a call from Python, and short beside a user's patience.
_UNCHECKED = 16  # Steps between two checks for a restart. A check at each would save a tenth.
_GAIN = 0.9  # Progress is to cut the KKT error to this share.
_LULL = 1.25  # There is a lull once the steps have grown by this factor without any.
# Far from rounding error, the gap of a game can stand still for long while the players drift. The
# steps have come to rest there once they have grown by this factor, and this number, for nothing.
_PLATEAU = 8, 20_000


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

        def either() -> Array:
            return jnp.where(self.entropic, self._entropy().lasting_step(w, u), plain)

        return skipped_on_cpu(self.entropic, either, plain)

    def _euclid(self, w: Array) -> Setup:
        f = MirrorMap.of(Tsallis(0), w.dtype)
        return Setup(f, self.domain, euclidean=True, scale=self.scale)

    def _entropy(self) -> Setup:
        return Setup(MirrorMap(Natural()), self.domain, entmax=True)


class _State(NamedTuple):
    result: Result
    last: Point
    play: rule.Play
    entropic: list[Array]  # For each array of weights.
    milestone: Array  # The KKT error at the last progress,
    since: Array  # and the steps by then.
    going: Array


def optimistic_steps(problem: Problem, result: Result, report: Report, limit: Any) -> Result:
    """It takes no more steps than `limit`, even if the problem allows them."""

    def turn(old: _State) -> _State:
        play, w, steps = _stride(problem, old, limit)
        point = evaluate(problem, w, old.last.y)
        result = with_noise(problem, _after_stride(problem, old, point, steps))
        state = _judged(problem, old._replace(result=result, last=point, play=play), limit)
        report(state.result, old.going)
        return state

    face = _on_and_off_face(problem)
    start = _begin(problem, result, face, _gradients(problem.objective, face))
    return repeat(turn, start).result


@program
def _gradients(objective: Saddle, points: Array) -> Array:
    return jax.lax.map(lambda w: objective.probe(w).gradient, points)


@for_any_loss
def _on_and_off_face(problem: Problem) -> Array:
    """The centre with about half of the weights that may be 0 set to that, and a hair away."""
    centre = problem.centre
    domain = problem.domain.around(centre)
    lots = scattered(centre)
    drawn = lots < ratio(domain.sum(lots), domain.sum(jnp.ones_like(lots)))
    face = domain.rebalanced(jnp.where(drawn & (domain.lower == 0), 0, centre))
    return jnp.stack([face, face + problem.eps * (centre - face)])


@for_any_loss
def _begin(problem: Problem, result: Result, face: Array, gradients: Array) -> _State:
    """An array is entropic if its gradient jumps as a weight leaves 0."""
    change = centred(problem, gradients[1] - gradients[0], face[0])
    smooth = abs(change) <= problem.eps**0.5 * problem.scale.slope
    entropic = list(map(jnp.any, _arrays(problem, (face[0] == 0) & (face[1] > 0) & ~smooth)))
    best = result.best
    samples = list(map(rule.Sample, _arrays(problem, best.w), _arrays(problem, best.gradient)))
    play = rule.begin(_geometries(problem, entropic), samples)
    going = verdict.can_go_on(problem, result)
    return _State(result, best, play, entropic, best.kkt_error, result.steps, going)


class _Stride(NamedTuple):
    play: rule.Play
    w: Array
    steps: Array  # Of the whole solve.
    going: Array


@program
def _stride(problem: Problem, state: _State, limit: Array) -> tuple[rule.Play, Array, Array]:
    geometries = _geometries(problem, state.entropic)
    end = jnp.minimum(jnp.minimum(state.result.steps + _STRIDE, limit), problem.max_steps)
    goal = verdict.goal(problem, state.result)

    def step(old: _Stride) -> _Stride:
        w = join(rule.moved(geometries, old.play))
        g = problem.objective.probe(w).gradient
        samples = list(map(rule.sample, geometries, _arrays(problem, w), _arrays(problem, g)))
        steps = old.steps + 1
        new = _Stride(rule.observed(geometries, old.play, samples, steps), w, steps, steps < end)
        return select(old.going, new, old)

    def steps_and_check(old: _Stride) -> _Stride:
        new = counted_loop(lambda x: x.going, step, old, _UNCHECKED)
        gap = rule.gap(geometries, [player.last for player in new.play.players])
        play = rule.restarted(geometries, new.play, gap, new.steps)
        return new._replace(play=play, going=new.going & (gap > goal))

    going = state.going & ~verdict.meets_goal(problem, state.result)
    return repeat(steps_and_check, _Stride(state.play, state.last.w, state.result.steps, going))[:3]


@for_any_loss
def _after_stride(problem: Problem, old: _State, point: Point, steps: Array) -> Result:
    result = verdict.updated(problem, old.result, point)
    return result._replace(
        steps=steps,
        nonconvex=result.nonconvex | segment(problem, old.last, point).concave,
        unbounded=result.unbounded | verdict.out_of_sight(problem, point.w),
    )


@for_any_loss
def _judged(problem: Problem, old: _State, limit: Array) -> _State:
    result = old.result
    best = result.best
    gained = best.kkt_error < _GAIN * old.milestone
    since = jnp.where(gained, result.steps, old.since)
    accurate = verdict.certifies(problem, result, best.gap)
    resting = verdict.meets_goal(problem, result) | _is_hopeless(problem, result, since, accurate)
    return old._replace(
        result=result._replace(certified=resting & accurate),
        milestone=jnp.where(gained, best.kkt_error, old.milestone),
        since=since,
        going=verdict.can_go_on(problem, result) & (result.steps < limit) & ~resting,
    )


def _is_hopeless(problem: Problem, result: Result, since: Array, accurate: Array) -> Array:
    """Whether to give up, if there has been no progress `since` that step."""
    steps, since = (x.astype(result.noise.dtype) for x in (result.steps, since))
    rounding = verdict.rounding(problem, result) + problem.eps * problem.scale.reference
    at_noise = (result.best.kkt_error <= verdict.SMALL_ERROR * rounding) & (steps >= 2 * since)
    factor, number = _PLATEAU
    endless = steps >= factor * since + number
    return (steps > _LULL * since) & (accurate | result.nonconvex | at_noise | endless)


def _arrays(problem: Problem, x: Array) -> list[Array]:
    return split(x, problem.objective.shapes)


def _geometries(problem: Problem, entropic: list[Array]) -> list[_Geometry]:
    return list(map(_Geometry, parts_of(problem.domain), entropic))
