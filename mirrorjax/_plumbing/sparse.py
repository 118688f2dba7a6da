"""A sparse matrix whose products with long vectors are accurate in float32."""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.inputs import unwrapped

# A row's terms go into several partial sums. In one, a million like terms lose three digits.
_MOST_SUMS = 256
_LEAST_TERMS = 16  # In each on average, so that the sums take less memory than the matrix.

_DENSEST = 1 / 8  # With more entries than this, dense products are the faster.
_LEAST_COMPRESSED = 2**20  # Entries. Less is not worth compiling anew for each pattern of zeros.
_SAMPLE = 1000  # Columns that tell how dense a matrix is.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """Entries and their places. Entries in one place add up."""

    data: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    # The most entries in a column. It is known only if they are stored column by column.
    depth: int | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """From a SciPy, BCSR or BCOO matrix or vector."""
        if hasattr(matrix, "tocsc"):
            csc = matrix.reshape(-1, matrix.shape[-1]).tocsc()
            coo = csc.tocoo(copy=False)
            depth = int(np.diff(csc.indptr).max(initial=0))
            return cls(unwrapped(coo.data), coo.row, coo.col, coo.shape, depth)
        coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        coo = coo.update_layout(n_batch=0, n_dense=0).reshape(-1, coo.shape[-1])
        return cls(coo.data, coo.indices[:, 0], coo.indices[:, 1], coo.shape)

    def on_host(self) -> Any:
        """As SciPy's matrix, in float64."""
        data, rows, columns = map(np.asarray, (self.data, self.rows, self.columns))
        stored = (rows < self.shape[0]) & (columns < self.shape[1])  # BCOO may be padded.
        places = rows[stored], columns[stored]
        return scipy_sparse().coo_array((data[stored].astype(float), places), self.shape)

    def todense(self) -> Array:
        zero = jnp.zeros(self.shape, self.data.dtype)
        return zero.at[self.rows, self.columns].add(self.data, mode="drop")

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, x: Array) -> Array:
        return self.times(x)

    def __rmatmul__(self, y: Array) -> Array:
        return Sparse(self.data, self.columns, self.rows, self.shape[::-1]).times(y)

    def times(self, x: Array) -> Array:
        """The product with a vector."""
        terms = self.data.astype(x.dtype) * x.at[self.columns].get(mode="fill", fill_value=0)
        count = min(_MOST_SUMS, len(terms) // (_LEAST_TERMS * self.shape[0] or 1) + 1)
        partial = jnp.arange(len(terms), dtype=self.rows.dtype) % count
        sums = jnp.zeros((self.shape[0], count), x.dtype)
        return sums.at[self.rows, partial].add(terms, mode="drop").sum(1)


Matrix = Array | Sparse


def dense(A: Matrix) -> Array:
    return A.todense() if isinstance(A, Sparse) else A


def scipy_sparse() -> Any:
    """`scipy.sparse`, which is slow to import and seldom needed."""
    return importlib.import_module("scipy.sparse")


def compressed(A: Any) -> Any:
    """A known matrix that is mostly zeros as a `Sparse` with a depth. Anything else as it is."""
    if isinstance(A, Sparse) and not is_traced(A):
        A = Sparse.of(A.on_host()) if A.depth is None else A
        ones = np.asarray(A.data) == 1  # As flags they are an eighth of the bytes to move.
        return dataclasses.replace(A, data=ones) if ones.all() else A
    if not isinstance(A, np.ndarray) or A.ndim != 2 or A.size < _LEAST_COMPRESSED:
        return A
    sample = A[:, :: A.shape[1] // _SAMPLE + 1]
    if np.count_nonzero(sample) > _DENSEST * sample.size:
        return A
    order: Any = "F" if A.flags.f_contiguous else "C"
    flat = A.ravel(order)
    found = np.flatnonzero(flat)  # Ten times as fast as `nonzero` of the matrix.
    places = np.unravel_index(found, A.shape, order)
    return Sparse.of(scipy_sparse().coo_array((flat[found], places), A.shape))


def stacked(parts: Sequence[Matrix]) -> Sparse:
    """These matrices, one below the other."""
    entries = []
    height = 0
    for A in parts:
        if not isinstance(A, Sparse):
            rows, columns = jnp.indices(A.shape, jnp.int32).reshape(2, -1)
            A = Sparse(A.ravel(), rows, columns, (A.shape[0], A.shape[1]))
        entries.append((A.data, A.rows.astype(jnp.int32) + height, A.columns.astype(jnp.int32)))
        height += len(A)
    data, rows, columns = map(jnp.concatenate, zip(*entries, strict=True))
    return Sparse(data, rows, columns, (height, parts[0].shape[1]))


def magnitudes(A: Matrix) -> Matrix:
    return dataclasses.replace(A, data=abs(A.data)) if isinstance(A, Sparse) else abs(A)


def rows_divided(A: Matrix, by: Array) -> Matrix:
    if isinstance(A, Sparse):
        return dataclasses.replace(A, data=A.data / by.at[A.rows].get(mode="clip"))
    return A / by[:, None]
