"""Which method, when.

A plan has two stages. The first is the one method that settles most problems of its kind. The
second is a cycle of sturdier ones, repeated until the certificate gives a verdict. Outside `jit`
it is not even compiled unless it is needed.
"""

from collections.abc import Callable

from mirrorjax.solvers._certificate import Attempt, Certificate
from mirrorjax.solvers._methods.active_set import large_face, small_face
from mirrorjax.solvers._methods.block_pivoting import block_pivoting
from mirrorjax.solvers._methods.crossover import crossover
from mirrorjax.solvers._methods.gradient import euclidean, given_link, picked_link
from mirrorjax.solvers._methods.interior_newton import interior_newton
from mirrorjax.solvers._methods.pairwise import pairwise
from mirrorjax.solvers._objectives import DenseQuadratic, RawQuadratic, Smooth
from mirrorjax.solvers._problem import Problem

Method = Callable[[Problem, Certificate], Attempt]


def opening(problem: Problem) -> Method:
    objective, n = problem.objective, len(problem.centre)
    if problem.link is not None:
        return given_link
    if isinstance(objective, RawQuadratic):
        return pairwise
    if isinstance(objective, DenseQuadratic) and problem.start is None:
        return pivoting if n <= 128 else small_face
    return euclidean


def cycle(problem: Problem) -> tuple[Method, ...]:
    objective = problem.objective
    if not isinstance(objective, Smooth):
        return euclidean, large_face, crossover
    if objective.has_hessian(problem.centre):
        return interior_newton, euclidean, crossover
    return picked_link, euclidean, crossover


def pivoting(problem: Problem, certificate: Certificate) -> Attempt:
    import os
    return block_pivoting(problem, certificate) if os.environ.get("BP") else small_face(problem, certificate)
