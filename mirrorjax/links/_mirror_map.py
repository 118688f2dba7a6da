"""A link's mathematics, for code that is already compiled and has checked its input."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mirrorjax.links._base import Link
from mirrorjax.links._dual import Dual
from mirrorjax.links._shortcuts import dmd_step, geg_path, geg_step
from mirrorjax.links._tsallis import Tsallis


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MirrorMap:
    """The function f of a link, in one dtype, without the `jit` and checks of its public methods.

    This is all that other packages see of a link's insides. `Link` itself gains no public names,
    which could collide with the fields of users' subclasses.
    """

    link: Link

    @classmethod
    def of(cls, link: Link, dtype: DTypeLike) -> "MirrorMap":
        return cls(link._astype(dtype))

    def forward(self, w: Array) -> Array:
        return self.link._forward(w)

    def derivative(self, w: Array) -> Array:
        return self.link._derivative(w)

    def mobility(self, w: Array) -> Array:
        """1 / f′(w), the inverse of the link's metric."""
        return self.link._mobility(w)

    def potential(self, w: Array) -> Array:
        return self.link._potential(w)

    def area(self, w: Array) -> Array:
        """∫₀ʷ f: the potential, with its zero at w = 0."""
        return self.link._area(w)

    def slope(self, t: Array) -> Array:
        """G′(t)."""
        return self.link._slope(t)

    def translate(self, w: Array, u: Array) -> tuple[Array, Array | None]:
        """f⁻¹(f(w) + u), clipped at 0, as `base · exp(growth)` or as `base` with no growth."""
        # A GPU keeps subnormal weights. If one can leap to any size, its derivative overflows.
        subnormal = (w > 0) & (w < float(jnp.finfo(w.dtype).tiny))
        leaping = subnormal & self.finite_at_zero(w.dtype)
        return self.link._translate(jnp.where(leaping, jax.lax.stop_gradient(w), w), u)

    def translate_dual(self, w: Array, u: Array) -> tuple[Array, Array]:
        """For a `Dual` link: f⁻¹(f(w) + u), clipped at 0, and u / f(w)."""
        assert isinstance(self.link, Dual)
        return self.link._translate_dual(w, u)

    @property
    def shortcut(self) -> Callable[[Array, Array], Array] | None:
        """A quicker f⁻¹(f(w) + u), if there is one. It is not finite where it does not hold."""
        link, step = self.link, geg_step
        if isinstance(link, Dual):
            link, step = link.link, dmd_step
        # A user's subclass of Tsallis may be another function.
        return functools.partial(step, link._power) if type(link) is Tsallis else None

    def path(self, w: Array) -> Callable[[Array], tuple[Array, Array]] | None:
        """u ↦ f⁻¹(f(w) + u) and its mobility, if there is a quick way to try many u."""
        return geg_path(self.link._power, w) if type(self.link) is Tsallis else None

    def power(self, dtype: DTypeLike) -> Array:
        """The a for which f is most like wᵃ from e⁻² to 1: for Tsallis's link, 1 − q."""
        if type(self.link) is Tsallis:
            return self.link._power
        return jnp.log(self.slope(jnp.zeros((), dtype)) / self.slope(jnp.full((), -2, dtype))) / 2

    def finite_at_zero(self, dtype: DTypeLike) -> Any:
        """Whether f(0) is finite, so that a finite step can reach 0 and leave it."""
        return isinstance(self.link, Dual) or self.link._range(dtype)[0] > -float("inf")

    def pole(self, dtype: DTypeLike) -> Any:
        """The weight from which a `Dual` link is infinite, which may be ∞. None for any other."""
        return self.link.link._range(dtype)[1] if isinstance(self.link, Dual) else None

    def increases(self) -> Any:
        """Whether f increases on (0, 1]."""
        return self.link._increases()

    def is_euclidean(self) -> Any:
        """Whether f(w) is w plus a constant."""
        return self.link._is_euclidean()
