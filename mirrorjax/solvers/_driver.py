"""Runs a plan: as one program under a transformation, and else in as few as the problem needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.batching import in_blocks, only_where
from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.control import Packed, pack, where_needed
from mirrorjax._plumbing.sharding import auto_sharded, explicit_mesh
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax.geometry.internal import Rectangle, parts_of, split
from mirrorjax.solvers import _loop
from mirrorjax.solvers._callback import Listener
from mirrorjax.solvers._certificate import RUNNING, Certificate, blank
from mirrorjax.solvers._convexity import is_convex, rows_bend_wrongly
from mirrorjax.solvers._implicit import as_optimum
from mirrorjax.solvers._loop import Stage
from mirrorjax.solvers._methods.interior_newton import needs_curvature
from mirrorjax.solvers._methods.newton_system import ALWAYS_FORMED
from mirrorjax.solvers._objectives import DenseQuadratic, RawQuadratic, Smooth
from mirrorjax.solvers._plan import plan
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._request import Layout, Request, pose
from mirrorjax.solvers._solution import Solution, Status

_GAMES = 1  # Of a batch that go on together. One can take 100 times the steps of another.
_BLOCK = 16  # Instances of a batch that go on together after a dense opening.


def solve(request: Request, callback: Callable[..., Any] | None) -> Solution:
    """The solution, with its weights as a list of arrays."""
    listener = Listener(callback)
    if is_traced(request):
        return _run(request, None, plan(request, eager=False), listener)[0]
    # The caller cannot put our padding and our defaults on the device for us.
    with jax.transfer_guard_host_to_device("allow"):
        if request.quadratic and callback is None:
            certificate = None
            for stage in plan(request, eager=True):
                solution, certificate = _run(request, certificate, (stage,), listener)
                status = solution.status
                if stage.final or (not is_traced(status) and np.asarray(status).item() != RUNNING):
                    return solution
        if is_traced(jax.device_put(np.float32(0))) or explicit_mesh(request) is not None:
            return _run(request, None, plan(request, eager=False), listener)[0]
        return _step_by_step(request, listener)


def _key(request: Request, _certificate: Any, _stages: Any, listener: Listener) -> Any:
    program = getattr(request.function, "program", None)
    return request.layout.shapes, hash((program, type(request.link), listener))


@functools.partial(BoundedJit, key=_key, static_argnums=(2, 3))
def _run(
    request: Request, earlier: Packed | None, stages: tuple[Stage, ...], listener: Listener
) -> tuple[Solution, Packed | None]:
    def run(request: Request, earlier: Packed | None) -> tuple[Solution, Packed | None]:
        problem = pose(request)
        fixed = jax.lax.stop_gradient(problem)
        found = earlier or pack((_first_certificate(fixed, request.layout), 0 * fixed.centre[0]))
        for index, stage in enumerate(stages):
            found = _run_stage(fixed, stage, found, listener, opened=index > 0)
        return _solution(problem, request.layout, *found.tree), None if stage.final else found

    weights = request.w0 or [request.c if request.c is not None else 0]
    like = Solution._make([weights, 0, 0, 0, 0, 0]), 0
    with full_precision():
        solution, found = auto_sharded(run, request, earlier, like=like)
    if request.usual_size is not None:
        (w,) = solution.weights
        solution = solution._replace(weights=[w, w[: request.usual_size]])
    return solution, found


def _first_certificate(problem: Problem, layout: Layout) -> Certificate:
    if not isinstance(problem.objective, DenseQuadratic):
        return blank(problem)
    eps = float(jnp.finfo(layout.dtypes[0]).eps)
    objective, movable = problem.objective, problem.movable[: layout.size]
    if isinstance(parts_of(problem.domain)[0], Rectangle):  # A further weight takes up the sum.
        objective = DenseQuadratic(jnp.pad(objective.Q, (0, 1)), jnp.pad(objective.c, (0, 1)))
        movable = jnp.append(movable, True)
    return blank(problem)._replace(nonconvex=~is_convex(objective, movable, eps))


def _for_stage(problem: Problem, stage: Stage) -> Problem:
    raw = isinstance(problem.objective, RawQuadratic) and stage.final
    return problem._replace(objective=problem.objective.symmetrized()) if raw else problem


def _run_stage(problem: Problem, stage: Stage, found: Any, listener: Listener, opened: bool) -> Any:
    """The certificate and the last value that was computed, after one stage."""

    def loop(problem: Problem, found: Packed) -> Packed:
        end = _loop.run(_for_stage(problem, stage), stage, found.tree[0], listener.send).found
        return pack((end.certificate, end.trial.value))

    if problem.is_game and listener.function is None:
        return in_blocks(loop, _GAMES, len(problem.centre))(problem, found)
    if not opened:
        return loop(problem, found)
    running = found.tree[0].status == RUNNING
    gathered = isinstance(problem.objective, DenseQuadratic) and listener.function is None
    rest = functools.partial(only_where(loop, _BLOCK), running) if gathered else loop
    return where_needed(running, lambda: rest(problem, found), found)


def _solution(problem: Problem, layout: Layout, certificate: Certificate, last: Array) -> Solution:
    best, status, objective = certificate.best, certificate.status, problem.objective
    if problem.rows is not None and problem.rows.functions:
        doubted = (status == Status.INFEASIBLE) & ~problem.rows.empty
        check = functools.partial(rows_bend_wrongly, jax.lax.stop_gradient(problem))
        bent = doubted & where_needed(doubted, check, doubted)
        status = jnp.where(bent, jnp.int32(Status.NEGATIVE_CURVATURE), status)
    answered = (status != Status.NON_FINITE) & (status != Status.INFEASIBLE)
    gap = jnp.where(best.feasible, best.gap, jnp.inf)
    w, value, gap = (nan_unless(answered, x) for x in (best.w, best.value, gap))
    if problem.is_open:
        value = jnp.where(certificate.endless & (not problem.is_game), -jnp.inf, value)
    w, _, value = as_optimum(
        objective, problem.domain, problem.rows, w, best.rows and best.rows.y, value
    )
    w = w[: layout.size]
    if isinstance(objective, Smooth):
        # Weights stay a hair inside a bound on which the loss itself is undefined, or jumps.
        size = abs(best.value) + best.rounding / problem.eps + certificate.reference
        defined = abs(last - best.value) <= problem.eps**0.5 * size
        w = jnp.where(defined, w, objective.inside(w))
    parts = [x.astype(d) for x, d in zip(split(w, layout.shapes), layout.dtypes, strict=True)]
    dtype = max(layout.dtypes, key=lambda dtype: dtype.itemsize)
    value, gap = value.astype(dtype), gap.astype(dtype)
    status = jnp.where(jnp.isinf(value) & (status != RUNNING), jnp.int32(Status.NON_FINITE), status)
    return Solution(parts, value, gap, certificate.steps, status, status == Status.CONVERGED)


def _step_by_step(request: Request, listener: Listener) -> Solution:
    """The loop in Python. Only `_probe`, `_stride` and `_curvature` compile for each function."""
    stages, function = plan(request, eager=request.dense), request.function
    if smooth := not request.quadratic:
        request, function = dataclasses.replace(request, function=None), jax.device_put(function)
    packed = None
    for stage in stages:
        problem, packed, memory = _begin(request, packed, stage)
        objective, state = problem.objective, _on_the_host(packed)
        if smooth:
            objective = dataclasses.replace(objective, function=function)
        whole = problem._replace(objective=objective)
        while state.pending or (stage.method and _loop.wants_method(stage, state)):
            if not state.pending:
                model = _modelled(problem, whole, packed, memory)
                packed, memory = _consult(model, stage, packed, memory)
            probed = _stride(whole, stage, packed) if whole.is_game else _probe(objective, packed)
            packed = _advance(problem, stage, packed, probed)
            state = _on_the_host(packed)
            listener.tell(state)
        if not state.running:
            break
    return _finish(problem, request.layout, packed)


def _modelled(bare: Problem, whole: Problem, packed: Packed, memory: Packed) -> Problem:
    """The problem as the method needs it: without the user's function, if that can be done."""
    if bare.is_game:
        return bare
    if isinstance(whole.objective, Smooth) and whole.objective.size <= ALWAYS_FORMED:
        return bare._replace(objective=_curvature(whole.objective, packed, memory))
    return whole


