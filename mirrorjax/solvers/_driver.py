"""Runs a plan, and makes a `Solution` of its certificate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.batching import only_where
from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.control import packed_while_loop, switch, where_needed
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax.solvers import _plan
from mirrorjax.solvers._certificate import RUNNING, Certificate, blank, certify
from mirrorjax.solvers._implicit import as_optimum
from mirrorjax.solvers._objectives import DenseQuadratic, RawQuadratic, Smooth
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._product import split
from mirrorjax.solvers._request import Request, pose
from mirrorjax.solvers._solution import Solution, Status
from mirrorjax.solvers._survey import survey

_BLOCK = 16  # Instances of a batch that go through the cycle together.


def solve(request: Request) -> Solution:
    """The solution, with its weights as a list of arrays."""
    if is_traced(request):
        return _run(request, None, (_open, _cycle))[0]
    solution, certificate = _run(request, None, (_open_eagerly,))
    if is_traced(solution) or np.asarray(solution.status) == RUNNING:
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
        return _solution(request, problem, certificate), certificate if stages == (
            _open_eagerly,
        ) else None

    weights = request.w0 or [request.c if request.c is not None else 0]
    with full_precision():
        return auto_sharded(
            run, request, certificate, like=(Solution._make([weights, 0, 0, 0, 0, 0]), 0)
        )


def _open(problem: Problem, certificate: Certificate, eager: bool = False) -> Certificate:
    if not isinstance(problem.objective, RawQuadratic):  # That would cost it a pass over Q.
        certificate = survey(problem, certificate)
    attempt = _plan.opening(problem, eager)(problem, certificate)
    return certify(problem, certificate, attempt, patience=2)


_open_eagerly = functools.partial(_open, eager=True)


def _cycle(problem: Problem, certificate: Certificate) -> Certificate:
    if isinstance(problem.objective, DenseQuadratic) and problem.callback is None:
        running = certificate.status == RUNNING
        return only_where(_until_verdict, _BLOCK)(running, problem, certificate)
    return _until_verdict(problem, certificate)


def _until_verdict(problem: Problem, certificate: Certificate) -> Certificate:
    if isinstance(problem.objective, RawQuadratic):
        raw = problem.objective

        def symmetrized() -> Certificate:
            dense = problem._replace(objective=raw.symmetrized())
            return _until_verdict(dense, survey(dense, certificate))

        return where_needed(certificate.status == RUNNING, symmetrized, certificate)
    methods = _plan.cycle(problem)

    def turn(carry: tuple[Array, Certificate]) -> tuple[Array, Certificate]:
        index, certificate = carry
        # The barrier keeps XLA from preparing for a loop that seldom runs.
        index, hidden = jax.lax.optimization_barrier((index, problem))
        attempts = [functools.partial(method, hidden, certificate) for method in methods]
        new = certify(hidden, certificate, switch(index[0], attempts), patience=len(methods))
        return (index + 1) % len(methods), new

    # The index is a vector so as not to be packed with scalars that `vmap` would batch.
    start = jnp.zeros(1, jnp.int32), certificate._replace(idle=jnp.zeros_like(certificate.idle))
    return packed_while_loop(lambda carry: carry[1].status == RUNNING, turn, start)[1]


def _solution(request: Request, problem: Problem, certificate: Certificate) -> Solution:
    best, status, objective = certificate.best, certificate.status, problem.objective
    w, value, gap = (
        nan_unless(status != Status.NON_FINITE, x) for x in (best.w, best.value, best.gap)
    )
    weights, value = as_optimum(objective, problem.domain, w, value)
    if isinstance(objective, Smooth):
        # Weights stay a hair inside a bound on which the loss itself is undefined, or jumps.
        on_bound = jax.lax.stop_gradient(objective).value(w)
        size = abs(best.value) + best.rounding / problem.eps + certificate.reference
        defined = abs(on_bound - best.value) <= problem.eps**0.5 * size
        weights = jnp.where(defined, weights, objective.inside(weights))
    dtypes = request.layout.dtypes
    parts = [
        x.astype(d) for x, d in zip(split(weights, request.layout.shapes), dtypes, strict=True)
    ]
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize)
    converged = status == Status.CONVERGED
    return Solution(
        parts, value.astype(dtype), gap.astype(dtype), certificate.steps, status, converged
    )
