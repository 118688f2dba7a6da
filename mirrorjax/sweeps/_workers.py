"""Long work on several threads and hosts."""

import concurrent.futures
import queue
import threading
from collections.abc import Generator, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")

_HEARTBEAT = 1.0  # Seconds.


def in_threads(jobs: Sequence[Iterable[T]]) -> Generator[T | None, None, None]:
    """Runs each job in a thread, and yields what they yield, or None after a second of nothing.

    The caller's thread only waits, so it hears Ctrl-C at once. When this is closed, or a job
    fails, the jobs stop at their next `yield`.
    """
    news: queue.SimpleQueue[T | concurrent.futures.Future[None]] = queue.SimpleQueue()
    stop = threading.Event()
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(job: Iterable[T]) -> None:
        with jax.enable_x64(x64):  # The setting does not follow us into a new thread.
            for item in job:
                if stop.is_set():
                    return
                if item:
                    news.put(item)

    pool = concurrent.futures.ThreadPoolExecutor(len(jobs))
    try:
        for job in jobs:
            pool.submit(work, job).add_done_callback(news.put)
        running = len(jobs)
        while running:
            try:
                item = news.get(timeout=_HEARTBEAT)
            except queue.Empty:
                item = None
            if isinstance(item, concurrent.futures.Future):
                item.result()
                running -= 1
            else:
                yield item
    finally:
        stop.set()
        pool.shutdown(wait=False)


class Hosts:
    """The hosts of some devices. Each must make the same calls, which wait for all of them."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        one_each = dict(sorted({device.process_index: device for device in devices}.items()))
        self.count = len(one_each)
        self.rank = list(one_each).index(jax.process_index())
        self._devices = np.array(list(one_each.values()))

    def merged(self, x: np.ndarray) -> np.ndarray:
        """The union of arrays in which each entry is 0 on all hosts but one."""
        if self.count == 1:
            return x
        mesh = Mesh(self._devices, ("hosts",))
        raw = x.reshape(1, -1).view(np.uint8)  # JAX lacks some dtypes, but bytes can hold any.
        by_host = NamedSharding(mesh, PartitionSpec("hosts"))
        stacked = jax.make_array_from_callback((self.count, raw.size), by_host, lambda _: raw)
        union = jax.jit(_largest, out_shardings=NamedSharding(mesh, PartitionSpec()))
        return np.array(union(stacked)).view(x.dtype).reshape(x.shape)

    def least(self, values: Sequence[int]) -> tuple[int, ...]:
        """The least of each of these numbers that any host passes."""
        table = np.zeros((self.count, len(values)), int)
        table[self.rank] = values
        return tuple(self.merged(table).min(0).tolist())

    def wait(self) -> None:
        self.least([0])


def _largest(rows: Any) -> Any:
    return rows.max(0)
