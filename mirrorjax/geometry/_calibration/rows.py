"""Linear rows r(w) = Aw + r₀, in the form that suits their matrices."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import Axes, Domain
from mirrorjax.geometry._calibration.dense import DenseRows
from mirrorjax.geometry._calibration.matrix_free import MatrixFreeRows
from mirrorjax.geometry._calibration.sparse import SparseRows, is_compact


class Rows(Protocol):
    """To centre is to take off the weighted mean in each simplex. A box has none."""

    def values(self, w: Array) -> Array:
        """Aw + r₀."""

    def sizes(self, w: Array) -> Array:
        """|A|·|w|, which sets the rounding error of the values."""

    def transposed(self, domain: Domain, y: Array) -> Array:
        """Aᵀy, up to a constant in each simplex."""

    def variances(self, domain: Domain, dtype: Any) -> Array:
        """The mean square of each centred row, or a little more."""

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        """A·diag(mobility)·Aᵀ, for the centred rows."""

    def is_nonnegative(self) -> Array:
        """Whether r₀ is known to be 0, and no entry to be negative."""

    def is_linear(self, w: Array) -> Array:
        """Whether the rows are what this class takes them for."""


def rows_of(funs: Sequence[Any], like: Array, axes: Axes) -> Rows:
    if like.ndim == 1 and not any(isinstance(fun, Traced) for fun in funs):
        matrices = [A if isinstance(A, Sparse) else jnp.atleast_2d(A) for A in funs]
        if not any(isinstance(A, Sparse) for A in matrices):
            return DenseRows.of(matrices, like.dtype)
        if is_compact(matrices):
            return SparseRows.of(matrices, like.dtype)
    return MatrixFreeRows(tuple(funs), jnp.full_like(like, 1 / like.size), axes)
