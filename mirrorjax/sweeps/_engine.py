"""The engine of both sweeps: it deals a grid's chunks to hosts and devices, and keeps the results.

A grid has a *part* for each combination of static values, and each part has its own program.
A part is cut into *blocks*: one host runs a block, and a store holds it in one file. A *chunk* is
what a device runs at once. It is a whole block, unless there is less memory than when the blocks
were cut.
"""

import contextlib
import math
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import numpy as np

from mirrorjax._plumbing.sharding import without_mesh
from mirrorjax.sweeps._boxes import Box, Shape, shape_of, tiles
from mirrorjax.sweeps._devices import local
from mirrorjax.sweeps._layout import Layout
from mirrorjax.sweeps._store import Store
from mirrorjax.sweeps._workers import Hosts, in_threads

if TYPE_CHECKING:
    from tqdm import tqdm

Results = dict[str, np.ndarray]
# Runs a chunk and returns its results. On the way it may yield how many runs have just ended.
Runner = Callable[[Box], Generator[int, None, Results]]


class Chunks(NamedTuple):
    shape: Shape
    workers: int  # The chunks that run at once on each device.


class Part(Protocol):
    """The runs that share one program."""

    @property
    def box(self) -> Box: ...

    def chunks(self) -> Chunks:
        """The chunks that suit the devices and their memory."""

    def runner(self, shape: Shape, device: jax.Device) -> Runner:
        """Compiles for chunks of up to this shape."""


class _Finished(NamedTuple):
    box: Box
    results: Results
    unreported: int  # The runs that `progress` has not heard of.


def run_study(
    layout: Layout,
    parts: Sequence[Part],
    devices: Sequence[jax.Device],
    path: str | os.PathLike[str] | None,
    identity: Callable[[], dict[str, str]],
    progress: Callable[[int], object] | None = None,
) -> Results:
    """The results of all runs, of which those in the store at `path` are not run again."""
    hosts = Hosts(devices)
    store = None if path is None else Store(path, layout, identity())
    results, done = layout.zeros(), np.zeros(layout.shape, bool)
    with contextlib.ExitStack() as stack:
        stack.enter_context(without_mesh())  # Each device runs programs of its own.
        if progress is None:
            progress = stack.enter_context(progress_bar(done.size)).update
        if store is None:
            block = hosts.least(parts[0].chunks().shape)
        else:
            block = _opened(store, parts[0], hosts)
            done = store.done()

        for part, blocks in zip(parts, _shares(parts, block, hosts), strict=True):
            for box in blocks:
                if store is not None and done[box].any():
                    _fill(results, box, store.read(box))
            missing = _missing(part, blocks, block, done)
            if skipped := done[part.box].size - sum(done[box].size for box in missing):
                progress(skipped)
            if missing:
                _collect(_jobs(part, missing, block, local(devices)), results, store, progress)
        return {name: hosts.merged(values) for name, values in results.items()}


def progress_bar(total: int) -> "tqdm":
    """A bar that shows on a terminal or in a notebook, and nowhere else."""
    from tqdm import tqdm

    hidden = False if "ipykernel" in sys.modules else None  # With None, tqdm looks for a terminal.
    # With miniters=0 its clock goes on while no run ends.
    return tqdm(total=total, unit="run", miniters=0, disable=hidden, leave=False)


def _opened(store: Store, part: Part, hosts: Hosts) -> Shape:
    """The shape of its blocks. The first host makes a new store, once all have found none."""
    if not store.exists():
        block = hosts.least(part.chunks().shape)
        if hosts.rank == 0:
            store.create(block)
        hosts.wait()
    return store.open()


def _shares(parts: Sequence[Part], block: Shape, hosts: Hosts) -> Iterator[list[Box]]:
    """This host's blocks of each part. The hosts take them in turn."""
    dealt = 0
    for part in parts:
        blocks = list(tiles(part.box, block))
        yield blocks[(hosts.rank - dealt) % hosts.count :: hosts.count]
        dealt += len(blocks)


def _chunk_shape(part: Part, block: Shape) -> Shape:
    return tuple(map(min, part.chunks().shape, block))


def _missing(part: Part, blocks: list[Box], block: Shape, done: np.ndarray) -> list[Box]:
    """The chunks that are still to be run."""
    unfinished = [box for box in blocks if not done[box].all()]
    chunks = (chunk for box in unfinished for chunk in tiles(box, _chunk_shape(part, block)))
    return [chunk for chunk in chunks if not done[chunk].all()]


def _jobs(
    part: Part, chunks: list[Box], block: Shape, devices: list[jax.Device]
) -> list[Iterator[int | _Finished]]:
    """A generator for each worker. They take their chunks from one list until it is empty."""
    runners = [part.runner(_chunk_shape(part, block), device) for device in devices[: len(chunks)]]
    waiting = iter(chunks)
    return [_work(runner, waiting) for runner in runners for _ in range(part.chunks().workers)]


def _work(runner: Runner, chunks: Iterable[Box]) -> Iterator[int | _Finished]:
    for box in chunks:
        running, unreported = runner(box), math.prod(shape_of(box))
        try:
            while True:
                ended = next(running)
                unreported -= ended
                yield ended
        except StopIteration as stop:
            yield _Finished(box, stop.value, unreported)


def _collect(
    jobs: list[Iterator[int | _Finished]],
    results: Results,
    store: Store | None,
    progress: Callable[[int], object],
) -> None:
    """Only the caller's thread writes, so nothing is written after an interrupt."""
    with contextlib.closing(in_threads(jobs)) as news:
        for item in news:
            if isinstance(item, _Finished):
                _fill(results, item.box, item.results)
                if store is not None:
                    store.write(item.box, {name: x[item.box] for name, x in results.items()})
                progress(item.unreported)
            else:
                progress(item or 0)


def _fill(results: Results, box: Box, values: Results) -> None:
    """A result that a static value has made shorter than others is filled up with NaN."""
    for name, whole in results.items():
        own = np.shape(values[name])[len(box) :]
        if own != whole.shape[len(box) :]:
            whole[box] = np.nan
        whole[(*box, *map(slice, own))] = values[name]
