"""pandas tables as matrices. Sparse ones, and dummies, never become dense."""

from typing import Any

import numpy as np

from mirrorjax._plumbing.inputs import as_array
from mirrorjax._plumbing.sparse import Sparse, scipy_sparse


def is_sparse(frame: Any) -> bool:
    return all(getattr(dtype, "fill_value", None) == 0 for dtype in set(frame.dtypes))


def as_sparse(frame: Any) -> Sparse:
    """For a table that `is_sparse`."""
    return Sparse.of(frame.sparse.to_coo())


def transposed(name: str, frame: Any) -> Any:
    """The table's columns as rows. Its own `.T` makes it dense, and of objects if it is mixed."""
    if is_sparse(frame):
        return Sparse.of(frame.sparse.to_coo().T)
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return as_array(name, frame).T
    rows = [_as_row(as_array(name, column)) for _, column in frame.items()]
    return Sparse.of(scipy_sparse().vstack(rows))


def _as_row(vector: np.ndarray) -> Any:
    found = np.flatnonzero(vector)
    return scipy_sparse().csr_array((vector[found], found, [0, len(found)]), (1, len(vector)))
