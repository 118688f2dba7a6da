"""Derivatives of a solution, from its optimality conditions.

On the support the gradient is constant and the weights sum to 1. Differentiating gives
(PHP)·dw = −P·dg, where H is the Hessian and P centres a vector on the support.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import any_instance, where_needed
from mirrorjax._fused import dot
from mirrorjax.solvers._objectives import Objective

Linear = Callable[[Array], Array]

_LARGEST_FORMED = 512  # Up to this n, a face that defeats the iteration is decomposed instead.


@jax.custom_jvp
def as_optimum(objective: Objective, w: Array, value: Array) -> tuple[Array, Array]:
    """`w` and `value` unchanged, but differentiable as the minimizer and minimum of `objective`."""
    return w, value


@as_optimum.defjvp
def _as_optimum_jvp(primals: Any, tangents: Any) -> Any:
    objective = primals[0]
    w, value = as_optimum(*primals)
    support = w > 0

    def centre(v: Array) -> Array:
        v = jnp.where(support, v, 0)
        return jnp.where(support, v - jnp.sum(v) / jnp.sum(support, dtype=v.dtype), 0)

    def hessian(v: Array) -> Array:
        return centre(jax.jvp(lambda w: objective.value_and_grad(w)[1], (w,), (centre(v),))[1])

    def solve(hessian: Linear, b: Array) -> Array:
        # Centring twice leaves no part of a constant that was large beside the rest.
        return centre(_least_squares(hessian, centre(centre(b)), jnp.sum(support, dtype=jnp.int32)))

    # The value moves through the objective alone, since its slope along the face is 0.
    d_value, d_g = jax.jvp(lambda o: o.value_and_grad(w), (objective,), (tangents[0],))[1]
    d_w = jax.lax.custom_linear_solve(hessian, -centre(d_g), solve, symmetric=True)
    return (w, value), (d_w * jnp.where(jnp.isnan(w), w, 1), d_value)


def _least_squares(A: Linear, b: Array, rank: Array) -> Array:
    """A⁺b for a positive semi-definite A of at most this rank."""
    size = jnp.max(abs(b))
    b = b / jnp.where(size > 0, size, 1)
    unit = jnp.max(abs(A(b)))
    unit = jnp.where(unit > 0, unit, 1)
    small = len(b) <= _LARGEST_FORMED
    limit = 4 * rank + 20 if small else 20 * rank + 1000
    x, solved = _conjugate_residual(lambda v: A(v) / unit, b, limit)
    if small:

        def decomposed() -> Array:
            matrix = jax.lax.map(A, jnp.eye(len(b), dtype=b.dtype)) / unit
            rtol = 32 * float(jnp.finfo(b.dtype).eps)
            return dot(jnp.linalg.pinv(matrix, rtol=rtol, hermitian=True), b)

        x = where_needed(~solved, decomposed, x)
    return x * (size / unit)


class _Residual(NamedTuple):
    x: Array
    r: Array
    p: Array
    Ap: Array
    energy: Array
    norm: Array  # The largest gain of A seen so far.
    steps: Array
    going: Array


def _conjugate_residual(A: Linear, b: Array, limit: Array) -> tuple[Array, Array]:
    """A least-squares solution of Ax = b, and whether it solves the system itself.

    Unlike conjugate gradients, this method does not diverge if b has a part that A maps to 0.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    goal = (8 * eps) ** 2 * dot(b, b)

    def step(s: _Residual) -> _Residual:
        Ar = A(s.r)
        energy, length = dot(s.r, Ar), dot(s.r, s.r)
        norm = jnp.fmax(s.norm, energy / length)
        going = s.going & (length > goal) & (energy > 8 * eps * norm * length) & (s.steps < limit)
        p, Ap = (new + (energy / s.energy) * old for new, old in ((s.r, s.p), (Ar, s.Ap)))
        rate = energy / dot(Ap, Ap)
        x, r = jnp.where(going, s.x + rate * p, s.x), jnp.where(going, s.r - rate * Ap, s.r)
        return _Residual(x, r, p, Ap, energy, norm, s.steps + 1, going)

    zero, one = jnp.zeros_like(b), jnp.ones_like(goal)
    start = _Residual(zero, b, zero, zero, one, 0 * one, jnp.int32(0), goal > 0)
    end = jax.lax.while_loop(lambda s: any_instance(s.going), step, start)

    # A residual that is left lies in A's null space, as does the part of x to be rid of.
    length = dot(end.r, end.r)
    solved = ~(length > 1e4 * goal)
    return jnp.where(solved, end.x, end.x - end.r * (dot(end.r, end.x) / length)), solved
