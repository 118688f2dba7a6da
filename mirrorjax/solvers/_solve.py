"""A solve: each method of the plan in turn, until the best point has converged."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.batching import only_where
from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.control import Packed, any_instance, pack, where_needed
from mirrorjax._plumbing.sharding import auto_sharded, explicit_mesh
from mirrorjax._plumbing.stepping import program, when
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax._sets import split
from mirrorjax.solvers import _verdict as verdict
from mirrorjax.solvers._convexity import is_convex, rows_bend_across_domain
from mirrorjax.solvers._implicit import as_optimum
from mirrorjax.solvers._methods import SolverMethod
from mirrorjax.solvers._objectives import DenseQuadratic, Smooth
from mirrorjax.solvers._plan import Stage, plan
from mirrorjax.solvers._points import ROW_ULPS, probe
from mirrorjax.solvers._problem import Problem, for_any_loss
from mirrorjax.solvers._request import Request, pose
from mirrorjax.solvers._rows import by_block
from mirrorjax.solvers._sizes import LARGEST_PROVED
from mirrorjax.solvers._solution import Solution, Status
from mirrorjax.solvers._verdict import Result

Callback = Callable[[int, float, float], Any] | None


def solve(request: Request, callback: Callback) -> Solution:
    """The solution, with a list of arrays for its weights and one for its multipliers."""
    report = _Reporter(callback)
    # The caller cannot move our defaults to the device for us, nor our flags from it.
    with jax.transfer_guard("allow"):
        within_a_trace = is_traced(request) or is_traced(jax.device_put(np.float32(0)))
        if within_a_trace or explicit_mesh(request) is not None:
            return _as_one_program(request, report)
        return _solve(request, report)


def _solve(request: Request, report: "_Reporter") -> Solution:
    posed = _posed(request)
    problem = jax.lax.stop_gradient(posed) if is_traced(posed) else posed
    opening, stages = plan(problem)
    scale, result = opening(problem)
    problem = problem._replace(scale=scale)
    report(result, True)
    for stage in stages:
        result = _unless_converged(stage, problem, result, report)
    return _solution(request, posed._replace(scale=scale), result)


def _key(request: Request, report: "_Reporter") -> Any:
    traced = getattr(request.function, "program", None)
    return request.layout.shapes, hash((traced, type(request.link), report))


@functools.partial(BoundedJit, key=_key, static_argnums=1)
@full_precision()
def _as_one_program(request: Request, report: "_Reporter") -> Solution:
    weights = request.w0 or [request.c if request.c is not None else 0]
    like = Solution(weights, 0, 0, 0, 0, 0, multipliers=0)
    return auto_sharded(functools.partial(_solve, report=report), request, like=like)


_pose = BoundedJit(full_precision()(pose))


def _posed(request: Request) -> Problem:
    """A loss goes around the program that poses its problem, which so serves all losses."""
    if request.quadratic:
        return _pose(request)
    problem = _pose(dataclasses.replace(request, function=None))
    loss = request.function if is_traced(problem) else jax.device_put(request.function)
    return problem._replace(objective=dataclasses.replace(problem.objective, function=loss))


def _unless_converged(
    stage: Stage, problem: Problem, result: Result, report: "_Reporter"
) -> Result:
    def run(problem: Problem, result: Result) -> Result:
        if isinstance(problem.objective, Smooth) or report.callback is not None:
            return stage.method(problem, result, report)
        return _compiled(stage.method)(problem, result)  # Its steps are too quick for Python.

    def packed(problem: Problem, result: Packed) -> Packed:
        return pack(run(problem, result.tree))

    wanted = _is_unfinished(problem, result)
    if not is_traced(wanted):
        result = run(problem, result) if wanted else result
    elif stage.width is not None and report.callback is None:
        gathered = only_where(packed, stage.width, len(problem.centre) ** 2)
        result = gathered(wanted, problem, pack(result)).tree
    else:  # The whole batch goes, so those that have finished get no steps.
        limited = problem._replace(max_steps=jnp.where(wanted, problem.max_steps, 0))
        before = pack(result)
        result = where_needed(wanted, lambda: packed(limited, before), before).tree
    report(result, wanted)
    return result


@functools.cache
def _compiled(method: SolverMethod) -> Callable[[Problem, Result], Result]:
    return program(lambda problem, result: method(problem, result, _Reporter(None)))


@for_any_loss
def _is_unfinished(problem: Problem, result: Result) -> Array:
    return verdict.can_go_on(problem, result) & ~verdict.has_converged(problem, result)


def _solution(request: Request, problem: Problem, result: Result) -> Solution:
    fixed = jax.lax.stop_gradient(problem) if is_traced(problem) else problem
    if problem.rows.functions:
        result = when(result.infeasible, lambda: _doubted(fixed, result), result)
    exact = None
    if isinstance(problem.objective, Smooth):
        exact = probe(fixed.objective, result.best.w, np.True_).value
    shapes = dataclasses.replace(request, function=None, c=None, w0=None, domains=[], link=None)
    # Only a derivative needs the loss.
    if not is_traced(problem):
        problem = problem._replace(objective=problem.objective.without_loss())
    return _answer(problem, result, exact, shapes)


@for_any_loss
def _doubted(problem: Problem, result: Result) -> Result:
    """A proof that rows conflict rests on their tangents, so they must be convex."""
    curved_wrongly = ~problem.rows.empty & rows_bend_across_domain(problem)
    return result._replace(infeasible=~curved_wrongly, nonconvex=result.nonconvex | curved_wrongly)


@BoundedJit
@full_precision()
def _answer(problem: Problem, result: Result, exact: Array | None, request: Request) -> Solution:
    """`exact` is the loss at the best weights themselves, and not a hair inside their bounds."""
    layout = request.layout
    fixed = jax.lax.stop_gradient(problem)
    best = result.best
    if isinstance(problem.objective, DenseQuadratic):
        disproved = ~is_convex(fixed, float(jnp.finfo(layout.dtypes[0]).eps))
        unproved = layout.size > LARGEST_PROVED or bool(problem.rows.functions)
        result = result._replace(nonconvex=disproved | (result.nonconvex & unproved))
    status = verdict.status(fixed, result)

    answered = (status != Status.NON_FINITE) & (status != Status.INFEASIBLE)
    gap = jnp.where(best.feasible, best.gap, jnp.inf)
    found = best.w, _multipliers(fixed, result), best.value, gap
    w, y, value, gap = (nan_unless(answered, x) for x in found)
    value = jnp.where(result.unbounded & (not problem.is_game), -jnp.inf, value)
    w, y, value = as_optimum(problem.objective, problem.domain, problem.rows, w, y, value)
    if exact is not None:
        # Weights stay a hair inside a bound on which the loss itself is undefined, or jumps.
        size = abs(best.value) + best.rounding / problem.eps + fixed.scale.reference
        defined = abs(exact - best.value) <= problem.eps**0.5 * size
        w = jnp.where(defined, w, problem.objective.inside(w))

    weights = [x.astype(d) for x, d in zip(split(w, layout.shapes), layout.dtypes, strict=True)]
    dtype = max(layout.dtypes, key=lambda dtype: dtype.itemsize)
    value = value.astype(dtype)
    status = jnp.where(jnp.isinf(value), jnp.int32(Status.NON_FINITE), status)
    multipliers = by_block(request.blocks, (0 - y / fixed.rows.unit).astype(dtype))
    converged = status == Status.CONVERGED
    return Solution(
        weights, value, gap.astype(dtype), result.steps, status, converged, multipliers=multipliers
    )


def _multipliers(problem: Problem, result: Result) -> Array:
    """Those of the rows that rest on a bound. An interior method leaves the others just off 0."""
    best = result.best
    distance = abs(best.rows - problem.rows.bound(best.y))
    touching = distance <= ROW_ULPS * best.row_rounding
    return jnp.where(touching | (abs(best.y) > distance * problem.scale.spread), best.y, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class _Reporter:
    """Tells a user's callback of progress. That need not be hashable, so it goes by identity."""

    callback: Callback

    def __hash__(self) -> int:
        return id(self.callback)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reporter) and self.callback is other.callback

    def __call__(self, result: Result, wanted: Any) -> None:
        news = wanted, result.steps, result.best.value, result.best.gap
        if self.callback is not None and is_traced(news):
            send = functools.partial(jax.debug.callback, self._tell, *news)
            jax.lax.cond(any_instance(jnp.asarray(wanted)), send, lambda: None)
        else:
            self._tell(*news)

    def _tell(self, wanted: Any, steps: Any, value: Any, gap: Any) -> None:
        if self.callback is not None and wanted:
            self.callback(int(steps), float(value), float(gap))
