"""The problem: the nearest weights w with lower ≤ r(w) ≤ upper (Deville and Särndal, 1992).

For multipliers y, the weights are those of the family at u = −Aᵀy. The dual function is concave.
Its gradient is r(w) less the bounds that the signs of y select, and its Hessian is −G, where G is
the covariance of the rows under the mobilities dw / du.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._sets import Limits
from mirrorjax.geometry._calibration.families import Family
from mirrorjax.geometry._calibration.rows import Rows


class Problem(NamedTuple):
    family: Family
    rows: Rows
    limits: Limits

    def push(self, y: Array) -> Array:
        """u, for these multipliers or for a change in them."""
        return -self.rows.transposed(self.family.domain, y)

    def values(self, x: Array) -> Array:
        return self.rows.values(self.family.weighted(x))

    def mobility(self, x: Array) -> Array:
        return self.family.weighted(self.family.mobility(x))

    def covariance(self, x: Array) -> Array:
        return self.rows.covariance(self.family.domain, self.mobility(x))


class Scales(NamedTuple):
    """The scale of each row, at a typical point of the domain."""

    entry: Array  # The mean size of its entries.
    deviation: Array  # Of its value.
    response: Array  # G's diagonal.
    nonnegative: Array  # Whether all rows are known to be.
    noisy: float  # Rounding errors in its value that are accepted once steps no longer help.

    @classmethod
    def of(cls, problem: Problem, noisy: float) -> "Scales":
        family, rows = problem.family, problem.rows
        x, mobility = family.typical()
        entry = rows.sizes(jnp.full_like(x, 1 / x.size))
        variance = rows.variances(family.domain, x.dtype)
        # A row that is constant to rounding is redundant, or cannot be met.
        eps = float(jnp.finfo(x.dtype).eps)
        variance = jnp.where(entry > 0, jnp.maximum(variance, eps * entry**2), 1)
        mass = jnp.sum(x)
        mobility = jnp.sum(mobility)
        deviation = jnp.sqrt(variance) * jnp.where(mass > 0, mass, 1)
        return cls(
            entry,
            deviation,
            variance * jnp.where(mobility > 0, mobility, 1),
            rows.is_nonnegative(),
            noisy,
        )
