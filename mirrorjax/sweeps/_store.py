"""A sweep's results in a Zarr folder, chunk by chunk. docs/sweeps.md describes the format.

Zarr replaces each file as a whole, and a run is marked as done only after its results are
written. So a store that was cut off at any moment holds nothing that is false.
"""

import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax.sweeps._boxes import Box, Shape
from mirrorjax.sweeps._layout import Layout, Variable, versions

_FORMAT = {"format": "mirrorjax-sweep", "format_version": 1}
_ZARR_FORMAT = 2  # Zarr's format 3 has no settled form for texts or consolidated metadata.
_DONE = "done"


def _zarr() -> Any:
    return import_extra("zarr", extra="sweep", feature="A store")


class Store:
    """The folder of one sweep, which need not exist yet.

    `identity` holds a digest of each thing that decides the results, under the words for it.
    """

    def __init__(self, path: str | os.PathLike[str], layout: Layout, identity: dict[str, str]):
        for name in (*layout.variables, *dict(layout.axes)):
            # Each is a folder's name, and Zarr's own files start with a dot.
            if name == _DONE or not re.fullmatch(r"[^./\\][^/\\]*", name):
                raise ValueError(
                    f"A store cannot hold the name {name!r}. Choose one that is not {_DONE!r}, "
                    "has no slash, and does not start with a dot."
                )
        self._path = Path(path).expanduser()
        self._layout = layout
        self._identity = {f"{name}_digest": value for name, value in identity.items()}
        self._arrays: dict[str, Any] = {}
        _check(self._path, self._identity)

    def exists(self) -> bool:
        return not _is_free(self._path)

    def create(self, block: Shape) -> None:
        """Each of its files will hold a box of runs of this shape."""
        _create(self._path, lambda folder: self._lay_out(folder, block))

    def open(self) -> Shape:
        """Returns the shape of its blocks."""
        if not self.exists():
            raise ValueError(f"store {self._path} must be a folder that all hosts share.")
        group = _zarr().open_group(self._path, mode="r+", zarr_format=_ZARR_FORMAT)
        self._arrays = {name: group[name] for name in (*self._layout.variables, _DONE)}
        return self._arrays[_DONE].chunks

    def done(self) -> np.ndarray:
        return np.array(self._arrays[_DONE][...])

    def read(self, box: Box) -> dict[str, np.ndarray]:
        return {name: self._arrays[name][box] for name in self._layout.variables}

    def write(self, box: Box, results: Mapping[str, np.ndarray]) -> None:
        for name, values in results.items():
            self._arrays[name][box] = values
        self._arrays[_DONE][box] = True

    def _lay_out(self, folder: Path, block: Shape) -> None:
        layout = self._layout
        empty = layout.dataset({}).assign_attrs(_FORMAT | self._identity)
        empty.to_zarr(folder, zarr_format=_ZARR_FORMAT, consolidated=False)
        group = _zarr().open_group(folder, mode="r+", zarr_format=_ZARR_FORMAT)
        for name, variable in (layout.variables | {_DONE: Variable(np.dtype(bool))}).items():
            group.create_array(
                name,
                shape=layout.shape + variable.shape,
                chunks=block + tuple(max(length, 1) for length in variable.shape),
                dtype=variable.dtype,
                # xarray would turn integers into floats, and their fill value into NaN.
                fill_value=np.nan if variable.dtype.kind == "f" else None,
                attributes={"_ARRAY_DIMENSIONS": layout.dimensions(variable)},
            )
        _zarr().consolidate_metadata(folder, zarr_format=_ZARR_FORMAT)


def claim_group(path: Path, identity: Mapping[str, Any]) -> None:
    """Makes a folder for several stores that share these settings, or checks the one there."""
    _check(path, identity)
    if _is_free(path):
        attributes = _FORMAT | dict(identity)
        options = {"mode": "w", "zarr_format": _ZARR_FORMAT, "attributes": attributes}
        _create(path, lambda folder: _zarr().open_group(folder, **options))


def _is_free(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _create(path: Path, fill: Callable[[Path], object]) -> None:
    """The folder appears whole or not at all."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch:
        folder = Path(scratch, path.name)
        fill(folder)
        folder.replace(path)


def _check(path: Path, identity: Mapping[str, Any]) -> None:
    """Raises unless the path is free, or holds a store of this identity."""
    zarr = _zarr()
    if _is_free(path):
        return
    refusal = f"store {path} is not the store of a sweep, or is damaged. Choose another path."
    try:
        found = zarr.open_group(path, mode="r", zarr_format=_ZARR_FORMAT).attrs.asdict()
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(refusal) from error
    if found.get("format") != _FORMAT["format"]:
        raise ValueError(refusal)
    if found.get("format_version") != _FORMAT["format_version"]:
        raise ValueError(
            f"store {path} has format version {found.get('format_version')!r}, but this release "
            f"reads up to {_FORMAT['format_version']}. Upgrade mirrorjax."
        )
    if differing := [k.removesuffix("_digest") for k, x in identity.items() if found.get(k) != x]:
        raise ValueError(
            f"store {path} was made with another {' and '.join(differing)}, and is left as it is. "
            f"Choose another path, or delete it.{_upgrades(found)}"
        )


def _upgrades(found: Mapping[str, Any]) -> str:
    earlier = {package: found.get(f"{package}_version", now) for package, now in versions().items()}
    changed = [f"{k} {version}" for k, version in earlier.items() if version != versions()[k]]
    return f" A function can change with a version: it had {', '.join(changed)}." if changed else ""
