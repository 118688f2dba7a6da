"""Symmetric systems that are known by their products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, while_loop
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax._plumbing.operators import Linear

_FORCING = 1e-4  # The share of its energy that an inexact Newton step may miss.
_ULPS = 8  # Of error in a product. A residual or a curvature below that is noise.
_SLACK = 100  # A residual within this factor of noise does not show that there is no solution.


class _Gradients(NamedTuple):
    x: Array
    Bx: Array
    r: Array
    p: Array
    square: Array  # Of the residual.
    energy: Array
    steps: Array
    going: Array


def conjugate_gradients(
    products: Callable[[Array], tuple[Array, Array]], b: Array, accuracy: Array, limit: Array
) -> tuple[Array, Array, Array]:
    """A truncated Newton step (Dembo and Steihaug, 1983): x ≈ A⁻¹b, Bx and the steps taken.

    `products(v)` is Av and Bv, for a B that comes at no cost. An error of `accuracy` in the energy
    xᵀAx is harmless. With a `limit` of 0 there are no steps.
    """
    first = dot(b, b)

    def step(s: _Gradients) -> _Gradients:
        Ap, Bp = products(s.p)
        curvature = dot(s.p, Ap)
        going = s.going & (curvature > 0)
        # Along negative curvature there is no minimum, and the line search finds how far to go.
        length = jnp.where(going, s.square / curvature, (s.going & (s.steps == 0)).astype(b.dtype))
        x, r = s.x + length * s.p, jnp.where(going, s.r - length * Ap, s.r)
        square, energy = dot(r, r), s.energy + length * s.square
        harmless = jnp.maximum(accuracy, _FORCING**2 * energy)
        goal = jnp.minimum(_FORCING * jnp.minimum(energy, first), harmless)
        going &= (square > goal) & (s.steps < limit)
        p = jnp.where(going, r + (square / s.square) * s.p, 0)
        Bx = jnp.where(s.going, s.Bx + length * Bp, s.Bx)
        return _Gradients(x, Bx, r, p, square, energy, s.steps + s.going.astype(jnp.int32), going)

    going = (limit > 0) & (first > 0)
    start = _Gradients(0 * b, 0 * b, b, b, first, 0 * first, jnp.int32(0), going)
    end = while_loop(lambda s: s.going, step, start)
    return end.x, end.Bx, end.steps


class _Residual(NamedTuple):
    x: Array
    r: Array
    p: Array
    Ap: Array
    energy: Array
    norm: Array  # The largest gain of A seen so far.
    steps: Array
    going: Array


def conjugate_residual(A: Linear, b: Array, limit: Array) -> tuple[Array, Array]:
    """A least-squares solution of Ax = b, and whether it solves the system itself.

    Unlike conjugate gradients, this method does not diverge if b has a part that A maps to 0.
    """
    noise = _ULPS * float(jnp.finfo(b.dtype).eps)
    goal = noise**2 * reduce_together([b * b])[0]

    def step(s: _Residual) -> _Residual:
        Ar = A(s.r)
        energy, length = reduce_together([s.r * Ar, s.r * s.r])
        norm = jnp.fmax(s.norm, energy / length)
        going = s.going & (length > goal) & (energy > noise * norm * length) & (s.steps < limit)
        p, Ap = (new + (energy / s.energy) * old for new, old in ((s.r, s.p), (Ar, s.Ap)))
        rate = energy / reduce_together([Ap * Ap])[0]
        x, r = jnp.where(going, s.x + rate * p, s.x), jnp.where(going, s.r - rate * Ap, s.r)
        return _Residual(x, r, p, Ap, energy, norm, s.steps + 1, going)

    zero, one = jnp.zeros_like(b), jnp.ones_like(goal)
    start = _Residual(zero, b, zero, zero, one, 0 * one, jnp.int32(0), goal > 0)
    end = packed_while_loop(lambda s: s.going, step, start)

    # A residual that is left lies in A's null space, as does the part of x to be rid of.
    length, overlap = reduce_together([end.r * end.r, end.r * end.x])
    solved = ~(length > _SLACK**2 * goal)
    return jnp.where(solved, end.x, end.x - end.r * (overlap / length)), solved


class _Normal(NamedTuple):
    x: Array
    r: Array
    p: Array
    square: Array  # Of Ar.
    steps: Array
    going: Array


def normal_equations(A: Linear, b: Array, limit: Array) -> tuple[Array, Array]:
    """As `conjugate_residual`, for an A that may be indefinite, by CGLS."""
    noise = _ULPS * float(jnp.finfo(b.dtype).eps)
    goal = noise**2 * dot(b, b)

    def step(s: _Normal) -> _Normal:
        Ar = A(s.r)
        square, length = reduce_together([Ar * Ar, s.r * s.r])
        going = s.going & (length > goal) & (square > noise**2 * length) & (s.steps < limit)
        p = Ar + (square / s.square) * s.p
        Ap = A(p)
        rate = square / dot(Ap, Ap)
        x, r = jnp.where(going, s.x + rate * p, s.x), jnp.where(going, s.r - rate * Ap, s.r)
        return _Normal(x, r, p, square, s.steps + 1, going)

    start = _Normal(0 * b, b, 0 * b, jnp.ones_like(goal), jnp.int32(0), goal > 0)
    end = packed_while_loop(lambda s: s.going, step, start)
    return end.x, ~(dot(end.r, end.r) > _SLACK**2 * goal)
