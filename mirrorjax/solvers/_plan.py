"""Which methods solve each kind of problem: quick ones for most, and then Newton's for the rest.

A plan depends on the problem's types and sizes alone, so it is the same under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

from mirrorjax._plumbing.linalg import LARGEST_UNROLLED
from mirrorjax.solvers._methods import Method, Report
from mirrorjax.solvers._methods.active_set import active_set
from mirrorjax.solvers._methods.block_pivoting import block_pivoting
from mirrorjax.solvers._methods.gradient import gradient_steps
from mirrorjax.solvers._methods.interior_newton import interior_newton
from mirrorjax.solvers._methods.optimistic import optimistic_steps
from mirrorjax.solvers._methods.pairwise import pairwise
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, RawQuadratic
from mirrorjax.solvers._problem import Problem, Scale
from mirrorjax.solvers._sizes import ALWAYS_FACTORED, LARGE, LARGEST_FACTORED, QUICKLY_PIVOTED
from mirrorjax.solvers._survey import survey
from mirrorjax.solvers._verdict import Result

_MIRROR_WINDOW = 100  # The user asked for these steps, so they get time.
_NEWTON_STEPS = 12, 50  # That a small and a large problem take.
_GAME_STEPS = 20_000  # Few games need more. Those that do are finished sooner by Newton's method.
_CACHED = 2**16  # Numbers in the matrices of the instances that a CPU takes on together.
_WIDEST = 128  # Instances that it takes on together at most.


class Stage(NamedTuple):
    method: Method
    width: int | None  # How many instances of a batch a CPU takes on together. None is all.


class Plan(NamedTuple):
    opening: Callable[[Problem], tuple[Scale, Result]]  # It finds the scale, and a first point.
    stages: list[Stage]


def plan(problem: Problem) -> Plan:
    size = len(problem.centre) + len(problem.rows)
    newton = Stage(interior_newton, min(max(_CACHED // size**2, 1), _WIDEST))
    if problem.is_game:  # One game can take 100 times the steps of another.
        optimistic = [Stage(_game_steps, 1)] * (size > ALWAYS_FACTORED)
        return Plan(survey, optimistic + [newton] * (size <= LARGEST_FACTORED))

    mirror = [Stage(_mirror_steps, _WIDEST)] * (problem.link is not None)
    gradient = Stage(_euclidean_steps, _WIDEST)
    dense = isinstance(problem.objective, DenseQuadratic) and problem.is_qp and not problem.has_box
    if len(problem.rows):  # A gradient step has no way to meet them.
        return Plan(survey, [_pivoting(problem)] * (dense and size <= LARGEST_FACTORED) + [newton])
    if not dense:
        return Plan(survey, [*mirror, gradient, newton])
    if isinstance(problem.objective, RawQuadratic):
        return Plan(pairwise, [gradient, newton])
    return Plan(_survey_of_dense_q, [*mirror, *_for_dense_q(problem), Stage(interior_newton, 1)])


def _pivoting(problem: Problem) -> Stage:
    """Vector instructions run across the instances of a block, which only tiny systems need."""
    return Stage(block_pivoting, _WIDEST if len(problem.centre) <= LARGEST_UNROLLED else 1)


def _for_dense_q(problem: Problem) -> list[Stage]:
    n = len(problem.centre)
    stages = []
    if n > LARGEST_UNROLLED and problem.start is None and problem.link is None:
        stages.append(Stage(active_set, None))
    if n > ALWAYS_FACTORED:
        stages.append(Stage(_euclidean_steps, _WIDEST))
    if not stages or QUICKLY_PIVOTED < n <= LARGEST_FACTORED:
        stages.append(_pivoting(problem))
    return stages


def _survey_of_dense_q(problem: Problem) -> tuple[Scale, Result]:
    return survey(problem, beside=False)


def _mirror_steps(problem: Problem, result: Result, report: Report) -> Result:
    return gradient_steps(problem, result, report, _MIRROR_WINDOW)


def _euclidean_steps(problem: Problem, result: Result, report: Report) -> Result:
    """They must keep pace: a window is about as many of them as the next method costs."""
    n = len(problem.centre)
    window = _NEWTON_STEPS[n > LARGE]
    if isinstance(problem.objective, DenseQuadratic) and not problem.has_box:
        window = min(n, LARGE) // 4  # A factorization takes n³/3 operations, but runs faster.
    elif isinstance(problem.objective, Quadratic):
        window = _NEWTON_STEPS[1] + min(n, LARGE)  # Conjugate gradients take up to n products.
    return gradient_steps(problem._replace(link=None), result, report, window)


def _game_steps(problem: Problem, result: Result, report: Report) -> Result:
    finished_by_newton = len(problem.centre) <= LARGEST_FACTORED
    limit = _GAME_STEPS if finished_by_newton else problem.max_steps
    return optimistic_steps(problem, result, report, limit)
