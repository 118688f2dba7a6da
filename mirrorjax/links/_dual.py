"""Mirror duality: a link with its logarithm and exponential swapped."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirrorjax.links._base import Link
from mirrorjax.links._kernels import log1p
from mirrorjax.links._quadrature import integrate


class Dual(Link):
    """The mirror dual of a link: `forward` is exp_G and `inverse` is log_G.

    The mirror step with `Dual(link)` is Dual Mirror Descent. `Dual(Dual(link))` is `link`.

    Attributes:
        link: The link to dualize.

    Examples:
        >>> print(links.Dual(links.Tsallis(0.5)).forward(2.0))
        4.0
    """

    link: Link

    def __new__(cls, link: Any = None) -> Any:
        return link.link if isinstance(link, Dual) else super().__new__(cls)

    def __post_init__(self) -> None:
        if not isinstance(self.link, Link):
            raise TypeError(f"Dual takes a link, as in Dual(Tsallis(0.25)), got {self.link!r}.")

    def G(self, t: Array) -> Array:
        return self._forward(jnp.exp(t))

    def G_inverse(self, y: Array) -> Array:
        return jnp.log(self._inverse(y))

    def _forward(self, w: Array) -> Array:
        return self.link._inverse(w)

    def _inverse(self, y: Array) -> Array:
        return self.link._forward(y)

    def _derivative(self, w: Array) -> Array:
        t = self.link._locate(w)
        safe = jnp.where(jnp.isinf(t), 0, t)
        outside = jnp.where(t > 0, jnp.inf, 0)
        return jnp.where(jnp.isinf(t), outside, jnp.exp(safe) / self.link._slope(safe))

    def _mobility(self, w: Array) -> Array:
        return 1 / self._derivative(w)

    def _potential(self, w: Array) -> Array:
        return (w - 1) * integrate(lambda s: self._forward(1 + s * (w - 1)), w.dtype, panels=4)

    def _area(self, w: Array) -> Array:
        return w * integrate(lambda s: self._forward(s * w), w.dtype, panels=2)

    def _translate_dual(self, w: Array, u: Array) -> tuple[Array, Array]:
        """max(log_G(z), 0) for z = exp_G(w) + u, and z / exp_G(w) − 1.

        It works with logarithms, since exp_G(w) ≈ 1 + w would round small weights away.
        """
        before = self.link._search(w, jnp.zeros((), w.dtype))
        change = u * jnp.exp(-before)
        after = before + log1p(change)
        return self.link.G(jnp.where(after < 0, 0, after)), change

    def _translate(self, w: Array, u: Array) -> tuple[Array, None]:
        return self._translate_dual(w, u)[0], None

    def _is_euclidean(self) -> Any:
        return self.link._is_euclidean()

    def _increases(self) -> Any:
        return self.link._dual_increases()

    def _describe_domain(self) -> str:
        return "its exponential is not finite and increasing on all of the domain [0, 1]"
