"""The host's side of a sweep of the benchmark: it drives each chunk round by round.

After a round it reads which runs are still going, and packs only those into the next one's batches.
So the device waits for the host once a round, and a run that has ended costs nothing.
"""

import concurrent.futures
import dataclasses
import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mirrorjax.scqp import _chunk, _plan
from mirrorjax.scqp._problem import Problem, batch_axis
from mirrorjax.scqp._results import chunk_results
from mirrorjax.sweeps.internal import Box, Chunks, Runner, Shape, shape_of


class Study(NamedTuple):
    """What all the runs of a sweep share."""

    key: Array
    problem: Problem | None  # Without one, each instance plants its own.
    tol: float
    steps: int
    names: list[str]  # Of the grid's axes. The instances' follows them.
    devices: Sequence[jax.Device]
    run_size: int  # A run takes the time and room of so many weights.
    fit: int  # The runs that a device has room for.

    @property
    def table_axes(self) -> tuple[list[int], list[int]]:
        """The axes along which the problem changes, and those along which it does not."""
        varied = [axis for axis, name in enumerate(self.names) if name not in _chunk.PLANTING]
        return [axis for axis in range(len(self.names) + 1) if axis not in varied], varied


@dataclasses.dataclass(frozen=True)
class Part:
    """The runs that share one program."""

    study: Study
    box: Box
    program: _chunk.Program
    numbers: dict[str, np.ndarray]  # The traced settings, each an axis of the grid or one number.

    def chunks(self) -> Chunks:
        study = self.study
        rows, columns = study.table_axes
        # Runs that share a problem go together first.
        order = [*rows, *columns][::-1]
        return _plan.chunks(shape_of(self.box), order, study.run_size, study.fit, study.devices)

    def runner(self, shape: Shape, device: jax.Device) -> Runner:
        return _Runner(self, shape, device).run


class _Runner:
    """A part's programs on one device."""

    def __init__(self, part: Part, shape: Shape, device: jax.Device) -> None:
        study = part.study
        self.part = part
        self.shape = shape
        self.device = device
        self.width = _plan.batch_width(math.prod(shape), study.run_size, device)
        limits = _chunk.Limits(part.program.dtype.type(study.tol), np.int32(study.steps))
        self.limits = jax.device_put(limits, device)
        self.key = jax.device_put(study.key, device)
        shared = study.problem is not None and batch_axis(study.problem) is None
        self.shared_problem = jax.device_put(study.problem, device) if shared else None

        def placed(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self.key.sharding)

        # Tracing needs the caller's JAX settings, which other threads lack. Compiling does not.
        problem, *others = self._start_arguments(part.box)
        start = _chunk.start.lower(part.program, problem, *others)
        chunk, runs = start.out_info
        chunk = _chunk.with_problem(chunk, problem)
        arguments = part.program, self.limits, *jax.tree.map(placed, (chunk, runs))
        advance = _chunk.advance.lower(*arguments, np.zeros(self.width, np.int32))
        finish = _chunk.finish.lower(*arguments)
        pool = concurrent.futures.ThreadPoolExecutor()
        self.start, self.advance, self.finish = (
            pool.submit(lowered.compile) for lowered in (start, advance, finish)
        )
        pool.shutdown(wait=False)

    def run(self, box: Box) -> Generator[int, None, dict[str, np.ndarray]]:
        """Runs one chunk. After each round but the last it yields how many runs ended in it."""
        program, steps = self.part.program, self.part.study.steps
        problem, *others, wanted = self._start_arguments(box)
        chunk, runs = self.start.result()(problem, *others, wanted)
        chunk = _chunk.with_problem(chunk, problem)
        history = {x: np.zeros((wanted.size, steps + 1), program.dtype) for x in program.history}
        going = np.flatnonzero(wanted)
        for first_step in range(0, steps + 1, program.round_steps):
            recorded = []
            for batch in _packed(going, self.width, spare=wanted.size):
                runs, metrics = self.advance.result()(self.limits, chunk, runs, batch)
                recorded.append(metrics)
            for name, course in history.items():
                _record(course[:, first_step:], going, [metrics[name] for metrics in recorded])
            before = going.size
            going = np.flatnonzero(np.asarray(runs.going))
            if not going.size:
                break
            yield before - going.size

        final = jax.device_get(self.finish.result()(self.limits, chunk, runs))
        inside = tuple(map(slice, shape_of(box)))
        return {name: self._as_box(x)[inside] for name, x in chunk_results(final, history).items()}

    def _start_arguments(self, box: Box) -> tuple[Any, ...]:
        """A chunk at the grid's edge is filled up with runs that never start."""
        study = self.part.study
        wanted, places = np.True_, []
        for side, offsets in zip(box, np.indices(self.shape), strict=True):
            place = self._as_table(side.start + offsets)
            wanted = wanted & (place < side.stop)
            places.append(np.minimum(place, side.stop - 1))

        def table(name: str) -> np.ndarray:
            values = self.part.numbers[name].astype(self.part.program.dtype)
            if not values.ndim:
                return np.full(wanted.shape, values)
            return values[places[study.names.index(name)]]

        settings = {x: table(x)[:, 0] for x in self.part.numbers if x in _chunk.PLANTING}
        variants = {x: table(x)[0] for x in self.part.numbers if x not in settings}
        instances = places[-1][:, 0].astype(np.int32)
        return self._problem(instances), self.key, instances, settings, variants, wanted

    def _problem(self, instances: np.ndarray) -> Problem | None:
        batch = self.part.study.problem
        if batch is None or self.shared_problem is not None:
            return self.shared_problem
        return jax.device_put(jax.tree.map(lambda x: x[instances], batch), self.device)

    def _as_table(self, x: np.ndarray) -> np.ndarray:
        """A value for each point of a chunk, with a row for each problem."""
        rows, columns = self.part.study.table_axes
        return x.transpose(*rows, *columns).reshape(math.prod(self.shape[i] for i in rows), -1)

    def _as_box(self, x: np.ndarray) -> np.ndarray:
        """A result for each run of a chunk's table, with the grid's axes instead."""
        rows, columns = self.part.study.table_axes
        order = [*rows, *columns]
        x = x.reshape(*(self.shape[axis] for axis in order), *x.shape[1:])
        return np.moveaxis(x, range(len(order)), order)


def _packed(going: np.ndarray, width: int, spare: int) -> np.ndarray:
    """Batches of this width, the last of them filled up with the number `spare`."""
    filled = np.pad(going, (0, -going.size % width), constant_values=spare)
    return filled.astype(np.int32).reshape(-1, width)


def _record(course: np.ndarray, going: np.ndarray, batches: list[Array]) -> None:
    """Writes a round's values of one metric to the start of these runs' rows, as far as they go."""
    values = np.hstack(batches).T[: going.size, : course.shape[1]]
    course[going, : values.shape[1]] = values
