"""Derivatives of a solution, from its optimality conditions.

On the free weights the gradient is constant within each simplex, the others follow their bounds,
and the sums follow the totals. Differentiating gives (PHP)·dw = −P·dg, where H is the Hessian and
P centres a vector on the free weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._plumbing.tracing import Traced, full_precision
from mirrorjax.solvers._objectives import Objective
from mirrorjax.solvers._product import Feasible

Linear = Callable[[Array], Array]

_LARGEST_FORMED = 512  # Up to this n, a face that defeats the iteration is decomposed instead.


@jax.custom_jvp
def as_optimum(
    objective: Objective, domain: Feasible, w: Array, value: Array
) -> tuple[Array, Array]:
    """`w` and `value` unchanged, but differentiable as the minimizer and minimum of `objective`."""
    return w, value


@as_optimum.defjvp
def _as_optimum_jvp(primals: Any, tangents: Any) -> Any:
    with full_precision():  # The rule may be traced long after the solver was.
        w, value = as_optimum(*primals)
        return (w, value), _tangents(primals[0], primals[1], w, tangents[0], tangents[1])


def _tangents(
    objective: Objective, domain: Feasible, w: Array, d_objective: Any, d_domain: Any
) -> tuple[Array, Array]:
    # The value moves through the objective alone, since its slope along the face is 0.
    (_, g), (d_value, d_g) = _push_forward(lambda o: o.value_and_grad(w), objective, d_objective)
    free, product = domain.margin(w) > 0, objective.hessian(w)
    shift = None
    if jax.tree.leaves(domain):
        free, shift = _follow_bounds(domain, d_domain, w, jax.lax.stop_gradient(g), free)
        d_value, d_g = d_value + dot(g, shift), d_g + product(shift)

    def centre(v: Array) -> Array:
        v = jnp.where(free, v, 0)
        return jnp.where(free, v - ratio(domain.sum(v), domain.sum(free.astype(v.dtype))), 0)

    def solve(hessian: Linear, b: Array) -> Array:
        # Centring twice leaves no part of a constant that was large beside the rest.
        return centre(_least_squares(hessian, centre(centre(b)), jnp.sum(free, dtype=jnp.int32)))

    d_w = jax.lax.custom_linear_solve(
        lambda v: centre(product(centre(v))), -centre(d_g), solve, symmetric=True
    )
    d_w = d_w if shift is None else d_w + shift
    return d_w * jnp.where(jnp.isnan(w), w, 1), d_value


def _follow_bounds(
    domain: Feasible, d_domain: Feasible, w: Array, g: Array, free: Array
) -> tuple[Array, Array]:
    """The weights that take up any change, and one change that keeps the weights on their face."""
    # A vertex has no free weight. The last one filled takes up the change, which is one-sided.
    price = domain.multiplier(g)
    vertex = domain.sum(free.astype(w.dtype)) == 0
    free |= vertex & (g == price) & (domain.lower < domain.upper)
    on_cap = (w >= domain.upper) & ((w > domain.lower) | (g < price))
    _, (d_lower, d_upper, d_total) = jax.jvp(
        lambda d: (d.lower, d.upper, d.total), (domain,), (d_domain,)
    )
    held = jnp.where(free, 0, jnp.where(on_cap, d_upper, d_lower))
    share = ratio(free.astype(w.dtype), domain.sum(free.astype(w.dtype)))
    return free, held + share * (d_total - domain.sum(held))


def _push_forward(function: Callable[[Any], Any], x: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp`, or its equal from reverse mode twice if a `custom_vjp` rules that out."""
    programs = jax.tree.leaves(x, is_leaf=lambda part: isinstance(part, Traced))
    if not any(isinstance(part, Traced) and part.has_custom_vjp for part in programs):
        return jax.jvp(function, (x,), (tangent,))
    result, pull_back = jax.vjp(function, x)
    _, transposed = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, result))
    return result, transposed((tangent,))[0]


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
    end = while_loop(lambda s: s.going, step, start)

    # A residual that is left lies in A's null space, as does the part of x to be rid of.
    length = dot(end.r, end.r)
    solved = ~(length > 1e4 * goal)
    return jnp.where(solved, end.x, end.x - end.r * (dot(end.r, end.x) / length)), solved