def _on_the_host(packed: Packed) -> _loop.State:
    """The state, with its scalars in NumPy."""
    return dataclasses.replace(packed, bits=np.asarray(packed.bits)).tree


def _program(function: Callable[..., Any], *static: int) -> BoundedJit:
    return BoundedJit(full_precision()(function), static_argnums=static)


def _first_state(request: Request, earlier: Packed | None, stage: Stage) -> tuple[Any, ...]:
    problem, known = pose(request), earlier and earlier.tree.found.certificate
    certificate = known or _first_certificate(problem, request.layout)
    return _for_stage(problem, stage), *_loop.begin(problem, stage, certificate)


def _local_model(objective: Smooth, packed: Packed, memory: Packed) -> DenseQuadratic:
    """A quadratic with the loss's Hessian at the iterate, which is all that the method reads."""
    found = packed.tree.found
    w = found.iterate.w[: objective.size]
    wanted = needs_curvature(found, memory.tree)
    unused = jnp.zeros((len(w), len(w)), w.dtype)
    return DenseQuadratic(where_needed(wanted, lambda: objective.curvature_matrix(w), unused), w)


def _last_state(problem: Problem, layout: Layout, packed: Packed) -> Solution:
    found = packed.tree.found
    return _solution(problem, layout, found.certificate, found.trial.value)


_probe, _curvature = _program(_loop.probe), _program(_local_model)
_stride = _program(_loop.stride, 1)
_advance, _consult = _program(_loop.advance, 1), _program(_loop.consult, 1)
_begin, _finish = _program(_first_state, 2), _program(_last_state, 1)
