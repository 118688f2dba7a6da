"""A user's function as the parts of a sweep: traced for one run, and vmapped over a chunk."""

import functools
import math
import weakref
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit, signature
from mirrorjax._plumbing.fingerprint import contents
from mirrorjax._plumbing.inputs import ARRAYS, narrowed
from mirrorjax._plumbing.memory import check_fits
from mirrorjax._plumbing.tracing import Program
from mirrorjax.sweeps._boxes import Box, Shape, largest_box, shape_of
from mirrorjax.sweeps._devices import first_local, worker_count
from mirrorjax.sweeps._engine import Chunks, Results, Runner
from mirrorjax.sweeps._grid import Axis, Grid, not_traceable, untraceable


class _Scale(NamedTuple):
    chunks: int  # For each worker, at least. More of them show progress and lose less to a kill.
    runs: int  # In a chunk, at most. Up to here a chunk's overhead can matter.
    bytes: float  # In a chunk, at most, unless one run takes more.


# A CPU gains nothing from a chunk that has fallen out of its cache.
_CPU = _Scale(chunks=4, runs=512, bytes=2**26)
# Launching a step's kernels costs the same for any chunk, so a smaller one would only add time.
_ACCELERATOR = _Scale(chunks=1, runs=2**16, bytes=math.inf)
_BYTES: weakref.WeakKeyDictionary[Program, dict[Any, int]] = weakref.WeakKeyDictionary()


class Vmapped:
    """The runs of one part. Tracing the function anew for each sweep sees any change in it."""

    def __init__(
        self,
        run: Callable[..., Any],
        grid: Grid,
        box: Box,
        devices: Sequence[jax.Device],
        memory: float,
    ) -> None:
        self.box = box
        self._grid = grid
        self._devices = devices
        self._memory = memory
        self._columns = {name: _column(name, grid.traced[name]) for name in sorted(grid.traced)}
        traced, self.outputs = _trace(run, grid.traced, grid.fixed | grid.static_values(box))
        self._program = Program(traced, order=0)
        self._data = list(traced.consts)

    def identity(self) -> tuple[Any, Any]:
        """What it computes, and from which data."""
        return (self._program.digest(), list(self.outputs)), list(map(contents, self._data))

    def chunks(self) -> Chunks:
        return self._chunks

    @functools.cached_property
    def _chunks(self) -> Chunks:
        device, part = first_local(self._devices), shape_of(self.box)
        scale = _CPU if device.platform == "cpu" else _ACCELERATOR
        workers = worker_count(self._devices)
        shares = len(self._devices) * workers * scale.chunks
        most = min(math.ceil(math.prod(part) / shares), scale.runs)
        # All chunks on a device share the data.
        shared = sum(x.size * x.dtype.itemsize for x in map(jax.typeof, self._data))
        while True:
            shape = largest_box(part, most, range(len(part))[::-1])
            size = math.prod(shape)
            own = self._bytes(size, device)
            room = min((self._memory - shared) / workers, scale.bytes)
            if own <= room or size == 1:
                break
            most = max(int(size * room / own), 1)
        check_fits("One run needs", shared + own, self._memory, "Raise memory.")
        return Chunks(shape, min(workers, int((self._memory - shared) / max(own, 1))))

    def runner(self, shape: Shape, device: jax.Device) -> Runner:
        compiled = self._compiled(math.prod(shape), device)
        data = jax.device_put(self._data, device)

        def run(box: Box) -> Generator[int, None, Results]:
            yield 0  # An interrupted sweep stops here.
            columns = jax.device_put(self._points(box, shape), device)
            outputs = jax.device_get(compiled(data, columns))
            inside = tuple(map(slice, shape_of(box)))
            boxes = (x.reshape(shape + x.shape[1:])[inside] for x in outputs)
            return dict(zip(sorted(self.outputs), boxes, strict=True))

        return run

    def _points(self, box: Box, shape: Shape) -> list[Any]:
        """A column for each traced axis. A box at the grid's edge repeats its last runs."""
        offsets = dict(zip(self._grid.axes, np.indices(shape), strict=True))
        sides = dict(zip(self._grid.axes, box, strict=True))
        return [
            values[np.minimum(sides[name].start + offsets[name].ravel(), sides[name].stop - 1)]
            for name, values in self._columns.items()
        ]

    def _bytes(self, size: int, device: jax.Device) -> int:
        """What a chunk of so many runs holds. Asking XLA takes milliseconds."""
        known = _BYTES.setdefault(self._program, {})
        if (size, device) not in known:
            used: Any = self._compiled(size, device).memory_analysis()
            known[size, device] = used.temp_size_in_bytes + used.output_size_in_bytes
        return known[size, device]

    def _compiled(self, size: int, device: jax.Device) -> jax.stages.Compiled:
        sharding = jax.device_put(np.int32(0), device).sharding

        def placed(shape: Shape, x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jax.typeof(x).dtype, sharding=sharding)

        data = [placed(np.shape(x), x) for x in self._data]
        columns = [placed((size, *x.shape[1:]), x) for x in self._columns.values()]
        return _run_all.lower(self._program, size, data, columns).compile()


