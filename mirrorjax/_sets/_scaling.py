"""Steps d = D·y that keep every sum, for a diagonal D that evens out a Hessian's rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio
from mirrorjax._sets._product import Feasible


class Scaling(NamedTuple):
    domain: Feasible
    D: Array
    normal: Array  # To the scaled constraint, with length 1 in each simplex.

    @classmethod
    def of(cls, domain: Feasible, D: Array) -> "Scaling":
        """D is 0 for a weight that does not move."""
        return cls(domain, D, ratio(D, jnp.sqrt(domain.sum(D * D))))

    def project(self, v: Array) -> Array:
        return v - self.normal * self.domain.sum(self.normal * v)

    def scaled(self, r: Array) -> Array:
        """A gradient in the scaled space. Its constant goes first, where that is exact."""
        r = jnp.where(self.D > 0, r, 0)
        return self.project(self.D * (r - self.domain.sum(self.normal**2 * r)))

    def unscaled(self, y: Array) -> Array:
        d = self.D * y
        return d - self.normal**2 * self.domain.sum(d)
