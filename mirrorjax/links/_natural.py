"""The natural logarithm."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from mirrorjax.links._base import Link
from mirrorjax.links._limits import unbounded


class Natural(Link):
    """The natural logarithm, G(t) = t. Its mirror step is exponentiated gradient.

    Examples:
        >>> print(links.Natural().inverse(0.0))
        1.0
    """

    _monotone: ClassVar[bool] = True

    def G(self, t: Array) -> Array:
        return t

    def G_inverse(self, y: Array) -> Array:
        return y

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        return unbounded(dtype)

    def _potential(self, w: Array) -> Array:
        return w * jnp.log(jnp.where(w == 0, 1, w)) - (w - 1)

    def _area(self, w: Array) -> Array:
        return w * (jnp.log(jnp.where(w == 0, 1, w)) - 1)

    def _translate(self, w: Array, u: Array) -> tuple[Array, Array]:
        return w, u

    def _dual_increases(self) -> bool:
        return True
