"""`mj.sweep` of a short training loop: GEG on a least-squares loss, over q and seeds."""

import concurrent.futures
import functools
import multiprocessing
import re
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj
from bench.helpers.timing import duration, first_times, race, run_sections

QS = np.linspace(0.05, 0.95, 64, dtype="float32")


def train(q, seed, n, steps):
    target = jax.nn.softmax(jax.random.normal(jax.random.key(seed), (n,)))
    optimizer = mj.geg(0.5, q)

    def step(_, carry):
        w, state = carry
        updates, state = optimizer.update(w - target, state, w)
        return optax.apply_updates(w, updates), state

    w = jnp.full(n, 1 / n)
    w, _ = jax.lax.fori_loop(0, steps, step, (w, optimizer.init(w)))
    return jnp.sum((w - target) ** 2)


def in_new_process(function, *args):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def contenders(n, steps, seeds):
    run, grid = functools.partial(train, n=n, steps=steps), {"q": QS, "seed": range(seeds)}
    columns = [x.ravel() for x in np.meshgrid(*grid.values(), indexing="ij")]

    def stored():
        with tempfile.TemporaryDirectory() as folder:
            mj.sweep(run, grid, store=folder)

    return {
        "bare": functools.partial(jax.jit(jax.vmap(run)), *columns),
        "`mj.sweep`": functools.partial(mj.sweep, run, grid),
        "with a store": stored,
    }


def first_time(name, *sizes):
    jax.devices()  # Starting the back end is no part of either.
    return first_times({name: contenders(*sizes)[name]})[name]


def against_vmap(quick):
    """4,096 runs, beside `jit(vmap(run))`. Each first call is that of a new process."""
    for n, steps in [(10, 2)] if quick else [(10, 20), (10, 200), (100, 200), (1000, 50)]:
        sizes = n, steps, 2 if quick else 64
        warm = race(contenders(*sizes), seconds=0 if quick else 10)
        first = {name: in_new_process(first_time, name, *sizes) for name in list(warm)[:2]}
        for call, times in {"first": first, "warm": warm}.items():
            cells = {k: f"{duration(t)}, {t / times['bare']:.2f}×" for k, t in times.items()}
            yield {"n": n, "steps": steps, "call": call} | cells | {"bare": duration(times["bare"])}


def peak(name, *sizes):
    jax.block_until_ready(contenders(*sizes)[name]())
    # The peak of `getrusage` would include the parent's.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def memory(quick):
    """The peak memory of a new process, at n = 1,000."""
    for seeds in [1] if quick else [64, 640]:
        sizes = 10 if quick else 1000, 5, seeds
        peaks = {name: in_new_process(peak, name, *sizes) for name in ("bare", "`mj.sweep`")}
        yield {"runs": f"{len(QS) * seeds:,}"} | {k: f"{x:.0f} MiB" for k, x in peaks.items()}


if __name__ == "__main__":
    run_sections(__doc__, [against_vmap, memory])
