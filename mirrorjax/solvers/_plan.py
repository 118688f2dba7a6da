"""Which methods solve each kind of problem: quick ones for most, and then Newton's for the rest.

A plan depends on the problem's types and sizes alone, so it is the same under `jit` and `vmap`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from mirrorjax._plumbing.linalg import LARGEST_UNROLLED
from mirrorjax.solvers._methods import Report, SolverMethod
from mirrorjax.solvers._methods.active_set import active_set
from mirrorjax.solvers._methods.block_pivoting import block_pivoting
from mirrorjax.solvers._methods.gradient import gradient_steps
from mirrorjax.solvers._methods.interior_newton import interior_newton
from mirrorjax.solvers._methods.optimistic import optimistic_steps
from mirrorjax.solvers._methods.pairwise import pairwise
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, RawQuadratic
from mirrorjax.solvers._problem import Problem, Scale
from mirrorjax.solvers._sizes import ALWAYS_FACTORED, LARGE, LARGEST_FACTORED, QUICKLY_PIVOTED
from mirrorjax.solvers._start import first_points
from mirrorjax.solvers._verdict import Result

_MIRROR_WINDOW = 100  # The user asked for these steps, so they get time.
_NEWTON_STEPS = 12, 50  # That a small and a large problem take.
_GAME_STEPS = 20_000  # Few games need more. Those that do are finished sooner by Newton's method.
_CACHED = 2**16  # Numbers in the matrices of the instances that a CPU takes on together.
_WIDEST = 128  # Instances that it takes on together at most.


class Stage(NamedTuple):
    method: SolverMethod
    width: int | None  # How many instances of a batch a CPU takes on together. None is all.


class Plan(NamedTuple):
    opening: Callable[[Problem], tuple[Scale, Result]]  # It finds the scale, and a first point.
    stages: list[Stage]


def plan(problem: Problem) -> Plan:
    if problem.is_game:
        return Plan(first_points, _for_game(problem))
    if len(problem.rows):
        return Plan(first_points, _for_rows(problem))

    mirror = [] if problem.link is None else [Stage(_mirror_steps, _WIDEST)]
    gradient = Stage(_euclidean_steps, _WIDEST)
    if not _can_pivot(problem):
        return Plan(first_points, [*mirror, gradient, _newton(problem)])
    if isinstance(problem.objective, RawQuadratic):
        return Plan(pairwise, [gradient, _newton(problem)])
    opening = functools.partial(first_points, beside=False)
    return Plan(opening, [*mirror, *_for_dense_q(problem), Stage(interior_newton, 1)])


def _for_game(problem: Problem) -> list[Stage]:
    n = len(problem.centre)
    stages = []
    if n > ALWAYS_FACTORED:
        stages.append(Stage(_game_steps, 1))  # One game can take 100 times the steps of another.
    if n <= LARGEST_FACTORED:
        stages.append(_newton(problem))
    return stages


def _for_rows(problem: Problem) -> list[Stage]:
    """A gradient step has no way to meet them."""
    if _can_pivot(problem) and len(problem.centre) + len(problem.rows) <= LARGEST_FACTORED:
        return [_pivoting(problem), _newton(problem)]
    return [_newton(problem)]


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


def _can_pivot(problem: Problem) -> bool:
    """Whether it is a QP on a simplex, with the entries of its Q at hand."""
    return isinstance(problem.objective, DenseQuadratic) and problem.is_qp and not problem.has_box


def _newton(problem: Problem) -> Stage:
    size = len(problem.centre) + len(problem.rows)
    return Stage(interior_newton, min(max(_CACHED // size**2, 1), _WIDEST))


def _pivoting(problem: Problem) -> Stage:
    """Vector instructions run across the instances of a block, which only tiny systems need."""
    return Stage(block_pivoting, _WIDEST if len(problem.centre) <= LARGEST_UNROLLED else 1)


def _mirror_steps(problem: Problem, result: Result, report: Report) -> Result:
    return gradient_steps(problem, result, report, _MIRROR_WINDOW)


def _euclidean_steps(problem: Problem, result: Result, report: Report) -> Result:
    """They must keep pace: a window is about as many of them as the next method costs."""
    n = len(problem.centre)
    window = _NEWTON_STEPS[n > LARGE]
    if _can_pivot(problem):
        window = min(n, LARGE) // 4  # A factorization takes n³/3 operations, but runs faster.
    elif isinstance(problem.objective, Quadratic):
        window = _NEWTON_STEPS[1] + min(n, LARGE)  # Conjugate gradients take up to n products.
    return gradient_steps(problem._replace(link=None), result, report, window)


def _game_steps(problem: Problem, result: Result, report: Report) -> Result:
    finished_by_newton = len(problem.centre) <= LARGEST_FACTORED
    limit = _GAME_STEPS if finished_by_newton else problem.max_steps
    return optimistic_steps(problem, result, report, limit)
