"""The host's side of a sweep: it deals chunks to devices, and drives each round by round.

After a round it reads which runs are still going, and packs only those into the next one's batches.
So the device waits for the host once a round, and a run that has ended costs nothing.
"""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from mirrorjax._plumbing.workers import run_in_threads, sum_over_hosts
from mirrorjax.scqp import _chunk
from mirrorjax.scqp._metrics import METRICS
from mirrorjax.scqp._plan import Plan, plan


@dataclasses.dataclass(frozen=True)
class Study:
    """All the runs of a sweep. Run r is instance r % instances at grid point r // instances."""

    program: _chunk.Program
    key: Array
    tol: float
    steps: int
    instances: int
    points: dict[str, np.ndarray]
    table: np.ndarray  # Their numbers, with a row for each problem and a column for each variant.


def run_study(
    study: Study, devices: Sequence[jax.Device], fit: int, progress: Callable[[int], object]
) -> dict[str, Any]:
    """The results of all runs by their numbers, with at most `fit` at once on each device."""
    hosts = sorted({device.process_index for device in devices})
    shares = np.array_split(study.table, len(hosts), axis=int(np.argmax(study.table.shape)))
    share = shares[hosts.index(jax.process_index())]
    results = _blank_results(study)
    if share.size:
        local = [device for device in devices if device.process_index == jax.process_index()]
        run_in_threads(_jobs(study, share, local, fit, results), progress)
    if len(hosts) > 1:
        results = sum_over_hosts(results, devices)
        progress(study.table.size - share.size)
    return results


def _blank_results(study: Study) -> dict[str, Any]:
    dtypes = dict.fromkeys([*METRICS, "gap_ratio"], study.program.dtype)
    dtypes |= {"steps": np.int32, "converged": bool}
    results = {name: np.zeros(study.table.size, dtype) for name, dtype in dtypes.items()}
    return results | {"history": _blank_history(study, study.table.size)}


def _blank_history(study: Study, runs: int) -> dict[str, np.ndarray]:
    shape = runs, study.steps + 1
    return {name: np.zeros(shape, study.program.dtype) for name in study.program.history}


def _jobs(
    study: Study, table: np.ndarray, devices: list[jax.Device], fit: int, results: dict[str, Any]
) -> list[Iterator[int]]:
    """A generator for each worker. They take their chunks from one list until it is empty."""
    sizes = plan(table.shape, study.program.n, fit, devices)
    rows, columns = sizes.shape
    chunks = [
        table[i : i + rows, j : j + columns]
        for i in range(0, table.shape[0], rows)
        for j in range(0, table.shape[1], columns)
    ]
    runners = [_Runner(study, sizes, device, results) for device in devices[: len(chunks)]]
    waiting = iter(chunks)
    return [runner.run_all(waiting) for runner in runners for _ in range(sizes.workers)]


class _Runner:
    """A study's programs on one device. It writes each chunk's results when they are known."""

    def __init__(
        self, study: Study, sizes: Plan, device: jax.Device, results: dict[str, Any]
    ) -> None:
        self.study = study
        self.sizes = sizes
        self.results = results
        limits = _chunk.Limits(study.program.dtype.type(study.tol), np.int32(study.steps))
        self.limits = jax.device_put(limits, device)
        self.key = jax.device_put(study.key, device)

        def placed(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self.key.sharding)

        # Tracing needs the caller's JAX settings, which other threads lack. Compiling does not.
        start = _chunk.start.lower(study.program, *self._start_arguments(study.table[:1, :1]))
        arguments = study.program, self.limits, *jax.tree.map(placed, start.out_info)
        advance = _chunk.advance.lower(*arguments, np.zeros(sizes.width, np.int32))
        finish = _chunk.finish.lower(*arguments)
        pool = concurrent.futures.ThreadPoolExecutor()
        self.start, self.advance, self.finish = (
            pool.submit(lowered.compile) for lowered in (start, advance, finish)
        )
        pool.shutdown(wait=False)

    def run_all(self, chunks: Iterable[np.ndarray]) -> Iterator[int]:
        for numbers in chunks:
            yield from self._run(numbers)

    def _start_arguments(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """A chunk at the table's edge is filled up with runs that never start."""
        padding = [(0, x) for x in np.subtract(self.sizes.shape, numbers.shape)]
        wanted = np.pad(np.ones(numbers.shape, bool), padding)
        point, instance = np.divmod(np.pad(numbers, padding, "edge"), self.study.instances)
        points = self.study.points
        settings = {k: x[point[:, 0]] for k, x in points.items() if k in _chunk.PROBLEM_SETTINGS}
        variants = {k: x[point[0]] for k, x in points.items() if k not in settings}
        return self.key, instance[:, 0].astype(np.int32), settings, variants, wanted

    def _run(self, numbers: np.ndarray) -> Iterator[int]:
        """Runs one chunk. After each round it yields how many runs ended in it."""
        study = self.study
        *arguments, wanted = self._start_arguments(numbers)
        chunk, runs = self.start.result()(*arguments, wanted)
        history = _blank_history(study, wanted.size)
        going = np.flatnonzero(wanted)
        for first_step in range(0, study.steps + 1, study.program.round_steps):
            recorded = []
            for batch in _packed(going, self.sizes.width, spare=wanted.size):
                runs, metrics = self.advance.result()(self.limits, chunk, runs, batch)
                recorded.append(metrics)
            for name, course in history.items():
                _record(course[:, first_step:], going, [metrics[name] for metrics in recorded])
            before = going.size
            going = np.flatnonzero(np.asarray(runs.going))
            yield before - going.size
            if not going.size:
                break

        final = jax.device_get(self.finish.result()(self.limits, chunk, runs))
        final["history"] = {name: _held(x, final["steps"]) for name, x in history.items()}
        for whole, part in zip(*map(jax.tree.leaves, (self.results, final)), strict=True):
            whole[numbers.ravel()] = part[wanted.ravel()]


def _packed(going: np.ndarray, width: int, spare: int) -> np.ndarray:
    """Batches of this width, the last of them filled up with the number `spare`."""
    filled = np.pad(going, (0, -going.size % width), constant_values=spare)
    return filled.astype(np.int32).reshape(-1, width)


def _record(course: np.ndarray, going: np.ndarray, batches: list[Array]) -> None:
    """Writes a round's values of one metric to the start of these runs' rows, as far as they go."""
    values = np.hstack(batches).T[: going.size, : course.shape[1]]
    course[going, : values.shape[1]] = values


def _held(course: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each run's history, with its last value repeated after it ended."""
    ended = np.arange(course.shape[1]) > taken[:, None]
    return np.where(ended, np.take_along_axis(course, taken[:, None], axis=1), course)
