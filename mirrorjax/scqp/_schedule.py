"""How the runs of a sweep are cut into chunks and sent to devices."""

import concurrent.futures
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from mirrorjax.scqp._chunk import AXIS, Program, run_chunk, widest_batch

_VECTORS_PER_RUN = 40  # An upper estimate of the arrays of length n that a run holds at once.
_CPU_BATCHES = 8  # In a chunk. More of them pack better, but report progress less often.


def plan(program: Program, total: int, memory: float) -> tuple[int, int]:
    """The runs in a chunk, over all devices, and how many chunks to run at a time."""
    recorded = len(program.history) * (program.steps + 1)
    per_run = program.dtype.itemsize * (_VECTORS_PER_RUN * program.n + 3 * recorded)
    results = total * (128 + 2 * program.dtype.itemsize * recorded)
    for need, what in ((per_run, "One run needs"), (results, "The results need")):
        if not need <= memory:
            raise MemoryError(
                f"{what} about {need / 2**30:.3g} GiB, over a budget of {memory / 2**30:.3g} GiB. "
                "Raise memory, or lower n, instances or the steps recorded."
            )
    most, workers, devices = int(min(memory / per_run, 2**31)), 1, program.mesh.size
    if program.on_cpu:
        # A chunk per core runs twice as fast as XLA's splitting of each small kernel. Several
        # devices already have a thread each, and must meet their collectives in one order.
        workers = min(_cores(), most, total) if devices == 1 else 1
        width = widest_batch(program)
        most = min(most // workers, width * min(width, _CPU_BATCHES))
    chunks = workers * math.ceil(total / (most * devices * workers))
    return math.ceil(total / (chunks * devices)) * devices, workers


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chunks(
    program: Program,
    key: Array,
    tol: float,
    points: dict[str, np.ndarray],
    instances: int,
    total: int,
    size: int,
    workers: int,
) -> Iterator[dict[str, Any]]:
    """The results of all runs in order, a chunk at a time. Instances vary fastest."""
    sharding = NamedSharding(program.mesh, PartitionSpec(AXIS))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def place(x: np.ndarray) -> Array:
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

    def arguments(first: int) -> tuple[Any, ...]:
        # The last chunk is padded with copies of the last run, which cannot make it longer.
        point, instance = np.divmod(np.minimum(first + np.arange(size), total - 1), instances)
        batch = instance.astype(np.int32), {name: x[point] for name, x in points.items()}
        return key, np.asarray(tol, program.dtype), *jax.tree.map(place, batch)

    compiled = run_chunk.lower(program, *arguments(0)).compile()

    def run(first: int) -> dict[str, Any]:
        with jax.enable_x64(x64):  # The setting does not follow us into a new thread.
            results = jax.device_get(compiled(*arguments(first)))
        return jax.tree.map(lambda x: x[: total - first], results)

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, range(0, total, size))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
