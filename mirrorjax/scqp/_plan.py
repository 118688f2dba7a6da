"""How large a sweep's chunks, batches and rounds are on a device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from mirrorjax._plumbing.memory import check_fits
from mirrorjax.scqp._problem import Problem, batch_axis
from mirrorjax.sweeps.internal import (
    Chunks,
    Shape,
    even_part,
    first_local,
    largest_box,
    worker_count,
)

_VECTORS_PER_RUN = 40  # An upper estimate of the arrays of length n that a run holds at once.
_BYTES_PER_RESULT = 128  # Its number, its metrics and its status, without a history.


class _Scale(NamedTuple):
    batch: int  # The weights that are stepped together.
    batches: int  # In a chunk. More of them pack better, but hold more memory.
    steps: int  # In a round. Fewer drop a run sooner after it has ended, but wait more often.
    work: int  # A round's steps times n, at most, since nothing can interrupt it.


# A larger batch falls out of a core's cache.
_CPU = _Scale(batch=2**15, batches=8, steps=64, work=2**25)
# Launching a step's kernels costs the same for any batch, so a smaller one would save little.
_ACCELERATOR = _Scale(batch=2**21, batches=64, steps=32, work=2**31)


def _scale(device: jax.Device) -> _Scale:
    return _CPU if device.platform == "cpu" else _ACCELERATOR


def round_steps(n: int, device: jax.Device) -> int:
    """The steps between two looks at which runs are still going."""
    scale = _scale(device)
    return min(max(scale.work // n, 1), scale.steps)


def run_size(n: int, given: Problem | None) -> int:
    """A run takes the room of so many weights. That of a given batch holds its problem twice."""
    if given is None or batch_axis(given) is None:
        return n
    entries = sum(x.size for x in jax.tree.leaves(given)) // len(given.c)
    return n + 2 * entries // _VECTORS_PER_RUN


def runs_that_fit(memory: float, total: int, size: int, recorded: int, itemsize: int) -> int:
    """How many runs fit at once, if each has `recorded` numbers in its history."""
    per_run = itemsize * (_VECTORS_PER_RUN * size + 3 * recorded)
    results = total * (_BYTES_PER_RESULT + 2 * itemsize * recorded)
    remedy = "Raise memory, or lower n, instances or the steps recorded."
    check_fits("One run needs", per_run, memory, remedy)
    check_fits("The results need", results, memory, remedy)
    return int(min(memory / per_run, total))


def chunks(
    shape: Shape, order: Sequence[int], size: int, fit: int, devices: Sequence[jax.Device]
) -> Chunks:
    """Equal chunks of a box of runs that keep these devices busy, at most `fit` runs on each."""
    total, device = math.prod(shape), first_local(devices)
    workers = min(worker_count(devices), fit, total)
    widest = _widest(size, device)
    # Packing gains little for narrow batches, so a chunk has fewer of those.
    most = min(fit // workers, widest * min(widest, _scale(device).batches))
    runs = even_part(math.ceil(total / (workers * len(devices))), most)
    return Chunks(largest_box(shape, runs, order), workers)


def batch_width(runs: int, size: int, device: jax.Device) -> int:
    """The runs that are stepped together, in a chunk of so many."""
    return even_part(runs, _widest(size, device))


def _widest(size: int, device: jax.Device) -> int:
    return max(_scale(device).batch // size, 1)
