"""The arrays of a sweep's results, and how xarray sees them."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax._version import __version__
from mirrorjax.sweeps._boxes import Shape
from mirrorjax.sweeps._grid import label

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    """One result of one run."""

    dtype: np.dtype
    sizes: Mapping[str, int] = {}  # Its own axes, which follow the grid's.

    @property
    def shape(self) -> Shape:
        return tuple(self.sizes.values())


@dataclasses.dataclass(frozen=True)
class Layout:
    axes: list[tuple[str, np.ndarray]]  # The names and labels of the grid's axes.
    variables: dict[str, Variable]
    settings: dict[str, Any]
    coordinates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # Of other axes.

    @property
    def shape(self) -> Shape:
        return tuple(len(labels) for _, labels in self.axes)

    @property
    def bytes(self) -> int:
        sizes = (math.prod(x.shape) * x.dtype.itemsize for x in self.variables.values())
        return math.prod(self.shape) * sum(sizes)

    @property
    def attributes(self) -> dict[str, int | float | str]:
        return {name: _attribute(x) for name, x in self.settings.items()}

    def dimensions(self, variable: Variable) -> list[str]:
        return [*(name for name, _ in self.axes), *variable.sizes]

    def zeros(self) -> dict[str, np.ndarray]:
        return {k: np.zeros(self.shape + x.shape, x.dtype) for k, x in self.variables.items()}

    def dataset(self, results: Mapping[str, np.ndarray]) -> "xarray.Dataset":
        xarray = import_extra("xarray", extra="sweep", feature="A Dataset of results")
        return xarray.Dataset(
            {name: (self.dimensions(self.variables[name]), x) for name, x in results.items()},
            dict(self.axes) | self.coordinates,
            self.attributes
            | {f"{package}_version": version for package, version in versions().items()},
        )


def _attribute(x: Any) -> int | float | str:
    """A setting as a number or a text, which any file format can hold."""
    x = x.item() if isinstance(x, np.number) else x
    return x if type(x) is int or (type(x) is float and math.isfinite(x)) else label(x)


@functools.cache
def versions() -> dict[str, str]:
    packages = {x: importlib.metadata.version(x) for x in ("jax", "jaxlib", "optax", "numpy")}
    return {"mirrorjax": __version__, "python": platform.python_version(), **packages}
