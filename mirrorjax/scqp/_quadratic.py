"""A user's own quadratic program as a problem of the benchmark."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import is_false, nan_unless, result_check, working_dtype
from mirrorjax._plumbing.inputs import as_array, as_matrix, narrowed
from mirrorjax._plumbing.tracing import trace
from mirrorjax._plumbing.types import SparseMatrix
from mirrorjax.scqp._problem import Problem
from mirrorjax.solvers import Solution, solve_qp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic(Problem):
    """Nothing is known of its scale, and its optimum's gradient has no pattern."""

    best_gradient: Array


def quadratic(Q: ArrayLike | SparseMatrix | Callable[[Array], Array], c: ArrayLike) -> Problem:
    """The problem min ½ wᵀQw + cᵀw over the simplex, with its solution from `solve_qp`.

    It raises if that does not converge, since the metrics would be false. Under `jit` or `vmap`
    they are NaN instead.

    Args:
        Q: A positive semi-definite matrix, dense or sparse, or a function w ↦ Qw. A matrix stands
            for its symmetric part. A dense one may have a leading axis, which makes a batch.
        c: The linear term. It too may have a leading axis.

    Examples:
        >>> problem = scqp.quadratic(jnp.eye(3), [0, 0, 5])
        >>> print(problem.solution, scqp.run(mj.dmd(1.0), problem, steps=5).iou[-1])
        [0.5 0.5 0. ] 1.0
    """
    matrix: Any = Q if callable(Q) else narrowed(as_matrix("Q", Q))
    linear = narrowed(as_array("c", c))
    axes = (0 if getattr(matrix, "ndim", 2) == 3 else None, 0 if linear.ndim == 2 else None)
    if axes == (None, None):
        solution = solve_qp(Q, c)  # As given, so that it checks their labels.
        _check_solved(solution)
        return _posed(matrix, linear, solution)
    if axes == (0, 0) and len(matrix) != len(linear):
        raise ValueError(f"Q holds {len(matrix)} problems, but c holds {len(linear)}.")

    def one(own: Any, c: Array) -> tuple[Problem, Solution]:
        Q = matrix if own is None else own
        solution = solve_qp(Q, c)
        return _posed(Q, c, solution), solution

    problems, solutions = jax.vmap(one, axes)(None if axes[0] is None else matrix, linear)
    _check_solved(solutions)
    return problems


def _check_solved(solutions: Solution) -> None:
    if is_false(solutions.converged):
        first = int(jnp.argmin(solutions.converged))
        batch = bool(solutions.converged.ndim)
        failed = jax.tree.map(lambda x: x[first], solutions) if batch else solutions
        which = f" for problem {first}" if batch else ""
        raise ValueError(f"Q and c have no certified solution{which}. {failed.message}")


def _posed(Q: Any, c: Array, solution: Solution) -> Quadratic:
    dtype = working_dtype(solution.weights.dtype)
    c = jnp.asarray(c, dtype)
    best = nan_unless(solution.converged, solution.weights.astype(dtype))
    if callable(Q):
        product = trace(Q, (), (c,), result_check("Q", c.shape))
    else:
        Q = jax.tree.map(jnp.asarray, Q.astype(dtype))
        product = trace(_times, ((Q + Q.T) * 0.5,), (c,), result_check("Q", c.shape))
    product = jax.tree.map(jnp.array, product)  # A NumPy array could change afterwards.
    g = product(best) + c
    margin = jnp.min(jnp.where(best > 0, jnp.inf, g)) - jnp.sum(best * g)
    return Quadratic(c, best, margin, product, g)


def _times(w: Array, Q: Any) -> Array:
    return Q @ w
