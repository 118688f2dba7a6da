"""Which methods take turns, for each kind of problem.

A plan is one stage of the loop, perhaps after an opening: one turn of the method that settles most
problems of its kind. Outside `jit` a stage is not even compiled unless it is needed.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import by_batch_size
from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.linalg import LARGEST_UNROLLED
from mirrorjax.solvers._convexity import LARGEST_PROVED
from mirrorjax.solvers._loop import Stage
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._methods.active_set import LARGE_FACE, active_set, from_vertex
from mirrorjax.solvers._methods.block_pivoting import (
    TINY_BLOCK,
    block_pivoting,
    expects_dense_support,
)
from mirrorjax.solvers._methods.gradient import Descent
from mirrorjax.solvers._methods.interior_newton import interior_newton
from mirrorjax.solvers._methods.jolts import jolts
from mirrorjax.solvers._methods.newton_system import LARGEST_FORMED
from mirrorjax.solvers._methods.optimistic import Optimism
from mirrorjax.solvers._methods.pairwise import pairwise
from mirrorjax.solvers._methods.row_pivoting import row_pivoting
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._request import LARGE, Request
from mirrorjax.solvers._survey import Site, Survey

_MIRRORED = Descent(window=100, mirrored=True)
_GAME = Stage(
    (Site.CENTRE, Site.ASIDE, Site.FACE, Site.OFF_FACE, Site.START),
    Optimism(),
    jolts,
    method_first=True,
    ends_on_boundary=True,
)
_NEWTON_STEPS = 12, 50  # That a small and a large problem take.
_QUICKLY_FACTORED = 128  # Up to this n, a factorization costs no more than a few gradient steps.
_QUICKLY_PIVOTED = 40  # Up to this n, one weight at a time is as quick as a factorization.


def plan(request: Request, eager: bool) -> tuple[Stage, ...]:
    n, warm = request.layout.size, request.w0 is not None
    if request.layout.maximizers:
        return (_GAME,)
    descent = Descent(_window(request))
    if request.dense:
        survey: Survey = (Site.CENTRE, Site.START) if warm else (Site.CENTRE,)
        stage = Stage(survey, descent, active_set, learns_convexity=n > LARGEST_PROVED)
        if not warm and request.link is None:
            return _from_cold(stage, n, eager)
    else:
        survey = (Site.CENTRE, Site.ASIDE, Site.START) if warm else (Site.ASIDE, Site.CENTRE)
        stage = Stage(survey, descent, interior_newton, ends_on_boundary=not request.quadratic)
        if request.blocks:  # A gradient step has no way to meet them.
            return _with_rows(request, stage._replace(descent=None))

    opening = stage._replace(method=None, final=False)
    if request.link is not None:
        return opening._replace(descent=_MIRRORED), stage._replace(survey=(Site.BEST,))
    if eager and request.quadratic:
        return opening, stage._replace(survey=())
    return (stage,)


def _with_rows(request: Request, stage: Stage) -> tuple[Stage, ...]:
    """For a dense Q under linear rows, pivoting comes first."""
    if not (request.linear and request.dense_on_simplex and request.layout.size <= LARGEST_FORMED):
        return (stage,)
    survey = (Site.CENTRE,) if request.w0 is None else (Site.CENTRE, Site.START)
    return Stage(survey, None, row_pivoting, final=False), stage


def _window(request: Request) -> int:
    """About as many gradient steps as the second-order method takes the time of."""
    n = request.layout.size
    if request.dense:  # One factorization, of n³/3 operations, that runs faster than products do.
        return 1 if n <= _QUICKLY_FACTORED else min(n, LARGE_FACE) // 4
    if request.quadratic:  # Conjugate gradients, which take up to n products.
        return _NEWTON_STEPS[1] + min(n, LARGE)
    return _NEWTON_STEPS[n > LARGE]


def _from_cold(stage: Stage, n: int, eager: bool) -> tuple[Stage, ...]:
    """For a dense Q, a method that builds up the support comes first."""
    opening = stage._replace(descent=None, final=False, method=from_vertex)
    if n >= LARGE:  # A survey would cost the opening as much as all its steps.
        rest = stage._replace(survey=(Site.CENTRE, Site.BEST), method_first=True)
        return opening._replace(survey=(), method=pairwise), rest
    if n > _QUICKLY_FACTORED:
        return opening, stage._replace(survey=(Site.BEST,))
    if eager:  # A second way to pivot would double the wait for the compiler.
        return opening, stage._replace(survey=(), descent=None)
    if n <= LARGEST_UNROLLED:
        opening = opening._replace(method=_TINY)
        return opening, stage._replace(survey=(), descent=None)
    return (stage._replace(descent=None, method=_SMALL if n <= _QUICKLY_PIVOTED else _MEDIUM),)


def _either(
    condition: Array, first: Method, second: Method, problem: Problem, found: Findings, memory: Any
) -> Proposed:
    """In a batch, each of two methods takes no steps for the instances that want the other."""
    result = Proposed.idle(found, memory)
    for method, wanted in ((first, condition), (second, ~condition)):
        limited = problem._replace(max_steps=jnp.where(wanted, problem.max_steps, 0))
        result = where_needed(wanted, partial(method.propose, limited, found, memory), result)
    return result


def _either_pivoting(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """Many weights at a time if most will be free, and else one at a time."""
    dense = expects_dense_support(problem, found)
    return _either(dense, block_pivoting, from_vertex, problem, found, memory)


def _then_active_set(opening: Method) -> Method:
    """The opening in the first turn. One stage for both compiles in two thirds of the time."""

    def propose(problem: Problem, found: Findings, opened: Array) -> Proposed:
        return _either(~opened, opening, active_set, problem, found, jnp.array(True))

    return Method(propose, lambda _: jnp.array(False))


_SMALL, _MEDIUM = map(_then_active_set, (from_vertex, Method(_either_pivoting)))
# A tiny problem gains from block pivoting only where vector instructions run across a batch.
_TINY = Method(by_batch_size(from_vertex.propose, _either_pivoting, TINY_BLOCK))
