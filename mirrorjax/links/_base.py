"""The `Link` interface, and everything that can be derived from G alone."""

import math
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax.links import _limits, _newton
from mirrorjax.links._elementary import log1p_over
from mirrorjax.links._kernels import log
from mirrorjax.links._pytree import Parameterized, elementwise
from mirrorjax.links._quadrature import integrate


def _deep(dtype: Any) -> Array:
    """The logarithm of a weight so small that an integral down to 0 may stop there."""
    return jnp.asarray(math.log(jnp.finfo(dtype).eps) * 4, dtype)


class Link(Parameterized):
    """A group logarithm f(w) = G(ln w), the mirror map of a descent method.

    Subclass it, declare the parameters as annotated fields and write `G`. The subclass is a
    frozen dataclass and a pytree with its parameters as leaves, and it gets every other method.
    Write `G_inverse` too if it has a closed form.

    Examples:
        >>> class Sinh(links.Link):
        ...     scale: float
        ...     def G(self, t):
        ...         return jnp.sinh(self.scale * t) / self.scale
        >>> link = Sinh(0.5)
        >>> print(link.forward(4.0), link.inverse(1.5))
        1.5 4.0
    """

    # Whether G increases on the whole real line for all valid parameters.
    _monotone: ClassVar[bool] = False

    def G(self, t: Array) -> Array:
        """The generator: increasing and elementwise, usually with G(t) = t + O(t²).

        Examples:
            >>> print(links.Tsallis(0.0).G(jnp.array(1.0)))  # eᵗ − 1
            1.71828
        """
        raise NotImplementedError(f"{type(self).__name__} must define G(self, t).")

    def G_inverse(self, y: Array) -> Array:
        """The inverse of `G`. By default it is found numerically, and is NaN if there is none.

        Examples:
            >>> print(links.Series([0.0, 3.0]).G_inverse(jnp.array(10.0)))  # t + t³ = 10
            2.0
        """
        return self._search(y, jnp.zeros((), y.dtype))

    @elementwise
    def forward(self, w: chex.Numeric) -> Array:
        """The group logarithm log_G(w) = G(ln w), for w ≥ 0.

        Examples:
            >>> print(links.Tsallis(0.5).forward(jnp.array([0.0, 1.0, 4.0])))
            [-2.  0.  2.]
        """
        return self._forward(jnp.asarray(w))

    @elementwise
    def inverse(self, y: chex.Numeric) -> Array:
        """The group exponential exp_G(y) = exp(G⁻¹(y)). It is 0 below the cut-off log_G(0).

        Examples:
            >>> print(links.Tsallis(0.5).inverse(jnp.array([-3.0, 0.0, 2.0])))
            [0. 1. 4.]
        """
        return self._inverse(jnp.asarray(y))

    @elementwise
    def derivative(self, w: chex.Numeric) -> Array:
        """The slope f′(w) = G′(ln w) / w, which is the curvature of the potential.

        Examples:
            >>> print(links.Tsallis(0.5).derivative(0.25))
            2.0
        """
        return self._derivative(jnp.asarray(w))

    @elementwise
    def potential(self, w: chex.Numeric) -> Array:
        """The potential h(w) = ∫₁ʷ f(x) dx, so that h′ = f and h(1) = 0.

        Examples:
            >>> print(links.Tsallis(0.0).potential(3.0))  # (w − 1)² / 2
            2.0
        """
        return self._potential(jnp.asarray(w))

    @elementwise
    def group_law(self, x: chex.Numeric, y: chex.Numeric) -> Array:
        """Φ(x, y) = G(G⁻¹(x) + G⁻¹(y)), so that log_G(ab) = Φ(log_G a, log_G b).

        Examples:
            >>> print(links.Tsallis(0.5).group_law(1.0, 2.0))  # x + y + (1 − q)xy
            4.0
        """
        return self.G(self.G_inverse(jnp.asarray(x)) + self.G_inverse(jnp.asarray(y)))

    @elementwise
    def product(self, x: chex.Numeric, y: chex.Numeric) -> Array:
        """The deformed product x ⊗_G y = exp_G(log_G x + log_G y).

        Examples:
            >>> print(links.Tsallis(0.0).product(2.0, 3.0))  # x + y − 1
            4.0
        """
        return self._inverse(self._forward(jnp.asarray(x)) + self._forward(jnp.asarray(y)))

    # The rest is internal, and other packages reach it through `MirrorMap`. It assumes that
    # parameters and arguments share one dtype. A family overrides it only for speed or accuracy.

    def _slope(self, t: Array) -> Array:
        """G′(t)."""
        return jax.jvp(self.G, (t,), (jnp.ones_like(t),))[1]

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        """The floor and ceiling of G, infinite where it has none."""
        return _limits.floor_and_ceiling(self, dtype)

    def _forward(self, w: Array) -> Array:
        at_zero = _limits.value_at_zero(self, w.dtype)
        return jnp.where(w == 0, at_zero, self.G(jnp.log(jnp.where(w == 0, 1, w))))

    def _inverse(self, y: Array) -> Array:
        # Far below where the weight underflows, G⁻¹(y) and its derivatives may overflow.
        lost = y < _limits.underflow(self, y.dtype)
        w = jnp.where(lost, 0, jnp.exp(self._locate(jnp.where(lost, 0, y))))
        return w if self._closed_form() else nan_unless(y <= self._range(y.dtype)[1], w)

    def _derivative(self, w: Array) -> Array:
        safe = jnp.where(w == 0, 1, w)
        at_zero = _limits.slope_at_zero(self, w.dtype)
        return jnp.where(w == 0, at_zero, self._slope(jnp.log(safe)) / safe)

    def _mobility(self, w: Array) -> Array:
        """1 / f′(w), with finite derivatives where f′ is infinite."""
        safe = jnp.where(w == 0, 1, w)
        at_zero = 1 / _limits.slope_at_zero(self, w.dtype)
        at_zero = jnp.where(at_zero < jnp.inf, at_zero, 0)
        return jnp.where(w == 0, at_zero, safe / self._slope(log(safe)))

    def _potential(self, w: Array) -> Array:
        edge = _deep(w.dtype)
        t = jnp.where(w == 0, edge, jnp.log(jnp.where(w == 0, 1, w)))
        body = t * integrate(lambda s: self.G(s * t) * jnp.exp(s * t), w.dtype, panels=8)
        return body - jnp.where(w == 0, self._tail(jnp.where(w == 0, edge, -1e-3)), 0)

    def _area(self, w: Array) -> Array:
        """∫₀ʷ f. Unlike a difference of potentials, it keeps its digits for a small w."""
        t = jnp.log(jnp.where(w == 0, 1, w))
        edge = jnp.minimum(t, _deep(w.dtype))
        span = t - edge
        body = integrate(lambda s: self.G(t - s * span) * jnp.exp(t - s * span), w.dtype, panels=4)
        return jnp.where(w == 0, 0, span * body + self._tail(edge))

    def _tail(self, t: Array) -> Array:
        """∫ f from 0 to a tiny weight eᵗ, with f continued as its power law there."""
        value = self.G(t)
        power = 1 + self._slope(t) / value
        converges = power > 8 * float(jnp.finfo(t.dtype).eps)
        return jnp.where(converges, value * jnp.exp(t) / jnp.where(converges, power, 1), -jnp.inf)

    def _closed_form(self) -> bool:
        return type(self).G_inverse is not Link.G_inverse

    def _search(self, y: Array, near: Array) -> Array:
        """G⁻¹(y) for y inside the range of G, given a point to start from if one is needed."""
        if self._closed_form():
            return self.G_inverse(y)
        link, start = jax.lax.stop_gradient((self, near))
        # Start from the inverse of the Tsallis generator that matches G there to second order.
        slope, curvature = jax.jvp(link._slope, (start,), (jnp.ones_like(start),))
        rise = jax.lax.stop_gradient(y) - link.G(start)
        guess = start + log1p_over(curvature / slope, rise / slope)
        guess = jnp.where(jnp.isfinite(guess), guess, start)
        return _newton.invert(self.G, self._slope, jnp.broadcast_to(y, guess.shape), guess, start)

    def _locate(self, y: Array, near: Array | None = None) -> Array:
        """G⁻¹(y), continued as −∞ below the range of G and +∞ above it."""
        near = jnp.zeros((), y.dtype) if near is None else near
        floor, ceiling = self._range(y.dtype)
        below, above = y <= floor, y >= ceiling
        t = self._search(jnp.where(below | above, self.G(near), y), near)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, t))

    def _translate(self, w: Array, u: Array) -> tuple[Array, Array | None]:
        """f⁻¹(f(w) + u) as `base · exp(growth)`, or as `base` with no growth.

        Growth is kept apart so that a step too large for the dtype can still be normalized,
        and a step too small to change f(w) still changes w.
        """
        floor, eps = self._range(w.dtype)[0], float(jnp.finfo(w.dtype).eps)
        t = log(jnp.where(w > 0, w, 1))
        value, slope = self.G(t), self._slope(t)
        # Far down an unbounded link G overflows, and no finite step moves the weight.
        frozen = jnp.where(w > 0, value, floor) == -jnp.inf

        # Take the first-order step wherever its error is below that of rounding G(t) + u.
        ratio = jax.lax.stop_gradient(u / slope)
        small = (w > 0) & (abs(ratio) < 0.01) & (abs(ratio * u) < eps * (slope + abs(value)))
        first_order = jnp.where(small, u, 0) / jnp.where(small, slope, 1)
        target = jnp.where(frozen | small, value, jnp.where(w > 0, value, floor) + u)
        growth = jnp.where(small, first_order, self._locate(target, t) - t)
        return jnp.where((w > 0) | frozen, w, 1), jnp.where(frozen, 0, growth)

    def _is_euclidean(self) -> Any:
        """Whether f(w) is w plus a constant."""
        return False

    def _increases(self) -> Any:
        """Whether log_G increases on (0, 1], as GEG needs."""
        return self._monotone or _limits.increases_below_one(self)

    def _dual_increases(self) -> Any:
        """Whether exp_G is finite and increases on [0, 1], as DMD needs."""
        return _limits.rises_past_one(self)

    def _describe_domain(self) -> str:
        """In words, the weights on which this link is usable."""
        return _limits.describe_domain(self)
