"""Logarithms and exponentials with short dependency chains, accurate to a few ulps.

A mirror step is four of these in a row. On a CPU, XLA's own are long serial polynomials in
float32 and scalar library calls in float64; a step built on them takes two to five times as long.
An accelerator has quick ones of its own, so `log`, `log1p` and `expm1` are XLA's there.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def polynomial(x: Array, coefficients: Sequence[Array | float]) -> Array:
    """Σ coefficients[k]·xᵏ, by Estrin's scheme."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return jnp.asarray(terms[0])


def series(x: Array, coefficient: Callable[[int], float], radius: float) -> Array:
    """Σ coefficient(k)·xᵏ, with the terms that the dtype resolves for |x| ≤ radius."""
    negligible = float(jnp.finfo(x.dtype).eps) / 4 * max(abs(coefficient(k)) for k in (0, 1))
    count = 1 + max(k for k in range(64) if abs(coefficient(k)) * radius**k > negligible)
    return polynomial(x, [coefficient(k) for k in range(count)])


def _integer(x: Array) -> np.dtype:
    return jnp.dtype(f"int{8 * x.dtype.itemsize}")


def logarithm(y: Array, y_minus_one: Array | None = None, base: float = math.e) -> Array:
    """The logarithm of a positive and finite y. Near 1 it keeps the digits of `y_minus_one`.

    It is for a CPU alone, where y is never subnormal.
    """
    # Write y = 2ᵉ·m with m in [√½, √2). Then ln m = 2·atanh(z) for z = (m − 1) / (m + 1).
    mantissa_bits, integer = jnp.finfo(y.dtype).nmant, _integer(y)
    bits = jax.lax.bitcast_convert_type(y, integer)
    e = (bits - np.array(math.sqrt(0.5), y.dtype).view(integer)) >> mantissa_bits
    f = jax.lax.bitcast_convert_type(bits - (e << mantissa_bits), y.dtype) - 1
    if y_minus_one is not None:
        f = jnp.where(e == 0, y_minus_one, f)
    z = f / (2 + f)
    value = z * series(z * z, lambda k: 2 / (2 * k + 1) / math.log(base), 0.0295)
    return value + e.astype(jnp.int32).astype(y.dtype) * math.log(2, base)


def exp2(x: Array) -> Array:
    """2ˣ, which is 0 or ∞ from half a binade short of the dtype's range. It has no derivative."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    x = jnp.where(x < -bias, -bias, jnp.where(x > bias + 1, bias + 1, x))
    whole = jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^nmant leaves an integer in the last bits, from where it is shifted to the exponent.
    bits = jax.lax.bitcast_convert_type(whole + (2.0**info.nmant + bias), _integer(x))
    power = jax.lax.bitcast_convert_type(bits << info.nmant, x.dtype)
    return power * series(x - whole, lambda k: math.log(2) ** k / math.factorial(k), 0.5)


def power(y: Array, y_minus_one: Array, exponent: Array) -> Array:
    """max(y, 0) to a power. Near 1 it keeps the digits of `y_minus_one`. It has no derivative."""

    def on_cpu() -> Array:
        stage = jax.lax.optimization_barrier  # As two short kernels it takes half the time.
        return stage(exp2(stage(exponent * _at_the_ends(y, logarithm(y, y_minus_one, base=2)))))

    def plain() -> Array:
        value = jnp.where(y > 0.5, jnp.log1p(y_minus_one), jnp.log(y))
        return jnp.exp(exponent * _at_the_ends(y, value))

    return jax.lax.platform_dependent(cpu=on_cpu, default=plain)


def _at_the_ends(y: Array, value: Array) -> Array:
    """The logarithm of any y, given a `value` that holds if y is positive and finite."""
    return jnp.where((y > 0) & (y < jnp.inf), value, jnp.where(y <= 0, -jnp.inf, y))


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x, and −∞ for x ≤ 0."""
    return _at_the_ends(x, jax.lax.platform_dependent(x, cpu=logarithm, default=jnp.log))


log.defjvps(lambda dx, _value, x: dx / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x), and −∞ with slope 0 for x ≤ −1."""
    return _at_the_ends(1 + x, jax.lax.platform_dependent(x, cpu=_log1p, default=jnp.log1p))


log1p.defjvps(lambda dx, _value, x: dx * jnp.where(x > -1, 1 / jnp.where(x > -1, 1 + x, 1), 0))


def _log1p(x: Array) -> Array:
    return logarithm(1 + x, x)


def expm1(x: Array) -> Array:
    """eˣ − 1. For derivatives use `expm1_over`."""
    return jax.lax.platform_dependent(x, cpu=_expm1, default=jnp.expm1)


def _expm1(x: Array) -> Array:
    near = x * series(x, lambda k: 1 / math.factorial(k + 1), 0.4)
    return jnp.where(abs(x) < 0.4, near, jnp.exp(x) - 1)
