"""Steps d = D·v that keep every sum and the linearized rows, C·d = 0.

The scaled rows are made orthonormal by a Cholesky factorization of their Gram matrix. A ridge
leaves out the directions that rounding cannot tell from a combination of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax.geometry.internal import Scaling

_RIDGE = 4  # Ulps of each scaled row's square, for each root of the number of rows.


class Subspace(NamedTuple):
    """It has the methods of a `Scaling`."""

    scaling: Scaling
    C: Array
    inverse: Array  # L⁻¹, for the Gram matrix L·Lᵀ of the scaled rows.
    Q: Array  # Those rows, made orthonormal.

    @classmethod
    def of(cls, scaling: Scaling, C: Array) -> "Subspace":
        identity, eps = jnp.eye(len(C), dtype=C.dtype), float(jnp.finfo(C.dtype).eps)
        factor = ratio(1.0, jnp.linalg.norm(C * scaling.D[None, :], axis=1), 1)
        rows = jax.vmap(scaling.scaled)(C) * factor[:, None]
        gram = dot(rows, rows.T) + _RIDGE * eps * len(C) ** 0.5 * identity
        L = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)
        return cls(scaling, C, inverse * factor[None, :], dot(inverse, rows))

    @property
    def D(self) -> Array:
        return self.scaling.D

    def project(self, v: Array) -> Array:
        return self._across(self.scaling.project(v))

    def _across(self, v: Array) -> Array:
        return v - dot(dot(self.Q, v), self.Q)

    def scaled(self, r: Array) -> Array:
        return self._across(self._across(self.scaling.scaled(r)))  # Twice, for what the ridge left.

    def unscaled(self, v: Array) -> Array:
        return self.scaling.unscaled(self._across(v))

    def reaching(self, change: Array) -> Array:
        """The shortest step with C·d = `change`."""
        return self.scaling.unscaled(dot(dot(self.inverse, change), self.Q))

    def corrected(self, d: Array, change: Array) -> Array:
        """A step near d with C·d = `change`."""
        return d + self.reaching(change - dot(self.C, d))

    def multipliers(self, r: Array) -> Array:
        """The y for which Cᵀy comes nearest to r."""
        return dot(dot(self.Q, self.scaling.scaled(r)), self.inverse)

    def resistance(self, change: Array) -> Array:
        """The multipliers of `reaching`. They are huge along rows that no step can change."""
        return dot(dot(self.inverse, change), self.inverse)
