"""The Tsallis q-logarithm."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import chex
import jax.numpy as jnp
from jax import Array

from mirrorjax.links._base import Link
from mirrorjax.links._elementary import expm1_over, log1p_over
from mirrorjax.links._kernels import log
from mirrorjax.links._pytree import Requirement


class Tsallis(Link):
    """The q-logarithm (w^(1−q) − 1) / (1 − q), with inverse [1 + (1 − q)y]₊^(1/(1−q)).

    q = 1 is the natural logarithm, q = 0 gives Euclidean geometry and q = 2 Itakura–Saito.
    For q < 1 the inverse is 0 below −1/(1 − q), so steps can set weights to exactly 0.
    For q > 1 it is infinite from 1/(q − 1) on.

    Attributes:
        q: The entropic index, q ≥ 0. DMD needs q < 2.

    Examples:
        >>> print(jax.vmap(lambda q: links.Tsallis(q).forward(4.0))(jnp.array([0.0, 0.5, 2.0])))
        [3.   2.   0.75]
    """

    q: chex.Numeric

    _monotone: ClassVar[bool] = True

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        return {"q": (0, math.inf)}

    def _requirements(self) -> Iterator[Requirement]:
        yield (self.q >= 0) & (self.q < math.inf), "q ≥ 0 (q = 1 is the natural logarithm)"

    @property
    def _power(self) -> Array:
        return jnp.asarray(1 - self.q)

    def G(self, t: Array) -> Array:
        return expm1_over(self._power, t)

    def G_inverse(self, y: Array) -> Array:
        return log1p_over(self._power, y)

    def _slope(self, t: Array) -> Array:
        return jnp.exp(self._power * t)

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        a = self._power
        limit = -1 / jnp.where(a == 0, 1, a)
        return jnp.where(a > 0, limit, -jnp.inf), jnp.where(a < 0, limit, jnp.inf)

    def _derivative(self, w: Array) -> Array:
        slope = jnp.exp(-self.q * jnp.log(jnp.where(w == 0, 1, w)))
        return jnp.where((w == 0) & (self.q > 0), jnp.inf, slope)

    def _potential(self, w: Array) -> Array:
        # Two forms of one integral: the first divides by 2 − q, the second by 1 − q.
        a, t = self._power, jnp.log(jnp.where(w == 0, 1, w))
        first = a > -0.5
        divisor = jnp.where(first, 1 + a, a)
        inside = jnp.where(first, w * self.G(jnp.where(first, t, 0)), expm1_over(1 + a, t)) - (
            w - 1
        )
        at_zero = jnp.where(a > -1, 1 / jnp.where(a > -1, 1 + a, 1), jnp.inf)
        return jnp.where(w == 0, at_zero, inside / divisor)

    def _area(self, w: Array) -> Array:
        a, t = self._power, log(jnp.where(w == 0, 1, w))
        return jnp.where(w == 0, 0, jnp.where(a > -1, w * (self.G(t) - 1) / (1 + a), -jnp.inf))

    def _translate(self, w: Array, u: Array) -> tuple[Array, Array]:
        # With a = 1 − q the new weight is (wᵃ + a·u)^(1/a) = w · exp_q(u / wᵃ). The second form
        # holds through a = 0. Where wᵃ is 0, or so small that u / wᵃ could overflow, it is dropped.
        a, info = self._power, jnp.finfo(w.dtype)
        negligible = (w < float(info.max) ** -0.8) & (a > 0.75)
        dropped = (a > 0) & ((w == 0) | negligible | (a * u * float(info.eps) > jnp.maximum(w, 1)))
        rest = a * u + jnp.where(a == 1, w, 0)
        argument = jnp.where(dropped, rest, w)
        t = log(jnp.where(argument > 0, argument, 1))

        relative = jnp.where(dropped | ((w == 0) & (a < 0)), 0, u)
        relative = log1p_over(a, relative * jnp.exp(-a * jnp.where(dropped, 0, t)))
        absolute = jnp.where(rest > 0, t * (1 / jnp.where(a > 0, a, 1)), -jnp.inf)
        return jnp.where(dropped, 1, w), jnp.where(dropped, absolute, relative)

    def _is_euclidean(self) -> Any:
        return self.q == 0

    def _dual_increases(self) -> Any:
        return self.q < 2
