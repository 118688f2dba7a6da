"""Mirror duality: a link with its logarithm and exponential swapped."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import any_instance
from mirrorjax.links._base import Link
from mirrorjax.links._kernels import log1p
from mirrorjax.links._quadrature import integrate


class Dual(Link):
    """The mirror dual of a link: `forward` is exp_G and `inverse` is log_G.

    The mirror step with `Dual(link)` is Dual Mirror Descent. `Dual(Dual(link))` is `link`.

    Args:
        link: The link to dualize.

    Example:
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

    def _dual_step(self, w: Array, u: Array) -> tuple[Array, Array]:
        """max(log_G(z), 0) for z = exp_G(w) + u, and z / exp_G(w) − 1.

        It works with logarithms, since exp_G(w) ≈ 1 + w would round small weights away.
        """
        before = self.link._search(w, jnp.zeros((), w.dtype))
        change = u * jnp.exp(-before)
        after = before + log1p(change)
        return self.link.G(jnp.where(after < 0, 0, after)), change

    def _move(self, w: Array, u: Array) -> tuple[Array, None]:
        return self._dual_step(w, u)[0], None

    def _paper_move(self, w: Array, u: Array) -> tuple[Array, None]:
        # Where z ≤ 0 the paper falls back on the primal step. That is rare, so it is skipped.
        new, change = self._dual_step(w, u)
        possible = self.link._survives_fallback()
        if possible is False:
            return new, None

        def with_fallback() -> Array:
            needed = (change <= -1) & possible
            primal = self.link._step(jnp.where(needed, w, 1), jnp.where(needed, u, 0))
            return jnp.where(needed, primal, new)

        wanted = any_instance(possible) & any_instance(~(jnp.min(change) > -1))
        return jax.lax.cond(wanted, with_fallback, lambda: new), None

    def _reaches_zero(self, dtype: Any) -> bool:
        return True

    def _is_euclidean(self) -> Any:
        return self.link._is_euclidean()

    def _increases(self) -> Any:
        return self.link._dual_increases()

    def _domain(self) -> str:
        return "its exponential is not finite and increasing on all of the domain [0, 1]"
