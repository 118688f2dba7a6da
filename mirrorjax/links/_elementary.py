"""Deformed elementary functions f(a·x)/a, exact in value and derivative at and near a = 0."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mirrorjax.links._kernels import expm1, log1p, series

Elementwise = Callable[[Array], Array]


def _deformed(
    f: Elementwise, slope: Elementwise, taylor: Callable[[int], float], radius: float
) -> Callable[[Array | float, Array], Array]:
    """(a, x) ↦ f(a·x)/a, for an f(z) = z + Σ taylor(k)·zᵏ that is itself accurate near 0.

    The quotient then needs care only at a·x = 0. Its derivative in `a` cancels for all small
    a·x, so within `radius` that comes from the series.
    """

    @jax.custom_jvp
    def quotient(a: Array, x: Array) -> Array:
        z = a * x
        # A NaN here is 0·∞, or comes from x: either way the answer is x.
        resolved = abs(z) > float(jnp.finfo(x.dtype).eps) / 4
        return jnp.where(resolved, f(z) * (1 / jnp.where(a == 0, 1, a)), x)

    def by_a(a: Array, x: Array, value: Array) -> Array:
        small = abs(a * x) < radius
        near = jnp.where(small, x, 0)
        factor = series(a * near, lambda k: (k + 1) * taylor(k + 2), radius)
        far = jnp.where(jnp.isinf(x), 0, x)  # At ±∞ a finite value is a limit, and x·f′ is 0.
        difference = (far * slope(a * far) - value) / jnp.where(a == 0, 1, a)
        return jnp.where(small, near * near * factor, difference)

    def jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        (a, x), (da, dx) = primals, tangents
        value = quotient(a, x)
        # An infinite value is a cut-off or a pole. Its slope must not reach other gradients.
        flat = jnp.isinf(value)
        x, finite = jnp.where(flat, 0, x), jnp.where(flat, 0, value)
        tangent = jnp.zeros_like(value)
        if not isinstance(dx, SymbolicZero):
            tangent += jnp.where(flat, 0, slope(a * x)) * dx
        if not isinstance(da, SymbolicZero):
            tangent += by_a(a, x, finite) * da
        return value, tangent

    quotient.defjvp(jvp, symbolic_zeros=True)
    return lambda a, x: quotient(jnp.asarray(a, jnp.result_type(x)), jnp.asarray(x))


def _sinh(z: Array) -> Array:
    near = z * series(z * z, lambda k: 1 / math.factorial(2 * k + 1), 0.75**2)
    return jnp.where(abs(z) < 0.75, near, (jnp.exp(z) - jnp.exp(-z)) / 2)


def _hypot1(z: Array) -> Array:
    huge = abs(z) > 1e9
    return jnp.where(huge, abs(z), jnp.sqrt(1 + jnp.where(huge, 0, z) ** 2))


def _asinh(z: Array) -> Array:
    size = abs(z)
    ratio = jnp.where(size < jnp.inf, size / (1 + _hypot1(z)), 1)
    return jnp.copysign(log1p(size + size * ratio), z)


def cosh(z: Array) -> Array:
    """cosh z, from the one transcendental that XLA computes fastest on a CPU."""
    return (jnp.exp(z) + jnp.exp(-z)) / 2


def _asinh_taylor(k: int) -> float:
    return math.comb(k - 1, k // 2) * (-0.25) ** (k // 2) / k if k % 2 else 0.0


expm1_over = _deformed(expm1, jnp.exp, lambda k: 1 / math.factorial(k), 0.25)
"""(exp(a·x) − 1) / a."""

log1p_over = _deformed(log1p, lambda z: 1 / (1 + z), lambda k: -((-1) ** k) / k, 0.2)
"""log(1 + a·x) / a, with log 0 = −∞ continued to negative arguments."""

sinh_over = _deformed(_sinh, cosh, lambda k: k % 2 / math.factorial(k), 0.4)
"""sinh(a·x) / a."""

asinh_over = _deformed(_asinh, lambda z: 1 / _hypot1(z), _asinh_taylor, 0.4)
"""asinh(a·x) / a."""
