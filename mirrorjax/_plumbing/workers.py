"""Long work on several threads and hosts."""

import concurrent.futures
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_HEARTBEAT = 1.0  # Seconds.


def run_in_threads(jobs: Sequence[Iterable[int]], progress: Callable[[int], object]) -> None:
    """Runs each generator in a thread of its own. It yields how much it has done since it last did.

    The caller's thread only waits, so it hears Ctrl-C at once. It passes the amounts on to
    `progress`, and 0 after each second without one. After any error, the jobs stop at their next
    `yield`.
    """
    news: queue.SimpleQueue[int | concurrent.futures.Future[None]] = queue.SimpleQueue()
    stop = threading.Event()
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(job: Iterable[int]) -> None:
        with jax.enable_x64(x64):  # The setting does not follow us into a new thread.
            for amount in job:
                if stop.is_set():
                    return
                if amount:
                    news.put(amount)

    pool = concurrent.futures.ThreadPoolExecutor(len(jobs))
    try:
        for job in jobs:
            pool.submit(work, job).add_done_callback(news.put)
        running = len(jobs)
        while running:
            try:
                item = news.get(timeout=_HEARTBEAT)
            except queue.Empty:
                item = 0
            if isinstance(item, int):
                progress(item)
            else:
                item.result()
                running -= 1
    finally:
        stop.set()
        pool.shutdown(wait=False)


def sum_over_hosts(tree: Any, devices: Sequence[jax.Device]) -> Any:
    """The sum of the NumPy arrays that the hosts of these devices each pass. Each gets it all."""
    one_each = {device.process_index: device for device in devices}
    mesh = Mesh(np.array(list(one_each.values())), ("hosts",))

    def stacked(x: np.ndarray) -> jax.Array:
        by_host = NamedSharding(mesh, PartitionSpec("hosts"))
        return jax.make_array_from_callback((mesh.size, *x.shape), by_host, lambda _: x[None])

    add = jax.jit(_sum_of_rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(np.array, add(jax.tree.map(stacked, tree)))


def _sum_of_rows(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.sum(0).astype(x.dtype), tree)
