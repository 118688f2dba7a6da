"""The derivative of the answer, from its optimality conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.tracing import full_precision
from mirrorjax.geometry._calibration.problem import Problem
from mirrorjax.geometry._calibration.subproblem import damped, solve_active

_REFINEMENTS = 4  # They take out the bias of the ridge.


@jax.custom_jvp
def as_solution(problem: Problem, x: Array, y: Array, response: Array) -> tuple[Array, Array]:
    """`x` and `y` unchanged, but differentiable as the solution of `problem`."""
    return x, y


@as_solution.defjvp
def _as_solution_jvp(primals: Any, tangents: Any) -> Any:
    """The active rows stay on their bounds: G·dy is what they would move by at a fixed y."""
    problem, response = primals[0], primals[3]
    x, y = as_solution(*primals)
    equality = problem.limits.lower == problem.limits.upper
    side = jax.lax.stop_gradient(jnp.where(equality, 1, jnp.sign(y)))
    active = side != 0

    def state(problem: Problem, y: Array) -> tuple[Array, Array]:
        point = problem.family.differentiable(problem.push(y), x)
        bound = jnp.where(side > 0, problem.limits.upper, problem.limits.lower)
        return point, jnp.where(active, problem.values(point) - bound, 0)

    with full_precision():
        _, (d_x, d_residual) = jax.jvp(lambda problem: state(problem, y), (problem,), tangents[:1])
        _, linear = jax.linearize(lambda y: state(problem, y), y)
        G = jax.lax.stop_gradient(problem).covariance(jax.lax.stop_gradient(x))
        regular = damped(G, float(jnp.finfo(x.dtype).eps) ** 2 * response)

        def times_G(d_y: Array) -> Array:
            return -linear(jnp.where(active, d_y, 0))[1]

        def solve(times_G: Any, b: Array) -> Array:
            def refined(_: Array, d_y: Array) -> Array:
                return d_y + solve_active(regular, active, b - times_G(d_y))

            return jax.lax.fori_loop(0, _REFINEMENTS, refined, jnp.zeros_like(b))

        d_y = jax.lax.custom_linear_solve(times_G, d_residual, solve, symmetric=True)
        return (x, y), (d_x + linear(d_y)[0], d_y)
