"""The Bregman projection under linear rows, which statisticians call calibration.

For multipliers y, the weights are a projected mirror step (Deville and Särndal, 1992):

    w(y) = Π f⁻¹(f(prior) − Aᵀy)

The dual function is concave, with the gradient r(w(y)) − b and the Hessian −G, where G is the
covariance of the rows under the mobilities 1/f′(w) of the free weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax._sets import Limits
from mirrorjax.geometry._dual_step import damped, solve_active
from mirrorjax.geometry._linear import Linear
from mirrorjax.geometry._step import Setup


class Calibration(NamedTuple):
    """The prior is f⁻¹(f(base) + shift), which may be outside the range of the weights."""

    setup: Setup
    base: Array
    shift: Array
    rows: Linear
    limits: Limits

    def weights(self, y: Array, near: Array) -> Array:
        return self.setup.exact_step(self.base, self.shift - self.rows.transposed(y), near)

    def mobility(self, w: Array) -> Array:
        return jnp.where(self.setup.domain.margin(w) > 0, self.setup.mobility(w), 0)

    def covariance(self, w: Array) -> Array:
        return self.rows.covariance(self.setup.domain, self.mobility(w))

    def sides(self, y: Array) -> Array:
        """1 for a row on its upper bound or an equality, −1 on its lower, and else 0."""
        return jnp.where(self.limits.lower == self.limits.upper, 1, jnp.sign(y))


@jax.custom_jvp
def as_solution(problem: Calibration, w: Array, y: Array, response: Array) -> tuple[Array, Array]:
    """`w` and `y` unchanged, but differentiable as the solution of `problem`."""
    return w, y


@as_solution.defjvp
def _as_solution_jvp(primals: Any, tangents: Any) -> Any:
    """The active rows stay on their bounds: G·dy is what they would move by at a fixed y."""
    problem, response = primals[0], primals[3]
    w, y = as_solution(*primals)
    side = jax.lax.stop_gradient(problem.sides(y))

    def state(problem: Calibration, y: Array) -> tuple[Array, Array]:
        x = problem.weights(y, w)
        bound = jnp.where(side > 0, problem.limits.upper, problem.limits.lower)
        return x, jnp.where(side != 0, problem.rows.values(x) - bound, 0)

    with full_precision():
        _, (d_w, d_residual) = jax.jvp(lambda problem: state(problem, y), (problem,), tangents[:1])
        _, linear = jax.linearize(lambda y: state(problem, y), y)
        G = jax.lax.stop_gradient(problem).covariance(jax.lax.stop_gradient(w))
        eps = float(jnp.finfo(w.dtype).eps)
        regular = damped(G, eps**2 * response)

        def solve(_: Any, b: Array) -> Array:
            # One refinement takes out the ridge's bias.
            rough = solve_active(regular, side != 0, b)
            return rough + solve_active(regular, side != 0, b - dot(G, rough))

        d_y = jax.lax.custom_linear_solve(
            lambda y: -linear(jnp.where(side != 0, y, 0))[1], d_residual, solve, symmetric=True
        )
        return (w, y), (d_w + linear(d_y)[0], d_y)
