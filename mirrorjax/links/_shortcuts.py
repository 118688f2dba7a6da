"""Quick forms of steps with the Tsallis link. None is meant to be differentiated.

The paper's two steps return ∞ for an entry that needs the general form. Throughout, a = 1 − q.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.links._kernels import exp2, logarithm, polynomial, power

_RADIUS = 1 / 16  # Of the series. Each term gains four bits, so that float32 needs six.


def dmd_step(a: Array, w: Array, u: Array) -> Array:
    """max(log_q(exp_q(w) + u), 0) for small weights, by the Taylor series of both functions."""
    z = u + _series(w, lambda k: (1 - k * a) / (k + 1))  # exp_q(w) − 1 + u
    new = _series(jnp.where(z < 0, 0, z), lambda k: (a - k) / (k + 1))  # log_q(1 + z)
    # From z = −1 down the paper takes GEG's step instead, which is 0 as well up to q = ½.
    holds = (w <= _RADIUS) & (z <= _RADIUS) & ((z > -1) | (a >= 0.5))
    return jnp.where(holds, new, jnp.inf)


def _series(x: Array, ratio: Callable[[int], Array]) -> Array:
    """x + c₂x² + c₃x³ + …, where cₖ₊₁ = cₖ · ratio(k). For q from 0 to 2 no ratio exceeds 1."""
    terms = math.ceil(math.log(float(jnp.finfo(x.dtype).eps), _RADIUS))
    coefficients = [ratio(1)]
    for k in range(2, terms):
        coefficients.append(coefficients[-1] * ratio(k))
    return x + x * x * polynomial(x, coefficients)


def geg_step(a: Array, w: Array, u: Array) -> Array:
    """max(wᵃ + a·u, 0)^(1/a), as w · (1 + a·u / wᵃ)^(1/a), unless that overflows."""
    # A CPU overlaps the work on several entries only if each is short. So every logarithm and
    # exponential gets a kernel of its own, which nearly halves the time.
    stage = jax.lax.optimization_barrier
    a = _off_zero(a)
    positive = w > 0

    exponent = stage(jnp.where(positive, -a * logarithm(w, base=2), 0))
    change = a * u * stage(exp2(exponent))
    # A weight of 0 becomes (a·u)^(1/a): the same form, with 1 for w and nothing added to a·u.
    factor = jnp.where(positive, 1 + change, change)
    rise = jnp.where(positive, change, change - 1)
    growth = stage(jnp.where(factor > 0, logarithm(factor, rise, base=2), -jnp.inf) * (1 / a))
    return jnp.where(positive, w, jnp.where(a > 0, 1, jnp.inf)) * exp2(growth)


def geg_path(a: Array, w: Array) -> Callable[[Array], tuple[Array, Array]]:
    """u ↦ GEG's step and its derivative in u. It takes the power of w once for all u."""
    a, eps = _off_zero(a), float(jnp.finfo(w.dtype).eps)
    slope = power(w, w - 1, -a)

    def step(u: Array) -> tuple[Array, Array]:
        change = a * u * slope
        kept = abs(change) < 1 / eps  # Elsewhere wᵃ is 0, or is lost beside a·u.
        factor = jnp.where(kept, 1 + change, a * u)
        # Two half steps reach from the smallest weight to the largest without overflow.
        half = power(factor, jnp.where(kept, change, factor - 1), 0.5 / a)
        new = jnp.where(kept, w, 1) * half * half
        return new, new * jnp.where(kept, slope, 1) / factor

    return step


def _off_zero(a: Array) -> Array:
    """For a = 0, a number that is as good as the limit."""
    return jnp.where(a == 0, -(float(jnp.finfo(a.dtype).eps) ** 2), a)
