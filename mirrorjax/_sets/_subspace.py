"""Steps d = (dw, ds) that keep every sum and the linearized rows, J·dw − ds = 0.

It works on scaled steps v = d / D, with a Cholesky factorization of the scaled rows' Gram matrix.
A ridge leaves out the directions that rounding cannot tell from a combination of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._plumbing.sparse import Matrix, Sparse, dense
from mirrorjax._sets._product import join
from mirrorjax._sets._scaling import Scaling

_RIDGE = 4  # Ulps of each scaled row's square, for each root of the number of rows.
_FULLEST = 0.02  # With a larger share of entries, a CPU multiplies whole matrices faster.


class Subspace(NamedTuple):
    scaling: Scaling  # Of the weights.
    D: Array  # Of the weights and the slacks.
    J: Matrix
    E: Array  # It brings each scaled row to a length of 1.
    L: Array  # The Gram matrix is L·Lᵀ.

    @classmethod
    def of(cls, scaling: Scaling, J: Matrix, softness: Array) -> "Subspace":
        """`softness` is the square of each slack's scale. A row with 0 is an equality."""
        E = ratio(1.0, jnp.sqrt(dot(dense(J) ** 2, scaling.D**2) + softness), 1)
        ridge = _RIDGE * float(jnp.finfo(E.dtype).eps) * len(J) ** 0.5
        gram = _gram(scaling, J, E) + jnp.diag(E * softness * E + ridge)
        L = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
        return cls(scaling, join([scaling.D, jnp.sqrt(softness)]), J, E, L)

    def times(self, d: Array) -> Array:
        """J·dw − ds"""
        n = self.J.shape[1]
        return self.J @ d[:n] - d[n:]

    def transposed(self, y: Array) -> Array:
        return join([y @ self.J, -y])

    def _in_sums(self, r: Array) -> Array:
        n = self.J.shape[1]
        return join([self.scaling.scaled(r[:n]), self.D[n:] * r[n:]])

    def _step(self, v: Array) -> Array:
        n = self.J.shape[1]
        return join([self.scaling.unscaled(v[:n]), self.D[n:] * v[n:]])

    def resistance(self, change: Array) -> Array:
        """The multipliers of `reaching`. They are huge along rows that no step can change."""
        if not len(change):
            return change
        return self.E * jax.scipy.linalg.cho_solve((self.L, True), self.E * change)

    def multipliers(self, r: Array) -> Array:
        """The y whose `transposed` comes nearest to a gradient r."""
        return self.resistance(self.times(self._step(self._in_sums(r))))

    def project(self, v: Array) -> Array:
        if not len(self.J):
            return v
        return v - self._in_sums(self.transposed(self.resistance(self.times(self._step(v)))))

    def scaled(self, r: Array) -> Array:
        """A gradient in the scaled subspace. It is projected twice, for what the ridge leaves."""
        return self.project(self.project(self._in_sums(r)))

    def unscaled(self, v: Array) -> Array:
        return self._step(self.project(v))

    def reaching(self, change: Array) -> Array:
        """The shortest step whose `times` is this change."""
        return self._step(self._in_sums(self.transposed(self.resistance(change))))

    def corrected(self, d: Array, change: Array) -> Array:
        """A step near d whose `times` is this change."""
        return d + self.reaching(change - self.times(d)) if len(change) else d


def _gram(scaling: Scaling, J: Matrix, E: Array) -> Array:
    """The inner products of the scaled rows."""

    def at_once(rows: Array) -> Array:
        return dot(rows, rows.T)

    def by_sparse_products(rows: Array) -> Array:
        return jax.lax.map(lambda row: E * (J @ scaling.unscaled(row)), rows)

    rows = jax.vmap(scaling.scaled)(dense(J)) * E[:, None]
    if isinstance(J, Sparse) and len(J.data) <= _FULLEST * rows.size:
        return jax.lax.platform_dependent(rows, cpu=by_sparse_products, default=at_once)
    return at_once(rows)
