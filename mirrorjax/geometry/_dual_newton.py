"""Solves a `Calibration` by Newton's method on its multipliers.

G is singular for redundant rows and for few free weights, so the steps are damped as Levenberg and
Marquardt's are.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, select, where_needed
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._sets import Limits, largest_fall
from mirrorjax.geometry._calibration import Calibration, as_solution
from mirrorjax.geometry._dual_step import damped, dual_step, solve_active

_EXACT = 2  # Rounding errors in a row's value, at which it holds.
_NOISY = 64  # So many are enough once steps no longer help.
_FIRST_DAMPING = 0.03  # For each deviation that the rows miss by. It bounds the first step.
_RELAXATION = 4  # By which the damping changes after a step. Rejections in a row compound it.
_JAMMED = 32 * _RELAXATION  # The sixth rejection in a row. Near the answer it shows rounding error.
_CONTRACTION = 100  # A step that cuts the miss by this factor shows G to be good for another.
_MAX_STEPS = 300  # A solution on the boundary, where y is infinite, gains one bit a step.


class Verdict(enum.IntEnum):
    RUNNING = -1
    SOLVED = 0
    CONFLICT = 1  # Proved, by the multipliers that come with it.
    UNSOLVED = 2
    INVALID = 3
    NONLINEAR = 4


class Result(NamedTuple):
    weights: Array
    verdict: Array
    blame: Array  # How much each row counts in a conflict.


def calibrate(problem: Calibration, eps: float) -> Result:
    """`eps` is the precision of the data, to which redundant rows need only agree."""
    offset = problem.rows.offset(problem.setup.domain)
    problem = problem._replace(limits=Limits(*(bound - offset for bound in problem.limits)))
    fixed, offset = jax.lax.stop_gradient((problem, offset))
    units = _Units.of(fixed, offset, eps)
    end = packed_while_loop(
        lambda state: state.verdict == Verdict.RUNNING,
        lambda state: select(state.verdict == Verdict.RUNNING, _step(fixed, units, state), state),
        _first_state(fixed),
    )
    rough = (end.verdict == Verdict.SOLVED) & (end.error > _EXACT)
    w, error = where_needed(rough, lambda: _polished(fixed, units, end), (end.w, end.error))
    verdict = jnp.where(rough & (error > units.noisy), jnp.int32(Verdict.UNSOLVED), end.verdict)
    verdict = jnp.where(fixed.rows.is_linear(w), verdict, jnp.int32(Verdict.NONLINEAR))
    w, _ = as_solution(problem, w, end.y, units.response)
    factor = jnp.where(verdict == Verdict.SOLVED, 1, jnp.nan).astype(w.dtype)  # Derivatives too.
    return Result(w * factor, verdict, abs(end.trial - end.y) * units.deviation)


class _Units(NamedTuple):
    """The scale of each row."""

    size: Array  # Of its entries.
    offset: Array
    deviation: Array  # Of its value, between typical points of the domain.
    response: Array  # G's diagonal at such a point.
    noisy: float

    @classmethod
    def of(cls, problem: Calibration, offset: Array, eps: float) -> "_Units":
        domain, own = problem.setup.domain, float(jnp.finfo(offset.dtype).eps)
        size, variance = problem.rows.moments(domain)
        # A row that is constant to rounding is redundant, or cannot be met.
        variance = jnp.where(size > 0, jnp.maximum(variance, own * size**2), 1)
        inner = domain.interior(problem.base)
        mass = jnp.sum(abs(inner - domain.origin))
        response = variance * jnp.sum(problem.setup.mobility(inner))
        deviation = jnp.sqrt(variance) * jnp.where(mass > 0, mass, 1)
        return cls(size, offset, deviation, response, max(_NOISY, _EXACT * eps / own))

    def rounding(self, w: Array, values: Array) -> Array:
        size = self.size * jnp.sum(abs(w)) + abs(values + self.offset)
        return float(jnp.finfo(w.dtype).eps) * size


class _State(NamedTuple):
    y: Array
    w: Array
    values: Array
    G: Array
    stale: Array  # Whether G is from an earlier point.
    error: Array  # The most that a row misses by, in rounding errors.
    trial: Array  # The multipliers to try next.
    least_miss: Array  # Of all points so far, in deviations.
    damping: Array
    growth: Array  # Of the damping, if the trial is rejected.
    steps: Array
    verdict: Array


def _first_state(problem: Calibration) -> _State:
    y = jnp.zeros_like(problem.limits.lower)
    inf, damping, growth = (jnp.asarray(x, y.dtype) for x in (jnp.inf, _FIRST_DAMPING, _RELAXATION))
    G, running = jnp.zeros((len(y), len(y)), y.dtype), jnp.int32(Verdict.RUNNING)
    no, steps = jnp.array(False), jnp.int32(0)
    return _State(y, problem.base, y, G, no, inf, y, inf, damping, growth, steps, running)


def _step(problem: Calibration, units: _Units, old: _State) -> _State:
    """Evaluates the trial, accepts or rejects it, and finds the next."""
    limits, first, y = problem.limits, old.steps == 0, old.trial
    w = problem.weights(y, old.w)
    values = problem.rows.values(w)
    error, miss = _residuals(limits, units, y, w, values)

    # The dual function has risen if it still rises here. Near the answer the residual tells.
    rising = _slope(limits, old.y, y, values) >= 0
    halved = miss < old.least_miss / 2
    at_noise = old.error <= units.noisy
    accepted = first | jnp.where(at_noise, error < old.error, (rising | halved) & (miss < jnp.inf))
    y, w, values, error = select(accepted, (y, w, values, error), (*old[:3], old.error))

    solved = (error <= _EXACT) | (at_noise & ~(error < 0.75 * old.error))
    eps = float(jnp.finfo(w.dtype).eps)
    solved |= ~accepted & (old.growth >= _JAMMED) & (error * eps**0.5 < 1)
    rounding = units.rounding(w, values)
    conflict = where_needed(
        ~solved & ~halved & ~first,
        lambda: _proves_conflict(problem, units, old.trial - old.y, w, values),
        jnp.array(False),
    )
    by_precedence = {
        Verdict.CONFLICT: conflict | jnp.any(_is_empty(limits)),
        Verdict.INVALID: jnp.isnan(error),
        Verdict.SOLVED: solved,
        Verdict.UNSOLVED: old.steps >= _MAX_STEPS,
    }
    verdict = jnp.int32(Verdict.RUNNING)
    for reason, holds in reversed(by_precedence.items()):
        verdict = jnp.where(holds, jnp.int32(reason), verdict)
    going = (verdict == Verdict.RUNNING) & (old.verdict == Verdict.RUNNING)

    contracted = accepted & (miss < old.least_miss / _CONTRACTION)
    stale = ~first & (contracted | (error <= units.noisy))
    outdated = (accepted | old.stale) & ~stale
    G = where_needed(going & outdated, lambda: problem.covariance(w), old.G)
    damping = jnp.where(accepted, old.damping / _RELAXATION, old.damping * old.growth)
    growth = jnp.where(accepted, _RELAXATION, 2 * old.growth)
    _, miss = _residuals(limits, units, y, w, values)
    trial = dual_step(damped(G, damping * miss * units.response), y, values, limits, rounding)

    # In a conflict, the step that proved it is kept.
    y, trial = select(going, (y, trial), (jnp.where(conflict, old.y, y), old.trial))
    least_miss = jnp.fmin(old.least_miss, miss)
    return _State(
        y, w, values, G, stale, error, trial, least_miss, damping, growth, old.steps + 1, verdict
    )


def _polished(problem: Calibration, units: _Units, end: _State) -> tuple[Array, Array]:
    """The weights and their error after a linear step, if that helps.

    Large multipliers cannot change by less than their last place, but the weights can.
    """
    domain, mobility = problem.setup.domain, problem.mobility(end.w)
    residual = end.values - problem.limits.target(end.y, end.values)
    G = damped(end.G, float(jnp.finfo(end.w.dtype).eps) ** 2 * units.response)
    u = problem.rows.transposed(solve_active(G, problem.sides(end.y) != 0, residual))
    u -= ratio(domain.sum(mobility * u), domain.sum(mobility))
    w = domain.rebalanced(end.w - mobility * u)
    error, _ = _residuals(problem.limits, units, end.y, w, problem.rows.values(w))
    return select(error < end.error, (w, error), (end.w, end.error))


def _residuals(
    limits: Limits, units: _Units, y: Array, w: Array, values: Array
) -> tuple[Array, Array]:
    """How far the rows miss: the worst in rounding errors, and all together in deviations."""
    residual = abs(values - limits.target(y, values))
    error = jnp.max(jnp.where(residual == 0, 0, residual / units.rounding(w, values)))
    return error, jnp.linalg.norm(residual / units.deviation)


def _is_empty(limits: Limits) -> Array:
    return (limits.lower > limits.upper) | (limits.lower == jnp.inf) | (limits.upper == -jnp.inf)


def _slope(limits: Limits, start: Array, end: Array, values: Array) -> Array:
    """The dual function's slope at the end of a step, with the bounds' term taken as a chord."""
    before, after = limits.target(start, values), limits.target(end, values)
    return jnp.sum(end * (values - after) - start * (values - before))


def _proves_conflict(
    problem: Calibration, units: _Units, y: Array, w: Array, values: Array
) -> Array:
    """Farkas's lemma: nothing is feasible if y·(r(v) − b) is positive for every v in the domain."""
    setup, domain, limits = problem.setup, problem.setup.domain, problem.limits
    y = jnp.where(jnp.isfinite(limits.target(y, values)), y, 0)
    cost = problem.rows.transposed(y)
    # A weight that the link holds at 0 is of no help.
    dead = (setup.height(problem.base) == 0) & jnp.logical_not(setup.f.finite_at_zero(w.dtype))
    cost = jnp.where(dead & setup.linked, jnp.max(cost), cost)
    noise = _NOISY * float(jnp.finfo(w.dtype).eps) * dot(abs(y), units.size)
    least = dot(y, values - limits.target(y, values)) - largest_fall(domain, w, cost, noise)
    return least > units.noisy * dot(abs(y), units.rounding(w, values))
