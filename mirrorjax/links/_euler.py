"""Logarithms made of two powers: Euler's, and Kaniadakis's three-parameter one."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.checks import is_traced
from mirrorjax.links._base import Link
from mirrorjax.links._elementary import expm1_over
from mirrorjax.links._pytree import Requirement


def _abel(high: Array, low: Array, t: Array) -> Array:
    """(e^(high·t) − e^(low·t)) / (high − low), with the larger exponential factored out."""
    return jnp.exp(jnp.where(t < 0, low, high) * t) * expm1_over(
        jnp.where(t < 0, high - low, low - high), t
    )


def _ordered(a: chex.Numeric, b: chex.Numeric) -> tuple[Array, Array]:
    # Not maximum and minimum, whose derivatives at a tie are averages.
    return jnp.where(a >= b, a, b), jnp.where(a >= b, b, a)


class _TwoPowers(Link):
    """G′(t) = share · e^(high·t) + (1 − share) · e^(low·t), with low ≤ 0 ≤ high."""

    _monotone: ClassVar[bool] = True

    def _powers(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        # With one power at 0 this is a Tsallis logarithm, which has a floor or a ceiling.
        high, low = self._powers()
        limit = -1 / jnp.where(high + low == 0, 1, high + low)
        return (
            jnp.where((low == 0) & (high > 0), limit, -jnp.inf),
            jnp.where((high == 0) & (low < 0), limit, jnp.inf),
        )

    def _dual_increases(self) -> Any:
        return self._range(float)[1] > 1


class Euler(_TwoPowers):
    """The two-parameter logarithm (wᵃ − wᵇ) / (a − b), inverted numerically.

    `Euler(1 − q, 0)` is `Tsallis(q)` and `Euler(κ, −κ)` is `Kaniadakis(κ)`.

    Attributes:
        a: One power.
        b: The other, with a·b ≤ 0 so that the logarithm increases everywhere.

    Examples:
        >>> print(links.Euler(1.0, -0.5).forward(4.0))
        2.33333
    """

    a: chex.Numeric
    b: chex.Numeric

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        # Of two powers with one sign, the smaller belongs at 0.
        xp: Any = jnp if is_traced(self) else np
        a, b, same = self.a, self.b, self.a * self.b > 0
        smaller = {"a": same & (abs(a) <= abs(b)), "b": same & (abs(b) < abs(a))}
        return {
            name: (xp.where(x, 0, -math.inf), xp.where(x, 0, math.inf))
            for name, x in smaller.items()
        }

    def _requirements(self) -> Iterator[Requirement]:
        yield self.a * self.b <= 0, "a·b ≤ 0 to increase on its whole domain (0, ∞)"

    def _powers(self) -> tuple[Array, Array]:
        return _ordered(self.a, self.b)

    def G(self, t: Array) -> Array:
        return _abel(*self._powers(), t)

    def _slope(self, t: Array) -> Array:
        return _abel_slope(*self._powers(), t)


def _abel_slope(high: Array, low: Array, t: Array) -> Array:
    """The derivative of `_abel`, as a sum of two terms that are never negative."""
    factor = jnp.where(t < 0, low, high)
    return factor * _abel(high, low, t) + jnp.exp(jnp.where(t < 0, high, low) * t)


class ThreeParameter(_TwoPowers):
    """Kaniadakis's three-parameter logarithm, inverted numerically.

        (λ^κ (w^(r+κ) − 1) − λ^−κ (w^(r−κ) − 1)) / ((r + κ) λ^κ − (r − κ) λ^−κ)

    With λ = 1 it is `Euler(r + κ, r − κ)`.

    Attributes:
        kappa: −1 ≤ κ ≤ 1.
        r: −|κ| ≤ r ≤ |κ|.
        lam: λ > 0.

    Examples:
        >>> print(links.ThreeParameter(0.5, 0.0, 3.0).forward(4.0))
        1.75
    """

    kappa: chex.Numeric
    r: chex.Numeric
    lam: chex.Numeric

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        return {"kappa": (-1, 1), "r": (-abs(self.kappa), abs(self.kappa))}

    def _requirements(self) -> Iterator[Requirement]:
        yield abs(self.kappa) <= 1, "−1 ≤ kappa ≤ 1"
        yield abs(self.r) <= abs(self.kappa), "|r| ≤ |kappa| to increase on its whole domain"
        yield (self.lam > 0) & (self.lam < math.inf), "lam > 0"

    def _powers(self) -> tuple[Array, Array]:
        return _ordered(self.r + self.kappa, self.r - self.kappa)

    def G(self, t: Array) -> Array:
        # Euler's generator, shifted to start at ln λ. Its addition law gives the difference
        # G(ln λ + t) − G(ln λ) as two terms of one sign.
        high, low = self._powers()
        shift = jnp.log(self.lam)
        inner, outer = jnp.where(shift < 0, low, high), jnp.where(shift < 0, high, low)
        rise = inner * _abel(high, low, shift) * expm1_over(inner, t)
        rise += jnp.exp(outer * shift) * _abel(high, low, t)
        return rise / _abel_slope(high, low, shift)

    def _slope(self, t: Array) -> Array:
        shift = jnp.log(self.lam)
        return _abel_slope(*self._powers(), shift + t) / _abel_slope(*self._powers(), shift)
