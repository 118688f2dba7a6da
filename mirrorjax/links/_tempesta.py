"""Tempesta's family of logarithms, one for each admissible function φ."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax.links._base import Link
from mirrorjax.links._elementary import expm1_over
from mirrorjax.links._kernels import polynomial
from mirrorjax.links._pytree import Requirement
from mirrorjax.links._quadrature import unit_rule

_RADIUS = 0.25  # Within this relative distance of a, φ(x) − φ(a) is interpolated, not subtracted.


class Tempesta(Link):
    """The logarithm (φ(a·w^−σ) − φ(a) + 1 − w^−σ) / (σ (1 − a·φ′(a))), inverted numerically.

    It increases where 1 − a·φ′(a·w^−σ) has the sign of 1 − a·φ′(a). An optimizer checks this on
    the weights it needs. `jnp.sin` with a < 1 passes everywhere. `jnp.exp` with σ > 0 turns back
    at small weights, so it serves DMD but not GEG; with σ < 0 and a·eᵃ < 1 it serves GEG.

    Attributes:
        phi: A smooth elementwise JAX function. It is static: a new one compiles anew.
        a: a > 0, with a·φ′(a) ≠ 1.
        sigma: The exponent σ. σ = 0 is the natural logarithm.

    Examples:
        >>> link = links.Tempesta(jnp.sin, 0.3, 0.4)
        >>> print(link.inverse(link.forward(0.25)))
        0.25
    """

    phi: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})
    a: chex.Numeric
    sigma: chex.Numeric

    def _requirements(self) -> Iterator[Requirement]:
        yield callable(self.phi), "a function for phi, such as jnp.sin"
        yield (self.a > 0) & (self.a < math.inf), "a > 0"
        yield abs(self._tilt(jnp.asarray(self.a))) > 0, "a·phi′(a) to be defined and not 1"

    def _phi_slope(self, x: Array) -> Array:
        return jax.jvp(self.phi, (x,), (jnp.ones_like(x),))[1]

    def _tilt(self, x: Array) -> Array:
        return 1 - self.a * self._phi_slope(x)

    def G(self, t: Array) -> Array:
        # With x = a·(1 + h) and h = e^(−σt) − 1, all that can cancel is φ(x) − φ(a).
        a, sigma = jnp.asarray(self.a), jnp.asarray(self.sigma)
        log = expm1_over(-sigma, t)
        h = -sigma * log
        near = abs(h) < _RADIUS
        x = a * jnp.where(near, 1, jnp.exp(-sigma * t))
        far = log + (self.phi(x) - self.phi(a)) / jnp.where(sigma == 0, 1, sigma)
        close = jnp.where(near, log, 0) * self._mean_tilt(jnp.where(near, h, 0))
        return jnp.where(near, close, far) / self._tilt(a)

    def _mean_tilt(self, h: Array) -> Array:
        """The mean of `_tilt` from a to a·(1 + h), as a polynomial in h.

        It interpolates at Chebyshev points that depend on a alone, so φ is not evaluated per
        weight. The Chebyshev coefficients decay, which keeps their monomial form well conditioned.
        """
        terms = 8 if h.dtype == jnp.float32 else 18
        points = np.polynomial.chebyshev.chebpts1(terms)
        nodes, weights = unit_rule(terms // 2 + 1)
        fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, terms - 1))
        powers = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(terms)]
        to_monomials = np.array([np.pad(row, (0, terms - len(row))) for row in powers]).T
        stretches = jnp.asarray(1 + _RADIUS * np.outer(points, nodes).ravel(), h.dtype)
        samples = jax.vmap(lambda stretch: self._tilt(self.a * stretch))(stretches)
        matrix = jnp.asarray(np.kron(fit, weights), h.dtype)
        centre = self._tilt(jnp.asarray(self.a))
        coefficients = samples - centre
        for change in (matrix, jnp.asarray(to_monomials, h.dtype)):
            coefficients = jnp.tensordot(change, coefficients, 1, precision="highest")
        return centre + polynomial(h / _RADIUS, list(coefficients))

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        # G has a limit on the side where w^−σ vanishes, if φ has one at 0.
        a, sigma = jnp.asarray(self.a), jnp.asarray(self.sigma)
        at_zero = self.phi(jnp.zeros((), dtype))
        finite = jnp.isfinite(at_zero) & (sigma != 0)
        rise = (jnp.where(finite, at_zero, 0) - self.phi(a) + 1) / self._tilt(a)
        limit, levels_off = rise / jnp.where(finite, sigma, 1), finite & (rise > 0)
        levels_off &= self._tilt(jnp.full_like(a, 1e-9)) / self._tilt(a) > 0
        return (
            jnp.where(levels_off & (sigma < 0), limit, -jnp.inf),
            jnp.where(levels_off & (sigma > 0), limit, jnp.inf),
        )

    def _slope(self, t: Array) -> Array:
        power = jnp.exp(-self.sigma * t)
        return power * self._tilt(self.a * power) / self._tilt(jnp.asarray(self.a))