@functools.partial(
    BoundedJit, key=lambda program, size, *x: (program, size, signature(*x)), static_argnums=(0, 1)
)
def _run_all(program: Program, size: int, data: list[Array], columns: list[Array]) -> list[Array]:
    return jax.vmap(lambda point: program.outputs(*data, *point), axis_size=size)(columns)


def _trace(
    run: Callable[..., Any], axes: dict[str, Axis], others: dict[str, Any]
) -> tuple[Any, dict[str, jax.ShapeDtypeStruct]]:
    """The jaxpr of one run, from the traced axes in the order of their names, and its outputs."""
    firsts = {name: axis.first() for name, axis in axes.items()}
    names: list[str] = []

    def attempt(traced: Collection[str]) -> Any:
        def named(point: dict[str, Array]) -> dict[str, Array]:
            results = _named(run(**others | firsts | point))
            names[:] = results
            return results

        types = {name: _type(axes[name]) for name in traced}
        return jax.make_jaxpr(named, return_shape=True)(types)

    try:
        traced, outputs = attempt(axes)
    except Exception as error:
        if blamed := untraceable(axes, attempt):
            raise not_traceable(blamed, error) from error
        raise
    return traced, {name: outputs[name] for name in names}  # JAX has sorted them.


def _column(name: str, axis: Axis) -> Any:
    values = narrowed(axis.values)
    if isinstance(values, np.ndarray) and values.dtype.kind != axis.values.dtype.kind:
        raise ValueError(
            f"{name} holds integers that int32 cannot. Pass them as floats or as an array of "
            "uint32, or enable jax_enable_x64."
        )
    return values


def _type(axis: Axis) -> jax.ShapeDtypeStruct:
    values = jax.typeof(narrowed(axis.values))
    return jax.ShapeDtypeStruct(values.shape[1:], values.dtype, weak_type=axis.plain)


def _named(result: Any) -> dict[str, Array]:
    if hasattr(result, "_asdict"):
        result = result._asdict()
    results = dict(result) if isinstance(result, Mapping) else {"value": result}
    if not results or not all(map(_is_result, results, results.values())):
        raise TypeError(
            "run must return one array of numbers, or a flat dict of them under names. "
            f"It returned {jax.tree.structure(result)}."
        )
    return {name: _storable(jnp.asarray(x)) for name, x in results.items()}


def _is_result(name: Any, x: Any) -> bool:
    if not isinstance(name, str) or not isinstance(x, (*ARRAYS, int, float)):
        return False
    return not jnp.issubdtype(jnp.result_type(x), jax.dtypes.extended)  # As a random key is.


def _storable(x: Array) -> Array:
    """NumPy, xarray and Zarr lack bfloat16 and its like, which float32 holds exactly."""
    return x.astype(jnp.float32) if x.dtype.kind == "V" else x
