"""Runs a plan, and makes a `Solution` of its certificate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import only_where
from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.control import switch, where_needed, while_loop
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax.solvers import _plan
from mirrorjax.solvers._certificate import RUNNING, Attempt, Certificate, blank, certify, survey
from mirrorjax.solvers._implicit import as_optimum
from mirrorjax.solvers._objectives import DenseQuadratic, RawQuadratic, Smooth
from mirrorjax.solvers._problem import Problem, Request, pose
from mirrorjax.solvers._product import split
from mirrorjax.solvers._solution import Solution, Status

_BLOCK = 16  # Instances of a batch that go through the cycle together.


def solve(request: Request) -> Solution:
    """The solution, with its weights as a list of arrays."""
    if is_traced(request):
        return _run(request, None, (_open, _cycle))[0]
    solution, certificate = _run(request, None, (_open,))
    if is_traced(solution) or int(solution.status) == RUNNING:
        solution, _ = _run(request, certificate, (_cycle,))
    return solution


def _key(request: Request, _certificate: Any, stages: Any) -> Any:
    program = getattr(request.function, "program", None)
    return request.layout.shapes, hash((program, type(request.link), request.callback is None))


@functools.partial(BoundedJit, key=_key, static_argnums=2)
def _run(request: Request, certificate: Certificate | None, stages: Any) -> tuple[Solution, Any]:
    def run(request: Request, certificate: Certificate | None) -> tuple[Solution, Any]:
        problem = pose(request)
        fixed = jax.lax.stop_gradient(problem)
        certificate = blank(fixed) if certificate is None else certificate
        for stage in stages:
            certificate = stage(fixed, certificate)
        return _solution(request, problem, certificate), certificate if stages == (_open,) else None

    weights = request.w0 or [request.c if request.c is not None else 0]
    with full_precision():
        return auto_sharded(run, request, certificate, like=(Solution(weights, *[0] * 5), 0))


def _open(problem: Problem, certificate: Certificate) -> Certificate:
    if not isinstance(problem.objective, RawQuadratic):  # That would cost it a pass over Q.
        certificate = survey(problem, certificate)
    return certify(problem, certificate, _plan.opening(problem)(problem, certificate), patience=2)


def _cycle(problem: Problem, certificate: Certificate) -> Certificate:
    def finish(problem: Problem, certificate: Certificate) -> Certificate:
        if isinstance(problem.objective, RawQuadratic):
            problem = problem._replace(objective=problem.objective.symmetrized())
            certificate = survey(problem, certificate)
        methods = _plan.cycle(problem)

        def turn(carry: tuple[Array, Certificate]) -> tuple[Array, Certificate]:
            index, certificate = carry
            attempts = [functools.partial(_typed, method, problem, certificate) for method in methods]
            new = certify(problem, certificate, switch(index, attempts), patience=len(methods))
            return (index + 1) % len(methods), new

        start = jnp.int32(0), certificate._replace(idle=jnp.zeros_like(certificate.idle))
        return while_loop(lambda carry: carry[1].status == RUNNING, turn, start)[1]

    running = certificate.status == RUNNING
    if isinstance(problem.objective, DenseQuadratic) and problem.callback is None:
        return only_where(finish, _BLOCK)(running, problem, certificate)
    return where_needed(running, lambda: finish(problem, certificate), certificate)


def _typed(method: _plan.Method, problem: Problem, certificate: Certificate) -> Attempt:
    """The method's attempt, with its defaults as arrays."""
    w, steps, concavity, crossed_over = method(problem, certificate)
    return Attempt(w, steps, jnp.asarray(concavity, w.dtype), jnp.asarray(crossed_over))


def _solution(request: Request, problem: Problem, certificate: Certificate) -> Solution:
    best, status, objective = certificate.best, certificate.status, problem.objective
    w, value, gap = (nan_unless(status != Status.NON_FINITE, x) for x in (best.w, best.value, best.gap))
    weights, value = as_optimum(objective, problem.domain, w, value)
    if isinstance(objective, Smooth):
        # Weights stay a hair inside a bound on which the loss itself is undefined, or jumps.
        on_bound = jax.lax.stop_gradient(objective).value(w)
        defined = abs(on_bound - best.value) <= problem.eps**0.5 * (abs(best.value) + best.rounding / problem.eps + certificate.reference)
        weights = jnp.where(defined, weights, objective.inside(weights))
    dtypes = request.layout.dtypes
    parts = [x.astype(d) for x, d in zip(split(weights, request.layout.shapes), dtypes, strict=True)]
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize)
    converged = status == Status.CONVERGED
    return Solution(parts, value.astype(dtype), gap.astype(dtype), certificate.steps, status, converged)
