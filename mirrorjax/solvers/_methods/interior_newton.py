"""A primal–dual interior Newton method (Nocedal and Wright, Numerical Optimization, chapter 19).

Each bound has a slack s and a multiplier z. A step d aims at the point where every s·z is μ:

    (H + Σ z/s)·d = −(g − Σ μ/s),      dz = μ/s − z − z·ds/s

It is shortened until it lowers the barrier function f − μ Σ ln s. Then μ is cut. The iterates never
reach a bound, so near the end each step is preceded by a guess that does, the `_crossover`. Once
steps gain nothing, the method comes to rest and measures the rounding error of the value.

With rows c(x) = 0, f stands for the Lagrangian. The step also meets the linearized rows and finds
new multipliers, which stay fixed while it is shortened.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once, select
from mirrorjax._plumbing.fused import dot, ratio, reduce_together, scattered
from mirrorjax.solvers._certificate import Outcome, goal, model_bound
from mirrorjax.solvers._methods import (
    Findings,
    Method,
    Proposal,
    Proposed,
    feasibility,
    newton_system,
)
from mirrorjax.solvers._points import Point, tie
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._rows import Lagrangian

_INWARD = 1e-3, 0.5  # The least and the largest share of the way into the interior to begin at.
_UPHILL = 100  # How many gaps that may cost. The loss need not be reasonable all over the interior.
_TO_BOUNDARY = 0.995  # How much of the way to a bound a step may go.
_BACKTRACK = 3  # The factor by which a step that was turned down is cut,
_SHORTEST = 1e-9  # until it is this share of Newton's.
_CENTRING = 0.03, 0.5  # The share of the mean s·z to aim at, after a full step and a blocked one.
_FIRST_STRIDE = 0.7  # The first step aims as if the one before had been this long.
_LEAD = 0.003  # Σ s·z stays above this share of the decrement, or steps would jam at the boundary.
_RESOLVED = 1024  # Ulps of its bound, from which on a weight shows its slack well enough.
_PROGRESS = 0.7  # A step must cut the residual or Σ s·z to this share, or lower the value.
_NEGLIGIBLE = 0.01  # The share of a quantity that is not worth another step.
_ENDGAME = 1e3  # Crossovers begin with Σ s·z this many times above the goal, or below the gap.
_LAG = 10  # A crossover whose gap is this many times the iterate's has guessed wrong.
_PATIENCE = 3  # Steps in a row without progress, before it comes to rest.
_SAMPLES = 6  # Of the value's rounding error. Three all fall short of it once in a hundred solves.
_MOST_STEPS = 200  # In one turn.
_FARTHEST = 1e3  # Radii that a step may go where no bound stops it.


class _Barrier(NamedTuple):
    """Its arrays have a row for the lower bounds and, if there can be caps, one for the upper."""

    bounds: Array
    signs: Array  # How each row of slacks changes with the weights.
    present: Array  # Marks the bounds that leave room, and that a weight could reach.

    @classmethod
    def of(cls, problem: Problem) -> "_Barrier":
        domain, zero = problem.domain, jnp.zeros_like(problem.centre)
        rows = 2 if jax.tree.leaves(domain) else 1
        lower, upper = zero + domain.lower, zero + domain.upper
        present = [(lower < upper) & (lower > -jnp.inf), (lower < upper) & domain.capped]
        signs = jnp.array([[1], [-1]][:rows], zero.dtype)
        return cls(jnp.stack([lower, upper][:rows]), signs, jnp.stack(present[:rows]))

    def slack(self, w: Array) -> Array:
        return jnp.where(self.present, self.signs * (w[None] - self.bounds), 1)

    def summed(self, x: Array) -> Any:
        """Over the bounds of each weight."""
        return sum(jnp.where(self.present, x, 0))


class _Step(NamedTuple):
    """A Newton step from the iterate. Costs are in units of `_Memory.unit`."""

    slack: Array  # Kept apart from the weights, in which it could round to 0 beside a bound.
    dual: Array
    d: Array
    mean: Array  # Of s·z.
    mu: Array
    decrement: Array
    length: Array  # As a share of d.
    dual_length: Array
    y: Any  # The new multipliers of the rows, in the objective's own unit.


class _Memory(NamedTuple):
    step: _Step
    unit: Array
    bound: Array  # The least `model_bound` since a step last led to a better point.
    noise: Array
    least_residual: Array
    least_mean: Array
    steps: Array  # In this turn: −1 before it, and 0 on the way into the interior.
    idle: Array
    guessing: Array  # Whether the proposal is a crossover.
    hard: Array  # As in `newton_system.solve`.
    conflict: Any  # Multipliers that may prove the rows infeasible.


def _memory(problem: Problem) -> _Memory:
    rows, no = jnp.ones_like(_Barrier.of(problem).bounds), jnp.array(False)
    one = jnp.ones((), rows.dtype)
    y = problem.rows and jnp.zeros_like(problem.rows.unit)
    step = _Step(rows, rows, rows[0], one, one, one, one, one, y)
    return _Memory(step, one, one, one, one, one, jnp.int32(-1), jnp.int32(0), no, no, y)


def needs_curvature(found: Findings, memory: _Memory) -> Array:
    return found.trial.accepted & (memory.steps >= 0) & (memory.idle < _PATIENCE)


def _propose(problem: Problem, found: Findings, old: _Memory) -> Proposed:
    barrier, domain, best = _Barrier.of(problem), problem.domain, found.certificate.best
    moved = needs_curvature(found, old) & (found.steps_left(problem) > 0)
    m = select(old.steps < 0, _entering(problem, barrier, found, old), _turned_down(old))
    m = computed_once(select(moved, _moved_on(problem, barrier, found, old, moved), m))

    step, iterate = m.step, found.iterate
    (logs,) = reduce_together([barrier.summed(jnp.log1p(step.length * _growth(barrier, step)[0]))])
    allowance = m.unit * step.mu * logs + _blur(problem, iterate, step)
    allowance = jnp.where(m.steps > 0, allowance, _UPHILL * (best.gap + m.unit))
    guess, infeasible = _crossover(barrier, step, iterate.w), jnp.array(False)
    if problem.rows is not None:
        guess = feasibility.restored(problem, iterate, guess, m.guessing)
        unmet = moved & ~best.feasible
        infeasible = feasibility.proves_conflict(problem, iterate, m.conflict, unmet, m.idle > 0)
    w = jnp.where(m.guessing, guess, iterate.w + step.length * step.d)

    # At rest, it measures how the value changes when the weights do in their last place.
    resting, sampled = m.idle >= _PATIENCE, old.idle >= _PATIENCE
    noise = jnp.where(sampled, jnp.fmax(old.noise, abs(found.trial.value - best.value)), 0)
    nudge = 2 * problem.eps * scattered(w, m.idle) * jnp.where(domain.margin(best.w) > 0, best.w, 0)
    w = domain.rebalanced(jnp.where(resting, best.w + nudge, w))

    last = (m.idle >= _PATIENCE + _SAMPLES) | (m.steps > _MOST_STEPS)
    proposal = Proposal(w, jnp.where(m.guessing | resting, -jnp.inf, allowance), last, step.y)
    rested = last & resting
    bound = jnp.where(rested, m.bound, jnp.inf)
    outcome = Outcome(moved.astype(jnp.int32), bound, noise, rested, infeasible=infeasible)
    steps, idle = jnp.where(last, -1, m.steps), jnp.where(last, 0, m.idle)
    return Proposed(proposal, outcome, m._replace(noise=noise, steps=steps, idle=idle))


def _entering(problem: Problem, barrier: _Barrier, found: Findings, old: _Memory) -> _Memory:
    """The way from the best point into the interior, as far as its gap warrants."""
    best, reference, domain = found.certificate.best, found.certificate.reference, problem.domain
    unit = jnp.where(best.feasible, jnp.fmin(best.residual, reference), _spread(problem, found))
    d = domain.local(domain.interior(best.w) - best.w, best.w)
    # Near a minimum the distance to it goes as the root of the gap. Going past it does no harm.
    length = jnp.clip(_BACKTRACK * jnp.sqrt(ratio(best.gap, reference, 1)), *_INWARD)
    length = jnp.where(best.feasible, length, _INWARD[1])
    # Along redundant rows, old multipliers keep the size of the largest gradient that they met.
    y = best.rows and jnp.zeros_like(best.rows.y)
    return old._replace(
        step=old.step._replace(slack=barrier.slack(best.w), d=d, length=length, y=y),
        unit=jnp.where(unit > 0, unit, 1),
        bound=jnp.full_like(unit, jnp.inf),
        least_residual=jnp.full_like(unit, jnp.inf),
        least_mean=jnp.full_like(unit, jnp.inf),
        steps=jnp.zeros_like(old.steps),
        guessing=jnp.zeros_like(old.guessing),
    )


def _spread(problem: Problem, found: Findings) -> Array:
    """How much the objective varies over the domain. Meeting the rows may cost as much."""
    c = found.certificate
    w = c.best.w if problem.rows is None else problem.rows.weights(c.best.w)
    return jnp.fmax(c.reference, c.scale * jnp.sum(abs(w)))


def _blur(problem: Problem, point: Point, step: _Step) -> Array:
    """How far two values of the function that the step must lower can differ through rounding."""
    return tie(problem, point) + (0 if point.rows is None else 2 * point.rows.noise(step.y))


def _turned_down(m: _Memory) -> _Memory:
    """After a crossover comes the step itself, and after a step a shorter one."""
    length = jnp.where(m.guessing, m.step.length, m.step.length / _BACKTRACK)
    resting = (m.idle >= _PATIENCE) | ~(length > _SHORTEST)
    idle = jnp.where(resting, jnp.maximum(m.idle + 1, _PATIENCE), m.idle)
    step = m.step._replace(length=length)
    return m._replace(step=step, idle=idle, guessing=jnp.zeros_like(m.guessing))


def _moved_on(
    problem: Problem, barrier: _Barrier, found: Findings, old: _Memory, wanted: Array
) -> _Memory:
    """Finds the next step, from the point that was accepted."""
    point, best, unit = found.iterate, found.certificate.best, old.unit
    step, count = _aimed(problem, barrier, found, old)
    residual = point.gradient / unit - barrier.summed(barrier.signs * step.mu / step.slack)
    diagonal, free = barrier.summed(step.dual / step.slack), problem.movable
    radius, model, rows = problem.domain.radius(point.w), problem, None
    if problem.rows is not None:
        # The multipliers of the slacks' bounds have the right signs, so the Hessian stays convex.
        y = -unit * barrier.summed(barrier.signs * step.dual)[-len(problem.rows) :]
        model = problem._replace(objective=Lagrangian(problem.objective, problem.rows, y))
        rows = problem.rows.jacobian(point.w), point.rows.residual
        if problem.is_open:
            diagonal += jnp.where(best.feasible, 0, feasibility.tether(problem, point) / unit)
    flat = jnp.maximum(step.mu, problem.eps) / radius**2
    system = newton_system.System(diagonal, free, residual, unit, _NEGLIGIBLE * step.mu, flat, rows)
    (d, Hd, dy, conflict), hard = newton_system.solve(model, point.w, system, old.hard, wanted)

    g, missed = point.gradient, jnp.zeros_like(unit)
    if rows is not None:
        step = step._replace(y=point.rows.y + unit * dy)
        pull = dot(dy, rows[0])
        g, residual = g + unit * pull, residual + pull
        # The model bounds the optimum from below, whether or not the iterate meets the rows.
        above = jnp.maximum(best.value - point.value - dot(step.y, rows[1]), 0)
        missed = jnp.where(best.feasible, above + point.rows.noise(step.y) / 2, jnp.inf)
    bound = model_bound(problem.domain, point.w, g, d, Hd) + missed
    if problem.is_open:
        d /= jnp.maximum(jnp.max(abs(d) / (_FARTHEST * radius)), 1)

    step = step._replace(d=d)
    heading = barrier.summed(_heading(barrier, step).astype(d.dtype))
    growths = [jnp.minimum(x[0], x[-1]) for x in _growth(barrier, step)]
    slope, headed, *lows = reduce_together([jnp.where(free, residual * d, 0), heading], growths)
    length, dual_length = (_TO_BOUNDARY / jnp.maximum(-low, _TO_BOUNDARY) for low in lows)

    blur, total = _blur(problem, point, step), unit * count * step.mean
    better = point.residual < _PROGRESS * old.least_residual
    better |= -found.trial.rise > 4 * blur + _NEGLIGIBLE * unit * old.step.decrement
    # A degenerate optimum takes many more steps before a crossover is as good as the iterate.
    misplaced = best.residual > jnp.minimum(best.gap, _LAG * point.gap)
    worthwhile = total > blur * jnp.where(misplaced, problem.eps, _NEGLIGIBLE)
    progress = better | (worthwhile & (step.mean < _PROGRESS * old.least_mean))
    if problem.rows is not None:  # The gap says little of a point that misses the rows.
        progress = jnp.where(best.feasible, progress, old.step.length > _NEGLIGIBLE)

    target = jnp.maximum(goal(problem, found.certificate.reference).at(point.rounding), blur)
    close = unit * count * step.mu < jnp.maximum(_ENDGAME * target, best.gap / _ENDGAME)
    least = jnp.minimum(old.least_residual, point.residual), jnp.minimum(old.least_mean, step.mean)
    # A fall beyond the old bound refutes it, as can happen where the domain has no end.
    outdated = (better & point.feasible) | (-found.trial.rise > old.bound + 4 * blur)
    return old._replace(
        step=step._replace(decrement=-slope, length=length, dual_length=dual_length),
        bound=jnp.where(outdated, bound, jnp.fmin(old.bound, bound)),
        least_residual=jnp.where(best.feasible, least[0], jnp.inf),
        least_mean=jnp.where(best.feasible, least[1], jnp.inf),
        steps=old.steps + 1,
        idle=jnp.where(progress, 0, old.idle + 1),
        guessing=close & (headed > 0),
        hard=hard,
        conflict=conflict,
    )


def _aimed(problem: Problem, barrier: _Barrier, found: Findings, m: _Memory) -> tuple[_Step, Array]:
    """The step with its slacks and multipliers moved along, and a new μ; and how many they are."""
    point, old, first = found.iterate, m.step, m.steps == 0
    distance = barrier.slack(point.w)
    resolved = distance > _RESOLVED * problem.eps * abs(barrier.bounds)
    slack = jnp.where(resolved, distance, old.slack * (1 + old.length * _growth(barrier, old)[0]))
    dual = old.dual * (1 + old.dual_length * _growth(barrier, old)[1])

    # The first multipliers are as large as the gradient, and centred.
    reach = abs(point.w) + abs(old.d)
    if problem.has_box:  # A parameter that starts at 0 has its radius to go by.
        radius = problem.domain.radius(point.w)
        reach = jnp.where(radius < jnp.inf, radius, reach)
    room = jnp.minimum(problem.domain.margin(point.w), reach)
    products = jnp.where(first, abs(point.gradient) / m.unit * room, barrier.summed(slack * dual))
    total, count = reduce_together([products, barrier.summed(jnp.ones_like(slack))])
    if problem.rows is not None:  # Meeting them may cost a whole unit.
        total = jnp.where(first & ~found.certificate.best.feasible, jnp.maximum(total, 1), total)
    mean = ratio(total, count)

    stride = jnp.where(first, _FIRST_STRIDE, jnp.minimum(old.length, old.dual_length))
    unfinished = jnp.where(first, point.gap / m.unit, old.decrement) - tie(problem, point) / m.unit
    mu = jnp.clip((1 - stride) ** 2, *_CENTRING) * mean
    mu = jnp.maximum(mu, jnp.minimum(mean, ratio(_LEAD * unfinished, count)))
    mean, mu = computed_once((mean, mu))
    dual = jnp.where(first, mean / slack, dual)
    return old._replace(slack=slack, dual=dual, mean=mean, mu=mu), count


def _growth(barrier: _Barrier, step: _Step) -> tuple[Array, Array]:
    """ds / s and dz / z."""
    primal = jnp.where(barrier.present, ratio(barrier.signs * step.d[None], step.slack), 0)
    dual = jnp.where(barrier.present, ratio(step.mu, step.slack * step.dual) - 1 - primal, 0)
    return primal, dual


def _heading(barrier: _Barrier, step: _Step) -> Array:
    """Tapia's indicator: a slack bound for 0 halves, and falls faster than its multiplier."""
    primal, dual = _growth(barrier, step)
    return (primal < -1 / 2) & (primal < dual)


def _crossover(barrier: _Barrier, step: _Step, w: Array) -> Array:
    """The full step, with the weights that are heading for a bound exactly on it."""
    w += step.d
    for heading, bound in zip(_heading(barrier, step), barrier.bounds, strict=True):
        w = jnp.where(heading, bound, w)
    return w


interior_newton = Method(_propose, _memory, needs_bounds=False, searches=True)
