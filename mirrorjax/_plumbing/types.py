"""The types of public arguments. The API reference explains each in words."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

PyTree: TypeAlias = Any  # A type checker cannot know which classes are registered with JAX.
Labelled: TypeAlias = Mapping[Any, float | None]
Bound: TypeAlias = ArrayLike | Sequence[float | None] | Labelled


class SparseMatrix(Protocol):
    """A sparse matrix of SciPy's or JAX's."""

    def todense(self) -> Any: ...
