"""Newton's method on the multipliers, with a line search.

G is singular for redundant rows and for few free weights, so the steps are damped as Levenberg and
Marquardt's are. A set with no interior has infinite multipliers. Towards them G loses its digits,
and the line search makes up for that with steps longer than 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, select, where_needed
from mirrorjax._plumbing.fused import dot
from mirrorjax._sets import Limits
from mirrorjax.geometry._calibration.families import centred, to_first_order
from mirrorjax.geometry._calibration.iterate import (
    EXACT,
    NOISY,
    Iterate,
    before_the_start,
    evaluate,
)
from mirrorjax.geometry._calibration.line_search import Step, search
from mirrorjax.geometry._calibration.problem import Problem, Scales
from mirrorjax.geometry._calibration.subproblem import damped, direction
from mirrorjax.geometry._calibration.termination import (
    Status,
    is_empty,
    proves_conflict,
    status_of,
)

_FIRST_DAMPING = 0.1  # For each deviation that the rows miss by. It bounds the first step.
_RELAXATION = 4  # By which the damping falls after a step. It doubles after one that overshot.
_RESCUE = 64  # By which it rises if rounding has made G indefinite.
_NEGLIGIBLE = 4e-15  # A relative miss. In float64, totals that are sums seldom agree any better.
_SETTLED = 8  # Rounding errors in a row, which are not worth much effort.
_REUSES = 3  # A new G would save half of so many steps, which is about what it costs.
_PROGRESS = 0.75  # A step that leaves more of the least error than this has not helped.
_PATIENCE = 100  # Such steps in a row. A tiny weight may take dozens to grow.
_LAST_TRIES = 4  # The same, once the rows are met but for noise. A long step and its repair fit.
_MAX_STEPS = 500


class Outcome(NamedTuple):
    x: Array
    y: Array
    status: Array
    blame: Array  # How much each row counts in a conflict.
    response: Array  # The scale of G.


class _Best(NamedTuple):
    x: Array
    y: Array
    error: Array


class _State(NamedTuple):
    iterate: Iterate
    d: Array  # The direction in which the multipliers go next.
    G: Array
    damping: Array
    may_grow: Array  # Whether the next step may be longer than 1.
    best: _Best
    idle: Array  # Steps since the last that helped.
    steps: Array
    status: Array


def newton(problem: Problem, resolution: float) -> Outcome:
    eps = float(jnp.finfo(problem.limits.lower.dtype).eps)
    scales = Scales.of(problem, noisy=max(NOISY, EXACT * resolution / eps))

    def running(state: _State) -> Array:
        return state.status == Status.RUNNING

    def step(state: _State) -> _State:
        return select(running(state), _step(problem, scales, state), state)

    end = packed_while_loop(running, step, _first_state(problem))
    blame = abs(end.d) * scales.deviation
    return Outcome(end.best.x, end.best.y, end.status, blame, scales.response)


def _first_state(problem: Problem) -> _State:
    iterate = before_the_start(problem)
    return _State(
        iterate,
        d=iterate.y,
        G=jnp.outer(iterate.y, iterate.y),
        damping=jnp.full_like(iterate.error, _FIRST_DAMPING),
        may_grow=jnp.array(True),
        best=_Best(iterate.x, iterate.y, iterate.error),
        idle=jnp.int32(0),
        steps=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
    )


def _step(problem: Problem, scales: Scales, state: _State) -> _State:
    old = state.iterate
    new, step = _advance(problem, scales, state)

    helped = new.error < _PROGRESS * state.best.error
    best = select(helped, _Best(new.x, new.y, new.error), state.best)
    idle = jnp.where(helped, 0, state.idle + 1)
    status = _status(problem, scales, state, new, best.error, idle)
    going = (status == Status.RUNNING) & (state.status == Status.RUNNING)

    # The old G will do if a few more steps like the last one would end the solve.
    forecast = new.error * (new.error / old.error) ** _REUSES
    will_do = (old.error < jnp.inf) & ((forecast <= EXACT) | (new.error <= scales.noisy))
    G = where_needed(going & ~will_do, lambda: problem.covariance(new.x), state.G)
    damping = jnp.where(step.overshot, 2 * state.damping, state.damping / _RELAXATION)
    new = _with_settled_rows(problem.limits, scales, new)
    d = _direction(problem.limits, scales, new, G, damping)
    failed = ~jnp.all(jnp.isfinite(d))
    return _State(
        new,
        d=jnp.where(going, jnp.where(failed, 0, d), state.d),  # A conflict keeps its proof.
        G=G,
        damping=jnp.where(failed, _RESCUE * damping, damping),
        may_grow=step.t <= 1,  # Long steps in a row zigzag. One of length 1 mends the harm.
        best=best,
        idle=idle,
        steps=state.steps + 1,
        status=status,
    )


def _status(
    problem: Problem, scales: Scales, state: _State, new: Iterate, error: Array, idle: Array
) -> Array:
    """After the step from `state` to `new`. `error` is the least so far."""
    exact = error <= max(EXACT, _NEGLIGIBLE / float(jnp.finfo(error.dtype).eps))
    tries = jnp.where(error <= _SETTLED, 1, _LAST_TRIES)
    at_noise = (error <= scales.noisy) & (idle >= tries)
    empty = is_empty(problem.limits)
    solved = (exact | at_noise) & ~empty
    slow = ~solved & ~(new.error < state.iterate.error / 2)
    conflict = empty | proves_conflict(problem, scales, new, state.d, asked=slow)
    exhausted = (idle >= _PATIENCE) | (state.steps >= _MAX_STEPS)
    return status_of(solved, conflict, jnp.isnan(new.error), exhausted)


def _advance(problem: Problem, scales: Scales, state: _State) -> tuple[Iterate, Step]:
    family, _, limits = problem
    old, d, stuck = state.iterate, state.d, state.idle > 0
    u = centred(family.domain, problem.push(d), problem.mobility(old.x))
    # Redundant rows that disagree a little give a slope too, which no long step may follow.
    noise = dot(abs(d), jnp.where(stuck, EXACT * old.rounding, scales.noisy * old.rounding))
    step = search(problem, old, d, u, noise, state.may_grow)

    u = step.t * u
    x = where_needed(stuck, lambda: to_first_order(family, old.x, u, step.x), step.x)
    y = old.y + step.t * d
    # The multiplier of an inequality must not pass 0 by a rounding error.
    at_zero = abs(y) <= EXACT * float(jnp.finfo(y.dtype).eps) * abs(old.y)
    y = jnp.where(at_zero & (limits.lower != limits.upper), 0, y)
    return evaluate(problem, scales, y, x, family.anchored_at(x, old.anchor, u), old), step


def _with_settled_rows(limits: Limits, scales: Scales, at: Iterate) -> Iterate:
    """To chase the rounding errors of large rows would keep a small one from its bound."""
    target = limits.target(at.y, at.values)
    settled = (at.error > scales.noisy) & (abs(at.values - target) < _SETTLED * at.rounding)
    return at._replace(values=jnp.where(settled, target, at.values))


def _direction(limits: Limits, scales: Scales, at: Iterate, G: Array, damping: Array) -> Array:
    miss = jnp.linalg.norm((at.values - limits.target(at.y, at.values)) / scales.deviation)
    regular = damped(G, damping * miss * scales.response)
    return direction(regular, at.y, at.values, limits, at.rounding)
