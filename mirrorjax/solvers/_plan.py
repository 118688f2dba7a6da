"""Which method, when.

A plan has two stages. The first is the one method that settles most problems of its kind. The
second is a cycle of sturdier ones, repeated until the certificate gives a verdict. Outside `jit`
it is not even compiled unless it is needed.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import by_batch_size
from mirrorjax._plumbing.control import where_needed
from mirrorjax.solvers._certificate import Attempt, Certificate
from mirrorjax.solvers._methods.active_set import large_face, small_face
from mirrorjax.solvers._methods.block_pivoting import block_pivoting, expects_dense_support
from mirrorjax.solvers._methods.crossover import crossover
from mirrorjax.solvers._methods.gradient import euclidean, given_link, picked_link
from mirrorjax.solvers._methods.interior_newton import interior_newton
from mirrorjax.solvers._methods.pairwise import pairwise
from mirrorjax.solvers._objectives import DenseQuadratic, RawQuadratic, Smooth
from mirrorjax.solvers._problem import LARGE, Problem

Method = Callable[[Problem, Certificate], Attempt]


def opening(problem: Problem, eager: bool) -> Method:
    objective, n = problem.objective, len(problem.centre)
    if problem.link is not None:
        return given_link
    if not isinstance(objective, DenseQuadratic) or problem.start is not None:
        return euclidean
    if isinstance(objective, RawQuadratic):
        return pairwise
    if 32 < n <= 128 and not eager:  # A second method would double the wait for the compiler.
        return _either_pivoting
    # A tiny problem gains from block pivoting only where vector instructions run across a batch.
    return by_batch_size(small_face, _either_pivoting, 128) if n <= 16 else small_face


def cycle(problem: Problem) -> tuple[Method, ...]:
    objective, n = problem.objective, len(problem.centre)
    if isinstance(objective, Smooth):
        first = interior_newton if objective.has_hessian(problem.centre) else picked_link
        return first, euclidean, crossover
    if isinstance(objective, DenseQuadratic) and n <= 32:
        return large_face, crossover
    if isinstance(objective, DenseQuadratic) and 128 < n < LARGE:
        return euclidean, large_face, crossover  # Gradient steps have not had their turn yet.
    return large_face, euclidean, crossover


def _either_pivoting(problem: Problem, certificate: Certificate) -> Attempt:
    """Many weights at a time if most will be free, and else one at a time."""
    dense = expects_dense_support(problem, certificate)

    def attempt(method: Method, wanted: Array) -> tuple[Array, Array]:
        limited = problem._replace(max_steps=jnp.where(wanted, problem.max_steps, 0))
        return method(limited, certificate)[:2]

    found = certificate.best.w, jnp.zeros_like(certificate.steps)
    for method, wanted in ((block_pivoting, dense), (small_face, ~dense)):
        found = where_needed(wanted, functools.partial(attempt, method, wanted), found)
    return Attempt.of(*found)
