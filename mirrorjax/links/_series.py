"""Links given by a power series, and the inversion of such a series."""

from collections.abc import Iterator, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import as_float, check_count, has_shape, working_dtype
from mirrorjax.links._base import Link
from mirrorjax.links._limits import unbounded
from mirrorjax.links._pytree import Requirement


class Series(Link):
    """The logarithm with G(t) = Σₖ aₖ t^(k+1) / (k + 1) and a₀ = 1, inverted numerically.

    A polynomial need not increase everywhere. An optimizer checks the weights it needs, and
    a step that goes past a turning point of G gives NaN.

    Attributes:
        coefficients: a₁, a₂, … as a vector.

    Examples:
        >>> print(links.Series([0.0, 3.0]).forward(jnp.e))  # t + t³ at t = 1
        2.0
    """

    coefficients: Sequence[chex.Numeric] | chex.Array

    def _requirements(self) -> Iterator[Requirement]:
        yield np.ndim(self.coefficients) == 1, "a vector of coefficients, such as [0.1, 0.2]"

    def G(self, t: Array) -> Array:
        total = jnp.zeros_like(t)
        for k in range(len(self.coefficients), 0, -1):
            total = (total + self.coefficients[k - 1] / (k + 1)) * t
        return (total + 1) * t

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        return unbounded(dtype)


def invert_series(coefficients: ArrayLike, order: int | None = None) -> Array:
    """The coefficients of G⁻¹, by Lagrange inversion: bₖ = [tᵏ] (t / G(t))^(k+1).

    Both series are written as in `Series`, so G⁻¹(y) = y + Σₖ bₖ y^(k+1) / (k + 1).

    Args:
        coefficients: a₁, a₂, … of G. Those not given are 0.
        order: How many of b₁, b₂, … to return. By default, as many as were given.

    Examples:
        >>> print(links.invert_series([1.0, 1 / 2, 1 / 6]))  # eᵗ − 1 gives ln(1 + y)
        [-1.  1. -1.]
    """
    given = as_float(coefficients)
    if not has_shape(given, (None,)):
        raise ValueError(f"coefficients must be a vector a₁, a₂, …, got shape {given.shape}.")
    order = len(given) if order is None else check_count("order", order, minimum=0)
    dtype = working_dtype(given)
    one = jnp.zeros(order + 1, dtype).at[0].set(1)
    a = one.at[1 : 1 + len(given)].set(given[:order].astype(dtype))

    # Multiplying a truncated series by G(t)/t is a lower-triangular Toeplitz product.
    ratio = a / jnp.arange(1, order + 2, dtype=dtype)
    times_ratio = jnp.tril(jax.scipy.linalg.toeplitz(ratio))

    def divide(series: Array, k: Array) -> tuple[Array, Array]:
        series = jax.scipy.linalg.solve_triangular(times_ratio, series, lower=True)
        return series, series[k]

    return jax.lax.scan(divide, one, jnp.arange(order + 1))[1][1:].astype(given.dtype)
