"""How large a sweep's chunks, batches and rounds are on a device."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

_VECTORS_PER_RUN = 40  # An upper estimate of the arrays of length n that a run holds at once.
_BYTES_PER_RESULT = 128  # Its number, its metrics and its status, without a history.
_UNREPORTED_MEMORY = 2**31  # A CPU does not say how much it has.


class _Scale(NamedTuple):
    batch: int  # The weights that are stepped together.
    batches: int  # In a chunk. More of them pack better, but hold more memory.
    steps: int  # In a round. Fewer drop a run sooner after it has ended, but wait more often.
    work: int  # A round's steps times n, at most, since nothing can interrupt it.


# A larger batch falls out of a core's cache.
_CPU = _Scale(batch=2**15, batches=8, steps=64, work=2**25)
# Launching a step's kernels costs the same for any batch, so a smaller one would save little.
_ACCELERATOR = _Scale(batch=2**21, batches=64, steps=32, work=2**31)


class Plan(NamedTuple):
    shape: tuple[int, int]  # The problems and the variants of a chunk.
    width: int  # The runs of a batch.
    workers: int  # The chunks that run at once on each device.


def _scale(device: jax.Device) -> _Scale:
    return _CPU if device.platform == "cpu" else _ACCELERATOR


def round_steps(n: int, device: jax.Device) -> int:
    """The steps between two looks at which runs are still going."""
    scale = _scale(device)
    return min(max(scale.work // n, 1), scale.steps)


def default_memory(device: jax.Device) -> float:
    """Half of what the device has free, which leaves room for the FFT's workspace."""
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _UNREPORTED_MEMORY
    return (stats["bytes_limit"] - stats["bytes_in_use"]) / 2


def runs_that_fit(memory: float, total: int, n: int, recorded: int, itemsize: int) -> int:
    """How many runs fit at once, if each has `recorded` numbers in its history."""
    per_run = itemsize * (_VECTORS_PER_RUN * n + 3 * recorded)
    results = total * (_BYTES_PER_RESULT + 2 * itemsize * recorded)
    for need, what in ((per_run, "One run needs"), (results, "The results need")):
        if not need <= memory:
            raise MemoryError(
                f"{what} about {need / 2**30:.3g} GiB, over a budget of {memory / 2**30:.3g} GiB. "
                "Raise memory, or lower n, instances or the steps recorded."
            )
    return int(min(memory / per_run, total))


def plan(shape: tuple[int, ...], n: int, fit: int, devices: Sequence[jax.Device]) -> Plan:
    """Equal chunks of a table of runs that keep these devices busy, at most `fit` runs on each."""
    problems, variants = shape
    total = problems * variants
    scale = _scale(devices[0])
    # A chunk for each core runs twice as fast as XLA's splitting of each small kernel.
    workers = min(_cores(), fit, total) if scale is _CPU and len(devices) == 1 else 1
    widest = max(scale.batch // n, 1)
    # Packing gains little for narrow batches, so a chunk has fewer of those.
    most = min(fit // workers, widest * min(widest, scale.batches))
    size = _even_part(math.ceil(total / (workers * len(devices))), most)
    columns = _even_part(variants, size)
    rows = _even_part(problems, size // columns)
    return Plan((rows, columns), _even_part(rows * columns, widest), workers)


def _even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most this size, that cover the total."""
    return math.ceil(total / math.ceil(total / most))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
