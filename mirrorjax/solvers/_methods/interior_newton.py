"""A primal–dual interior Newton method (Nocedal and Wright, Numerical Optimization, chapter 19).

Each row gets a slack variable s within its bounds, and r(w) = s is asked for. Each bound on
x = (w, s) has a distance t and a multiplier z. A step aims at the point where every t·z is μ:

    aim          choose μ, from how well the last step went
    solve        Newton's equations, in `newton_system`
    search       shorten the step until it lowers the barrier function  f + y·(r − s) − μ Σ ln t
    cross over   near the end, try the point with each weight that heads for a bound exactly on it

It ends at the goal, or once steps gain nothing. In a game, each player has its own gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import computed_once, select
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.stepping import program, repeat, when
from mirrorjax.geometry.internal import join
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers import _verdict as verdict
from mirrorjax.solvers._convexity import rows_bend_along_step
from mirrorjax.solvers._methods import Report, newton_system
from mirrorjax.solvers._methods.barrier import Barrier
from mirrorjax.solvers._methods.newton_system import Direction, System
from mirrorjax.solvers._noise import with_noise
from mirrorjax.solvers._points import ULPS, Point, evaluate, nearer, secant, tie
from mirrorjax.solvers._problem import Problem, for_any_loss
from mirrorjax.solvers._verdict import Result

_INWARD = 1e-3, 0.5  # The least and the largest share of the way into the interior to begin at.
_UPHILL = 100  # How many gaps that may cost. The loss need not be reasonable all over the interior.
_SLACK_ROOM = 0.25  # How far inside its bounds a slack begins, in its row's unit or their width.
_TO_BOUNDARY = 0.995  # How much of the way to a bound a step may go.
_BACKTRACK = 3  # The factor by which a step that was turned down is cut,
_SHORTEST = 1e-9  # until it is this share of Newton's.
_CENTRING = 0.03, 0.5  # The share of the mean t·z to aim at, after a full step and a blocked one.
_FIRST_LENGTH = 0.7  # The first step aims as if the one before had been this long.
_LEAD = 0.003  # Σ t·z stays above this share of the decrement, or steps would jam at the boundary.
_RESOLVED = 1024  # Ulps of its bound, from which on a variable shows its distance well enough.
_PROGRESS = 0.7  # A step must cut the KKT error or Σ t·z to this share, or lower the value.
_NEGLIGIBLE = 0.01  # The share of a quantity that is not worth another step.
_ENDGAME = 1e3  # Crossovers begin with Σ t·z this many times above the goal, or below the gap.
_LAG = 10  # A crossover whose gap is this many times the iterate's has guessed wrong.
_PATIENCE = 3, 12  # Steps in a row without progress that end it, with and without a feasible point.
_MOST_STEPS = 500  # A convex problem takes far fewer. Another may never come to rest.
_FARTHEST = 100  # Radii, for each weight, that a step may go where no bound stops it.
_STRIDE = 4  # Steps that an accelerator takes before it asks whether to go on.


class _Iterate(NamedTuple):
    """Its multipliers, and all costs below, are in a unit that keeps their squares in range."""

    point: Point
    s: Array
    y: Array
    distance: Array  # Kept apart from x, in which it could round to 0 beside a bound.
    z: Array
    unit: Array


class _Step(NamedTuple):
    direction: Direction
    mu: Array
    decrement: Array  # How fast the barrier function falls along it.
    length: Array  # The longest that stays inside the bounds.
    dual_length: Array
    allowance: Array  # How far the barrier function may rise, in the objective's own unit.
    y: Array  # The new multipliers, in that unit.
    crossover: Array  # The weights after the full step, with exact bounds.
    close: Array  # Whether those are worth evaluating.


class _Trial(NamedTuple):
    point: Point
    length: Array
    rise: Array
    nonconvex: Array
    going: Array


class _State(NamedTuple):
    result: Result
    iterate: _Iterate
    memory: newton_system.Memory
    length: Array  # Of the last step.
    decrement: Array
    bound: Array  # The least `model_bound` since a step last led to a better point.
    least_error: Array
    least_mean: Array
    steps: Array
    idle: Array
    resting: Array
    going: Array


def interior_newton(problem: Problem, result: Result, report: Report) -> Result:
    def step(state: _State) -> _State:
        step, memory = _newton_step(problem, state)
        trial = _search(problem, state.iterate, step, state.going)
        guess = step.crossover, step.y
        crossed = when(step.close, lambda: evaluate(problem, *guess), trial.point)
        new = _moved(problem, state._replace(memory=memory), step, trial, crossed)
        report(new.result, state.going)
        return new

    outside, inward, going = _way_inside(problem, result)
    inside = _search(problem, outside, inward, going)
    end = repeat(step, _begin(problem, result, outside, inward, inside), _STRIDE)
    return when(end.resting, lambda: _at_rest(problem, end.result, end.bound), end.result)


@program
def _at_rest(problem: Problem, result: Result, bound: Array) -> Result:
    result = with_noise(problem, result)
    return result._replace(certified=verdict.certifies(problem, result, bound))


@for_any_loss
def _way_inside(problem: Problem, result: Result) -> tuple[_Iterate, _Step, Array]:
    """The best point as an iterate, and a step as far into the interior as its gap warrants."""
    best = result.best
    scale = problem.scale
    # Meeting the rows may cost as much as the objective varies.
    variation = jnp.fmax(scale.reference, scale.slope * jnp.sum(abs(best.w)))
    unit = jnp.where(best.feasible, jnp.fmin(best.kkt_error, scale.reference), variation)
    unit = jnp.where(unit > 0, unit, 1)
    # Near a minimum the distance to it goes as the root of the gap. Going past it does no harm.
    length = jnp.clip(_BACKTRACK * jnp.sqrt(ratio(best.gap, scale.reference, 1)), *_INWARD)
    length = jnp.where(best.feasible, length, _INWARD[1])

    d = problem.domain.local(problem.domain.interior(best.w) - best.w, best.w)
    y = jnp.zeros_like(best.y)
    ones = jnp.ones_like(Barrier.of(problem).bounds)
    direction = Direction(join([d, y]), 0 * d, 0 * d, y, y + jnp.nan)
    zero = 0 * unit
    step = _Step(
        direction,
        zero,
        zero,
        length,
        zero,
        _UPHILL * (best.gap + unit),
        y,
        best.w,
        jnp.array(False),
    )
    return _Iterate(best, y, y, 0 * ones, ones, unit), step, verdict.can_go_on(problem, result)


@for_any_loss
def _begin(problem: Problem, result: Result, old: _Iterate, step: _Step, trial: _Trial) -> _State:
    """The first multipliers are as large as the gradient, and centred."""
    barrier = Barrier.of(problem)
    rows = problem.rows
    point = trial.point
    inside = _SLACK_ROOM * jnp.minimum(rows.upper - rows.lower, 1)
    s = jnp.clip(point.rows, rows.lower + inside, rows.upper - inside)
    # The step's own share is exact, where a weight may be too near its bound to show it.
    distance = barrier.distance(join([old.point.w, s]))
    distance += jnp.where(barrier.present, trial.length * barrier.signs * step.direction.d[None], 0)

    room = jnp.minimum(problem.domain.margin(point.w), problem.size(point.w))
    total = dot(abs(point.gradient), room) / old.unit
    mean = ratio(total, jnp.sum(barrier.present, dtype=total.dtype))
    # Any one bound may cost a whole unit once the rows are met. A multiplier that begins too small
    # takes many short steps to grow.
    z = jnp.where(jnp.all(s == point.rows), mean, jnp.maximum(mean, 1)) / distance

    inf = jnp.full_like(total, jnp.inf)
    return _State(
        result=result,
        iterate=old._replace(point=point, s=s, distance=distance, z=z),
        memory=newton_system.Memory.of(problem),
        length=jnp.full_like(total, _FIRST_LENGTH),
        decrement=point.gap / old.unit,
        bound=inf,
        least_error=inf,
        least_mean=inf,
        steps=jnp.int32(0),
        idle=jnp.int32(0),
        resting=verdict.can_go_on(problem, result) & (trial.length == 0),
        going=verdict.can_go_on(problem, result) & (trial.length > 0),
    )


def _complementarity(barrier: Barrier, iterate: _Iterate) -> list[Array]:
    """Σ t·z, and the number of its terms."""
    terms = iterate.distance * iterate.z, jnp.ones_like(iterate.z)
    return reduce_together([barrier.summed(x) for x in terms])


def _newton_step(problem: Problem, state: _State) -> tuple[_Step, newton_system.Memory]:
    """Where the Hessian is always formed, that is all that is needed of the loss."""
    if not newton_system.is_factored(problem):
        return _step_with_loss(problem, state, None)
    H = newton_system.hessian(problem.objective, state.iterate.point.w)
    return _step_without_loss(problem, state, H)


def _step_from(
    problem: Problem, state: _State, H: Array | None
) -> tuple[_Step, newton_system.Memory]:
    system = _aim(problem, state)
    direction, memory = newton_system.solve(problem, system, state.memory, H, state.going)
    return _within_bounds(problem, state, system, direction), memory


_step_with_loss = program(_step_from)
_step_without_loss = for_any_loss(_step_from)


def _aim(problem: Problem, state: _State) -> System:
    barrier = Barrier.of(problem)
    point, s, y, distance, z, unit = state.iterate
    total, count = _complementarity(barrier, state.iterate)
    mean = ratio(total, count)
    unfinished = state.decrement - tie(problem, point) / unit
    mu = jnp.clip((1 - state.length) ** 2, *_CENTRING) * mean
    mu = computed_once(jnp.maximum(mu, jnp.minimum(mean, ratio(_LEAD * unfinished, count))))

    # The multipliers of the slacks' bounds have the signs that keep the Hessian convex.
    convex_y = -barrier.summed(barrier.signs * z)[len(point.w) :]
    return System(
        w=point.w,
        gradient=join([point.gradient / unit, 0 * y])
        - barrier.summed(barrier.signs * mu / distance),
        diagonal=barrier.summed(z / distance) + join([_damping(problem, state), 0 * y]),
        free=barrier.free,
        miss=point.rows - s,
        y=y,
        convex_y=convex_y,
        unit=unit,
        mu=mu,
    )


def _damping(problem: Problem, state: _State) -> Array:
    """A curvature that limits steps where no bound does, as in Levenberg and Marquardt's method.

    Until the rows are met, the objective must not lead so far that rounding would hide their miss.
    """
    point = state.iterate.point
    radius = problem.domain.radius(point.w)
    slope = point.gap / (len(radius) * _FARTHEST * radius)
    slope = jnp.where(state.result.best.feasible, slope, jnp.max(abs(point.gradient)))
    return slope / state.iterate.unit / radius


def _within_bounds(problem: Problem, state: _State, system: System, direction: Direction) -> _Step:
    at = state.iterate
    barrier = Barrier.of(problem)
    d = direction.d
    n = len(at.point.w)
    growths = barrier.growths(at.distance, at.z, d, system.mu)
    lows = reduce_together(minima=[jnp.minimum(x[0], x[-1]) for x in growths])
    length, dual_length = (_TO_BOUNDARY / jnp.maximum(-low, _TO_BOUNDARY) for low in lows)

    slope = dot(jnp.where(system.free, system.gradient, 0), d) + dot(
        direction.y, direction.Jd - d[n:]
    )
    # The rounding errors of the rows add up as a random walk does.
    row_noise = at.unit * jnp.linalg.norm(direction.y * at.point.row_rounding)
    allowance = tie(problem, at.point) + 2 * row_noise
    if problem.is_game:  # Its terms cancel, and are at most about as large as those at the centre.
        allowance += ULPS * problem.eps * problem.scale.spread

    # Tapia's indicator: a distance that is bound for 0 halves, and falls faster than its multiplier.
    primal, dual = growths
    heading = (primal < -1 / 2) & (primal < dual)
    crossover = problem.domain.rebalanced(
        barrier.snapped(join([at.point.w, at.s]) + d, heading)[:n]
    )
    headed, count = reduce_together(
        [barrier.summed(x.astype(d.dtype)) for x in (heading, barrier.present)]
    )
    target = jnp.maximum(verdict.goal(problem, state.result._replace(best=at.point)), allowance)
    endgame = jnp.maximum(_ENDGAME * target, state.result.best.gap / _ENDGAME)
    close = (headed > 0) & (at.unit * system.mu * count < endgame)
    y = at.unit * direction.y
    step = _Step(direction, system.mu, -slope, length, dual_length, allowance, y, crossover, close)
    return computed_once(step)


def _search(problem: Problem, at: _Iterate, step: _Step, wanted: Array) -> _Trial:
    """Backtracking. If no length will do, it ends at the iterate with a length of 0."""

    def attempt(trial: _Trial) -> _Trial:
        point = evaluate(
            problem, _along(problem, at.point.w, step.direction.d, trial.length), step.y
        )
        return _tested(problem, at, step, trial.length, point)

    first = _Trial(at.point, step.length, step.length, wanted, wanted)
    return attempt(first) if problem.is_qp else repeat(attempt, first)


@for_any_loss
def _along(problem: Problem, w: Array, d: Array, length: Array) -> Array:
    return problem.domain.rebalanced(w + length * d[: len(w)])


@for_any_loss
def _tested(problem: Problem, at: _Iterate, step: _Step, length: Array, point: Point) -> _Trial:
    barrier = Barrier.of(problem)
    old = at.point
    d, Hd, _, y, Jd = step.direction
    line = secant(problem, old, point)
    if problem.is_game:  # It has no function that falls, so Newton's model must be about right.
        error = point.gradient - old.gradient - length * Hd
        rise = verdict.model_bound(problem.domain, point.w, error, 0 * Hd, 0 * Hd) - old.gap / 2
    else:
        growth, _ = barrier.growths(at.distance, at.z, d, step.mu)
        (logs,) = reduce_together([barrier.summed(jnp.log1p(length * growth))])
        rows = dot(y, point.rows - old.rows - length * d[len(Hd) :])
        rise = line.rise + at.unit * (rows - step.mu * logs)
    finite = jnp.isfinite(point.gap)
    sufficient = bb.acceptable(rise, -at.unit * length * step.decrement, step.allowance)
    accepted = computed_once(finite & (sufficient | problem.is_qp))

    going = ~accepted & (length > _SHORTEST) & (not problem.is_qp)
    bent = rows_bend_along_step(problem, old, point, length * Jd)
    length = jnp.where(accepted, length, jnp.where(going, length / _BACKTRACK, 0))
    nonconvex = accepted & (line.concave | bent)
    return _Trial(select(accepted, point, old), length, line.rise, nonconvex, going)


@for_any_loss
def _moved(problem: Problem, old: _State, step: _Step, trial: _Trial, crossed: Point) -> _State:
    result = verdict.updated(problem, old.result, nearer(crossed, trial.point), 1)
    result = result._replace(nonconvex=result.nonconvex | trial.nonconvex)
    best = result.best
    if len(problem.rows):
        conflict = ~best.feasible & _shows_conflict(problem, old.iterate, step.direction)
        result = result._replace(infeasible=result.infeasible | (conflict & ~result.nonconvex))

    iterate = _stepped(problem, old.iterate, step, trial)
    point = iterate.point
    total, count = _complementarity(Barrier.of(problem), iterate)
    mean = ratio(total, count)
    fall = -trial.rise - 4 * step.allowance
    better = point.kkt_error < _PROGRESS * old.least_error
    better |= fall > _NEGLIGIBLE * iterate.unit * trial.length * step.decrement
    # A degenerate optimum takes many more steps before a crossover is as good as the iterate.
    misplaced = best.kkt_error > jnp.minimum(best.gap, _LAG * point.gap)
    worthwhile = iterate.unit * total > step.allowance * jnp.where(
        misplaced, problem.eps, _NEGLIGIBLE
    )
    progress = better | (worthwhile & (mean < _PROGRESS * old.least_mean))
    # The gap says little of a point that misses the rows.
    far = point.violation > verdict.SMALL_ERROR
    progress = jnp.where(far, trial.length > _NEGLIGIBLE, progress)
    idle = jnp.where(progress, 0, old.idle + 1)

    bound = _model_bound(problem, best, old.iterate, step)
    # A fall beyond the old bound refutes it, as can happen where the domain has no end.
    refuted = (better & point.feasible) | (fall > old.bound)
    met = verdict.meets_goal(problem, result)
    done = met & (not verdict.needs_rest(problem) and not problem.is_game)
    resting = (idle >= jnp.where(best.feasible & ~far, *_PATIENCE)) | (trial.length == 0)
    resting |= (old.steps >= _MOST_STEPS) | (met & problem.is_game)
    new = old._replace(
        result=result,
        iterate=iterate,
        length=jnp.minimum(trial.length, step.dual_length),
        decrement=step.decrement,
        bound=jnp.where(refuted, bound, jnp.fmin(old.bound, bound)),
        least_error=jnp.where(far, jnp.inf, jnp.minimum(old.least_error, point.kkt_error)),
        least_mean=jnp.where(far, jnp.inf, jnp.minimum(old.least_mean, mean)),
        steps=old.steps + 1,
        idle=idle,
        resting=resting & ~done,
        going=verdict.can_go_on(problem, result) & ~done & ~resting,
    )
    return computed_once(new)


def _stepped(problem: Problem, old: _Iterate, step: _Step, trial: _Trial) -> _Iterate:
    barrier = Barrier.of(problem)
    primal, dual = barrier.growths(old.distance, old.z, step.direction.d, step.mu)
    s = old.s + trial.length * step.direction.d[len(old.point.w) :]
    distance = barrier.distance(join([trial.point.w, s]))
    resolved = distance > _RESOLVED * problem.eps * abs(barrier.bounds)
    distance = jnp.where(resolved, distance, old.distance * (1 + trial.length * primal))
    z = old.z * (1 + step.dual_length * dual)
    return _Iterate(trial.point, s, step.direction.y, distance, z, old.unit)


def _model_bound(problem: Problem, best: Point, at: _Iterate, step: _Step) -> Array:
    """On best.value − optimum. The model gives one whether or not the iterate meets the rows."""
    point = at.point
    d, Hd, *_ = step.direction
    if problem.is_game:
        return best.gap
    if not len(problem.rows):
        return verdict.model_bound(problem.domain, point.w, point.gradient, d, Hd)
    y = at.unit * problem.rows.signed(step.direction.y)
    g = point.gradient + dot(y, problem.rows.jacobian(point.w))
    above = jnp.maximum(best.value - point.value - dot(y, point.rows - problem.rows.bound(y)), 0)
    above += jnp.linalg.norm(y * point.row_rounding) / 2
    fall = verdict.model_bound(problem.domain, point.w, g, d[: len(g)], Hd)
    return jnp.where(best.feasible, above + fall, jnp.inf)


def _shows_conflict(problem: Problem, at: _Iterate, direction: Direction) -> Array:
    """Rows that conflict drive their multipliers to infinity, along a proof of it."""
    bend = direction.rows_Hd * int(problem.is_open)
    return verdict.proves_conflict(problem, at.point, direction.y, direction.d[: len(bend)], bend)
