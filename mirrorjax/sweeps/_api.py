"""`sweep`."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax._plumbing.fingerprint import digest
from mirrorjax._plumbing.memory import check_fits, host_memory
from mirrorjax._plumbing.sharding import without_mesh
from mirrorjax.sweeps._devices import checked_devices, checked_memory, first_local
from mirrorjax.sweeps._engine import run_study
from mirrorjax.sweeps._grid import make_grid
from mirrorjax.sweeps._layout import Layout, Variable
from mirrorjax.sweeps._vmapped import Vmapped

if TYPE_CHECKING:
    import xarray


def sweep(
    run: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    static: Collection[str] = (),
    store: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> "xarray.Dataset":
    """Runs a JAX function at every point of a grid, by `vmap`, in chunks, on all devices.

    With several hosts, call it on each with the same arguments; each gets all the results.
    It needs the `sweep` extra.

    Args:
        run: A function with a keyword argument for each entry of the grid. It returns a dict of
            arrays, or one array, which is named "value".
        grid: A list, a range or an array is an axis, and any other value is fixed. A dict is a
            static axis, which its keys label.
        static: The axes whose values `run` gets as they are, and not traced. Each combination
            of those is compiled apart.
        store: A Zarr folder that gets each chunk as it ends. The same call again runs only what
            is missing there. `xarray.open_zarr` opens it, finished or not.
        memory: The budget in bytes on each device. The default is half of an accelerator's free
            memory, or 2 GiB on a CPU.
        devices: The devices to use. The default is all, on all hosts.

    Returns:
        A Dataset whose variables have the grid's axes first, in order, and then their own.

    Examples:
        >>> def run(q, x):
        ...     return mj.links.Tsallis(q).forward(x)
        >>> results = mj.sweep(run, {"q": [0.0, 0.5], "x": [1.0, 4.0, 9.0]})
        >>> print(results.value.sel(q=0.5).values)
        [0. 2. 4.]
    """
    import_extra("xarray", extra="sweep", feature="mj.sweep")
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict such as {{'q': [0.1, 0.5]}}, got {grid!r}.")
    points = make_grid(grid, static)
    devices = checked_devices(devices)
    memory = checked_memory(memory, first_local(devices))
    with without_mesh():
        parts = [Vmapped(run, points, box, devices, memory) for box in points.parts()]

    axes = [(name, axis.labels) for name, axis in points.axes.items()]
    layout = Layout(axes, _variables(parts, points.axes), points.fixed)
    remedy = "Make the grid smaller, or return less from each run."
    # Anything that xarray computes from them needs room too.
    check_fits("The results need", layout.bytes, host_memory() / 2, remedy)

    def identity() -> dict[str, str]:
        function, data = zip(*(part.identity() for part in parts), strict=True)
        return {"grid": points.digest(), "function": digest(function), "data": digest(data)}

    return layout.dataset(run_study(layout, parts, devices, store, identity))


def _variables(parts: Sequence[Vmapped], axes: Collection[str]) -> dict[str, Variable]:
    """Each result, with room for the largest that any static value gives."""
    names = list(parts[0].outputs)
    for part in parts:
        if part.outputs.keys() != set(names):
            raise ValueError(
                f"run must always return the same names, got {names} and {list(part.outputs)}."
            )
    if taken := [name for name in names if name in axes]:
        raise ValueError(f"run returns {taken}, which the grid names too. Rename the result.")
    return {name: _variable(name, [part.outputs[name] for part in parts]) for name in names}


def _variable(name: str, types: Sequence[jax.ShapeDtypeStruct]) -> Variable:
    shapes = {x.shape for x in types}
    if len(set(map(len, shapes))) > 1:
        raise ValueError(f"run must always give {name} as many axes, got shapes {sorted(shapes)}.")
    dtypes = [x.dtype for x in types]
    if len(shapes) > 1:
        dtypes.append(np.dtype(np.float16))  # Only floats can be filled up with NaN.
    sizes = {f"{name}_dim_{i}": max(lengths) for i, lengths in enumerate(zip(*shapes, strict=True))}
    return Variable(np.result_type(*dtypes), sizes)
