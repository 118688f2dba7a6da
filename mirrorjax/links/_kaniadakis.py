"""The Kaniadakis κ-logarithm."""

from collections.abc import Iterator
from typing import Any, ClassVar

import chex
import jax.numpy as jnp
from jax import Array

from mirrorjax.links._base import Link
from mirrorjax.links._elementary import asinh_over, cosh, sinh_over
from mirrorjax.links._limits import unbounded
from mirrorjax.links._pytree import Requirement


class Kaniadakis(Link):
    """The κ-logarithm (w^κ − w^−κ) / 2κ, that is G(t) = sinh(κt) / κ.

    Attributes:
        kappa: −1 ≤ κ ≤ 1. The sign has no effect, and κ = 0 is the natural logarithm.

    Examples:
        >>> print(links.Kaniadakis(0.5).forward(4.0))
        1.5
    """

    kappa: chex.Numeric

    _monotone: ClassVar[bool] = True

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        return {"kappa": (-1, 1)}

    def _requirements(self) -> Iterator[Requirement]:
        yield abs(self.kappa) <= 1, "−1 ≤ kappa ≤ 1"

    def G(self, t: Array) -> Array:
        return sinh_over(jnp.asarray(self.kappa), t)

    def G_inverse(self, y: Array) -> Array:
        return asinh_over(jnp.asarray(self.kappa), y)

    def _slope(self, t: Array) -> Array:
        return cosh(self.kappa * t)

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        return unbounded(dtype)

    def _dual_increases(self) -> bool:
        return True
