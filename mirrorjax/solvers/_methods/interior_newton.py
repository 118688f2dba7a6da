"""A primal–dual interior Newton method (Nocedal and Wright, Numerical Optimization, chapter 19).

Each row gets a slack variable s within its bounds, and r(w) = s is asked for. Each bound has a
distance t and a multiplier z. A step aims at the point where every t·z is μ:

    choose μ, by how well the last step went
    solve Newton's equations
    shorten the step until it lowers the barrier function  f + y·(r − s) − μ Σ ln t
    near the end, also try a crossover: the step with weights exactly on their bounds

It ends at the goal, or comes to rest once steps gain nothing. In a game, each player's equations
have that player's own gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once, where_needed
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._plumbing.stepping import program, repeat, when
from mirrorjax._sets import join
from mirrorjax.solvers import _verdict as verdict
from mirrorjax.solvers._methods import Report, factored, interior_step, iterative
from mirrorjax.solvers._methods.barrier import Barrier, Iterate
from mirrorjax.solvers._methods.interior_step import Step, Trial, line_search
from mirrorjax.solvers._methods.newton_system import Direction, Memory, System
from mirrorjax.solvers._noise import with_noise
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._points import Point, evaluate, nearer, tie
from mirrorjax.solvers._problem import Problem, for_any_loss
from mirrorjax.solvers._sizes import ALWAYS_FACTORED, LARGEST_FACTORED
from mirrorjax.solvers._verdict import SMALL_ERROR, Result

_INWARD = 1e-3, 0.5  # The least and the largest share of the way into the interior to begin at.
_OVERSHOOT = 3  # Times the distance to the optimum that it goes inward. Too far does no harm.
_UPHILL = 100  # How many gaps that may cost. The loss need not be reasonable all over the interior.
_SLACK_ROOM = 0.25  # How far inside its bounds a slack begins, in its row's unit or their width.
_CENTRING = 0.01, 0.5  # The share of the mean t·z to aim at, after a full step and a blocked one.
_FIRST_LENGTH = 0.7  # The first step aims as if the one before had been this long.
_LEAD = 0.003  # Σ t·z stays above this share of the decrement, or steps would jam at the boundary.
_ENDGAME = 1e3  # Crossovers begin with Σ t·z this many times above the goal, or below the gap.
_LAG = 10  # A crossover whose gap is this many times the iterate's has guessed wrong.
_PROGRESS = 0.7  # A step must cut the KKT error or Σ t·z to this share, or lower the value.
_NEGLIGIBLE = 0.01  # The share of a quantity that is not worth another step.
_PATIENCE = 3, 12  # Steps in a row without progress that end it, near rounding error and far off.
_LOOSE = 100  # Bounds that leave this many times the weights' size stand for none.
_MOST_STEPS = 500  # A convex problem takes far fewer. Another may never come to rest.
_ITERATIONS = 300  # Of conjugate gradients, for one step.
_STRIDE = 4  # Steps that an accelerator takes before it asks whether to go on.


class _Progress(NamedTuple):
    steps: Array
    idle: Array  # The last so many have gained nothing.
    least_error: Array  # Of the iterates' KKT errors,
    least_mean: Array  # and of their means of t·z.
    bound: Array  # The least `model_bound` since a step last led to a better point.
    slope_term: Array  # Of the last one.


class _State(NamedTuple):
    result: Result
    iterate: Iterate
    memory: Memory
    length: Array  # Of the last step,
    decrement: Array  # and its decrement.
    progress: _Progress
    resting: Array
    going: Array


def interior_newton(problem: Problem, result: Result, report: Report) -> Result:
    def advance(state: _State) -> _State:
        step, memory, crossover, promising = _newton_step(problem, state)
        trial = line_search(problem, state.iterate, step, state.going)
        guess = when(promising, lambda: evaluate(problem, crossover, step.y), trial.point)
        new = _moved(problem, state._replace(memory=memory), step, trial, guess)
        report(new.result, state.going)
        return new

    outside, inward, going = _way_inside(problem, result)
    inside = line_search(problem, outside, inward, going)
    end = repeat(advance, _begin(problem, result, outside, inward, inside), _STRIDE)
    return when(end.resting, lambda: _at_rest(problem, end.result, end.progress.bound), end.result)


@for_any_loss
def _way_inside(problem: Problem, result: Result) -> tuple[Iterate, Step, Array]:
    """The best point as an iterate, and a step as far into the interior as its gap warrants."""
    best = result.best
    scale = problem.scale
    # Meeting the rows may cost as much as the objective varies.
    variation = jnp.fmax(scale.reference, scale.slope * dot(abs(best.w), jnp.ones_like(best.w)))
    unit = jnp.where(best.feasible, jnp.fmin(best.kkt_error, scale.reference), variation)
    unit = jnp.where(unit > 0, unit, 1)
    # Near a minimum, the distance to it goes as the root of the gap.
    length = jnp.clip(_OVERSHOOT * jnp.sqrt(ratio(best.gap, scale.reference, 1)), *_INWARD)
    length = jnp.where(best.feasible, length, _INWARD[1])

    d = problem.domain.local(problem.domain.interior(best.w) - best.w, best.w)
    zero = jnp.zeros_like(unit)
    y = jnp.zeros_like(best.y)
    direction = Direction(join([d, y]), y, 0 * d, y + jnp.nan, zero, zero)
    step = Step(direction, zero, zero, length, zero, _UPHILL * (best.gap + unit), y)
    nothing = jnp.zeros_like(Barrier.of(problem).bounds)
    return Iterate(best, y, nothing, nothing, y, unit), step, verdict.can_go_on(problem, result)


@for_any_loss
def _begin(
    problem: Problem, result: Result, outside: Iterate, inward: Step, trial: Trial
) -> _State:
    """The first multipliers are as large as the gradient, with every t·z the same."""
    barrier = Barrier.of(problem)
    rows = problem.rows
    point = trial.point
    room = _SLACK_ROOM * jnp.minimum(rows.upper - rows.lower, 1)
    s = jnp.clip(point.rows, rows.lower + room, rows.upper - room)
    t = barrier.distances(join([outside.point.w, s]))
    t += jnp.where(barrier.present, trial.length * barrier.signs * inward.direction.d[None], 0)

    reach = jnp.minimum(problem.domain.margin(point.w), problem.size(point.w))
    _, count = barrier.complementarity(outside)
    mean = ratio(dot(abs(point.gradient), reach) / outside.unit, count)
    # Any one bound may cost a whole unit once the rows are met. A multiplier that begins too small
    # takes many short steps to grow.
    mean = jnp.where(jnp.all(s == point.rows), mean, jnp.maximum(mean, 1))

    inf = jnp.full_like(mean, jnp.inf)
    going = verdict.can_go_on(problem, result)
    return _State(
        result=result,
        iterate=outside._replace(point=point, s=s, t=t, z=mean / t),
        memory=Memory.of(problem),
        length=jnp.full_like(mean, _FIRST_LENGTH),
        decrement=point.gap / outside.unit,
        progress=_Progress(jnp.int32(0), jnp.int32(0), inf, inf, inf, inf),
        resting=going & (trial.length == 0),
        going=going & (trial.length > 0),
    )


def _newton_step(problem: Problem, state: _State) -> tuple[Step, Memory, Array, Array]:
    """The step, its crossover, and whether that is worth evaluating."""
    n = len(problem.centre)
    m = len(problem.rows)
    # Conjugate gradients need a symmetric system, and pay only if they spare forming the Hessian.
    at_hand = type(problem.objective) is DenseQuadratic
    worth_factoring = n <= ALWAYS_FACTORED or m > 0 or problem.is_game or at_hand
    if n + m > LARGEST_FACTORED or not worth_factoring:
        return _step_with_loss(problem, state, None)
    H = factored.hessian(problem.objective, state.iterate.point.w)
    return _step_without_loss(problem, state, H)


def _step(problem: Problem, state: _State, H: Array | None) -> tuple[Step, Memory, Array, Array]:
    at = state.iterate
    best = state.result.best
    total, count = Barrier.of(problem).complementarity(at)
    mean = ratio(total, count)
    unfinished = state.decrement - tie(problem, at.point) / at.unit
    mu = jnp.clip((1 - state.length) ** 2, *_CENTRING) * mean
    mu = computed_once(jnp.maximum(mu, jnp.minimum(mean, ratio(_LEAD * unfinished, count))))

    system = interior_step.linearized(problem, at, mu, best.feasible)
    if H is None:
        direction, memory = _iterated(problem, system, state.memory, state.going)
    else:
        direction, memory = factored.solve(problem, system, state.memory, H)
    step = interior_step.within_bounds(problem, at, system, direction)

    crossover, differs = interior_step.crossover(problem, at, step)
    goal = jnp.maximum(verdict.goal(problem, state.result._replace(best=at.point)), step.allowance)
    endgame = at.unit * mu * count < jnp.maximum(_ENDGAME * goal, best.gap / _ENDGAME)
    return step, memory, crossover, differs & endgame


def _iterated(
    problem: Problem, system: System, memory: Memory, wanted: Array
) -> tuple[Direction, Memory]:
    """Once conjugate gradients prove slow it factors, or if it cannot, changes their scaling."""
    size = len(system.gradient)
    if size > LARGEST_FACTORED:
        jacobi = memory.hard ^ bool(len(problem.rows))
        limit = jnp.where(wanted, _ITERATIONS, 0)
        direction, slow = iterative.solve(problem, system, jacobi, limit)
        return direction, memory._replace(hard=memory.hard ^ slow)

    limit = jnp.where(wanted & ~memory.hard, min(size // 2, _ITERATIONS), 0)
    direction, slow = iterative.solve(problem, system, jnp.array(False), limit)
    memory = memory._replace(hard=memory.hard | slow)

    def by_factoring() -> tuple[Direction, Memory]:
        H = factored.hessian(problem.objective, system.w)
        return factored.solve(problem, system, memory, H)

    return where_needed(wanted & memory.hard, by_factoring, (direction, memory))


_step_with_loss = program(_step)
_step_without_loss = for_any_loss(_step)


@for_any_loss
def _moved(problem: Problem, old: _State, step: Step, trial: Trial, guess: Point) -> _State:
    result = verdict.updated(problem, old.result, nearer(guess, trial.point), 1)
    result = result._replace(nonconvex=result.nonconvex | trial.nonconvex)
    best = result.best
    if len(problem.rows):  # Rows that conflict drive their multipliers to infinity, along a proof.
        d, y, *_ = step.direction
        curvature = step.direction.rows_curvature
        proved = verdict.proves_conflict(problem, old.iterate.point, y, d[: len(best.w)], curvature)
        result = result._replace(infeasible=proved & ~best.feasible & ~result.nonconvex)

    iterate = interior_step.next_iterate(problem, old.iterate, step, trial)
    progress = _progress(problem, old, best, iterate, step, trial)
    at_noise = best.feasible & (best.gap <= SMALL_ERROR * step.allowance)
    stuck = (progress.idle >= jnp.where(at_noise, *_PATIENCE)) | (trial.length == 0)
    stuck |= progress.steps >= _MOST_STEPS
    done = verdict.meets_goal(problem, result) & (not verdict.needs_curvature(problem))
    new = old._replace(
        result=result,
        iterate=iterate,
        length=jnp.minimum(trial.length, step.dual_length),
        decrement=step.decrement,
        progress=progress,
        resting=jnp.where(done, problem.is_game, stuck),  # At rest, a game is tested for convexity.
        going=verdict.can_go_on(problem, result) & ~done & ~stuck,
    )
    return computed_once(new)


def _progress(
    problem: Problem, state: _State, best: Point, iterate: Iterate, step: Step, trial: Trial
) -> _Progress:
    old = state.progress
    point = iterate.point
    fall = -trial.rise - 4 * step.allowance - problem.eps * step.direction.terms
    better = fall > _NEGLIGIBLE * iterate.unit * trial.length * step.decrement
    better |= point.kkt_error < _PROGRESS * old.least_error

    total, count = Barrier.of(problem).complementarity(iterate)
    mean = ratio(total, count)
    # A degenerate optimum takes many more steps before a crossover is as good as the iterate.
    misplaced = best.kkt_error > jnp.minimum(best.gap, _LAG * point.gap)
    least_total = step.allowance * jnp.where(misplaced, problem.eps, _NEGLIGIBLE)
    closer = (iterate.unit * total > least_total) & (mean < _PROGRESS * old.least_mean)

    far = point.violation > SMALL_ERROR  # The gap says little of a point that misses the rows.
    moving = (trial.length > _NEGLIGIBLE) | (best.feasible & better)
    gained = jnp.where(far, moving, better | closer)

    bound, slope_term = _model_bound(problem, best, state.iterate.point, step)
    # Far bounds magnify a slope as small as rounding error, which can cancel in one step by luck.
    loose = problem.mass(best.w) > _LOOSE * jnp.sum(problem.size(best.w))
    bound += jnp.where(loose, jnp.maximum(slope_term, old.slope_term), slope_term)
    # A fall beyond the old bound refutes it, as can happen where the domain has no end.
    refuted = (better & point.feasible) | (fall > old.bound)
    return _Progress(
        steps=old.steps + 1,
        idle=jnp.where(gained, 0, old.idle + 1),
        least_error=jnp.where(far, jnp.inf, jnp.minimum(old.least_error, point.kkt_error)),
        least_mean=jnp.where(far, jnp.inf, jnp.minimum(old.least_mean, mean)),
        bound=jnp.where(refuted, bound, jnp.fmin(old.bound, bound)),
        slope_term=slope_term,
    )


def _model_bound(problem: Problem, best: Point, point: Point, step: Step) -> tuple[Array, Array]:
    """On best.value − optimum, in two terms. The point need not be feasible to give one."""
    if problem.is_game:
        return best.gap, jnp.zeros_like(best.gap)
    rows = problem.rows
    y = rows.signed(step.y)
    g = point.gradient + y @ rows.jacobian(point.w)
    d = step.direction.d[: len(g)]
    bound, slope_term = verdict.model_bound(problem.domain, point.w, g, d, step.direction.Hd)
    if len(rows):
        lagrangian = point.value + dot(y, point.rows - rows.bound(y))
        rounding = jnp.linalg.norm(y * point.row_rounding) / 2
        bound += jnp.maximum(best.value - lagrangian, 0) + rounding
    return jnp.where(best.feasible, bound, jnp.inf), slope_term


@program
def _at_rest(problem: Problem, result: Result, bound: Array) -> Result:
    result = with_noise(problem, result)
    return result._replace(certified=verdict.certifies(problem, result, bound))
