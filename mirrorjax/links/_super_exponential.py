"""The super-exponential logarithm, built on Lambert's W."""

import math
from collections.abc import Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax.links import _newton
from mirrorjax.links._base import Link
from mirrorjax.links._elementary import expm1_over, log1p_over
from mirrorjax.links._kernels import log1p
from mirrorjax.links._pytree import Requirement


def lambert_w(t: Array) -> Array:
    """The principal solution s of s·eˢ = t, and NaN for t < −1/e."""
    real = (t >= -1 / math.e) & (t < jnp.inf)
    x = jnp.where(real, t, 0)
    log = log1p(jax.lax.stop_gradient(x))
    guess = log * (1 - log1p(log) / (2 + log))  # Winitzki's approximation
    s = _newton.invert(
        lambda s: s * jnp.exp(s), lambda s: (1 + s) * jnp.exp(s), x, guess, jnp.zeros((), x.dtype)
    )
    return jnp.where(real, s, nan_unless(t > 0, t))


class SuperExponential(Link):
    """The logarithm (1 − α)·(exp(W(ln w) / (γ (1 − α))) − 1), where W is Lambert's function.

    It is real only for w ≥ exp(−1/e) ≈ 0.69 and NaN below, so it serves DMD and dual MMD but not
    GEG. Its slope at 1 is 1/γ.

    Attributes:
        alpha: α > 0 and α ≠ 1. DMD needs α < 1 or α > 2.
        gamma: γ ≥ 1.

    Examples:
        >>> print(links.SuperExponential(0.5, 2.0).derivative(1.0))
        0.5
    """

    alpha: chex.Numeric
    gamma: chex.Numeric

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        return {"gamma": (1, math.inf)}

    def _requirements(self) -> Iterator[Requirement]:
        yield (self.alpha > 0) & (self.alpha != 1), "alpha > 0 and alpha ≠ 1"
        yield self.gamma >= 1, "gamma ≥ 1"

    @property
    def _rate(self) -> Array:
        return 1 / jnp.asarray(1 - self.alpha)

    def G(self, t: Array) -> Array:
        return expm1_over(self._rate, lambert_w(t) / self.gamma)

    def G_inverse(self, y: Array) -> Array:
        s = self.gamma * log1p_over(self._rate, y)
        return nan_unless(s >= -1, s * jnp.exp(s))

    def _slope(self, t: Array) -> Array:
        s = lambert_w(t)
        return jnp.exp(s * (self._rate / self.gamma - 1)) / (self.gamma * (1 + s))

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        return jnp.asarray(-jnp.inf, dtype), jnp.where(self.alpha > 1, self.alpha - 1, jnp.inf)

    def _increases(self) -> bool:
        return False

    def _describe_domain(self) -> str:
        return "its logarithm is real only for weights of at least exp(−1/e) = 0.69"

    def _dual_increases(self) -> Any:
        return (self.alpha < 1) | (self.alpha > 2)
