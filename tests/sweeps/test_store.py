"""Stores: what survives an interruption, and what is refused."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import scqp
from mirrorjax.sweeps import _store

pytestmark = pytest.mark.usefixtures("loose_promotion")

SAMPLE = Path(__file__).parents[1] / "stored" / "sweep_v1.zarr"
GRID = {"sign": {"plus": 1, "minus": -1}, "x": [0.5, 1.5, 2.5], "seed": range(4)}


def run(sign, x, seed):
    return {"product": jnp.float32(sign * x * seed), "pair": jnp.int32(seed) + np.int32([0, sign])}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def writes(monkeypatch):
    """The size of each chunk that is stored."""
    sizes, write = [], _store.Store.write

    def counting(self, box, results):
        write(self, box, results)
        sizes.append(np.prod([side.stop - side.start for side in box]))

    monkeypatch.setattr(_store.Store, "write", counting)
    return sizes


def failing_after(count, error, patch):
    """Lets Zarr write to arrays so many times. The labels take one write each."""
    write, calls = zarr.Array.__setitem__, iter(range(count))

    def limited(self, *args):
        if next(calls, None) is None:
            raise error
        write(self, *args)

    patch.setattr(zarr.Array, "__setitem__", limited)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("count", [1, 7, 8])
def test_the_same_call_does_only_what_is_missing(error, count, tmp_path, writes, monkeypatch):
    store, unbroken = tmp_path / "runs.zarr", mj.sweep(run, GRID)
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        failing_after(count, error, patch)
        mj.sweep(run, GRID, store=store)
    if writes:
        found = xarray.open_zarr(store).load()
        assert 0 < found.done.sum() == sum(writes) < 24
        xarray.testing.assert_equal(
            found[list(unbroken)].where(found.done), unbroken.where(found.done)
        )
    else:
        assert not list(tmp_path.iterdir())

    for _ in range(2):
        xarray.testing.assert_identical(mj.sweep(run, GRID, store=store), unbroken)
        assert sum(writes) == 24
    xarray.testing.assert_equal(xarray.open_zarr(store).drop_vars("done"), unbroken)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power": 3}, "function"),
        ({"shift": 0.5000001}, "function"),
        ({"last": 2.0}, "data"),
        ({"xs": [1.0, 2.5]}, "grid"),
        ({"xs": [1.0, 2.0, 3.0]}, "grid"),
    ],
)
def test_another_sweeps_store_is_refused_and_left_alone(change, words, tmp_path):
    def swept(power=2, shift=0.5, last=1.0, xs=(1.0, 2.0)):
        data = np.append(np.zeros(5000), last)
        return mj.sweep(lambda x: jnp.sum(x**power * data) + shift, {"x": xs}, store=tmp_path)

    swept()
    before = files(tmp_path)
    with pytest.raises(ValueError, match=f"another {words}, and is left"):
        swept(**change)
    assert_array_equal(swept().value, [1.5, 4.5])
    assert files(tmp_path) == before


def test_data_inside_a_jitted_helper_counts(tmp_path):
    def swept(data):
        return mj.sweep(jax.jit(lambda x: jnp.sum(x * data)), {"x": [1.0]}, store=tmp_path)

    swept(np.ones(5000))
    with pytest.raises(ValueError, match="another"):
        swept(np.append(np.ones(4999), 2))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("notes.txt", "mine", "not the store"),
        (".zgroup", '{"zarr_format": 2}', "not the store"),
        (".zgroup", "{", "not the store"),
    ],
)
def test_other_folders_and_files_are_refused(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    for store in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match=words):
            mj.sweep(run, GRID, store=store)
    assert files(tmp_path) == {tmp_path / name: text.encode()}


@pytest.mark.parametrize("name", ["done", "train/loss", ".zattrs", ""])
def test_names_that_a_store_cannot_hold(name, tmp_path):
    with pytest.raises(ValueError, match="cannot hold the name"):
        mj.sweep(lambda x: {name: x}, {"x": [1]}, store=tmp_path)


def test_the_stored_sample_opens_and_goes_on(tmp_path):
    sample = xarray.open_zarr(SAMPLE)
    assert sample.format_version == 1 and sample.done.sum() == 12
    assert_array_equal(sample["product"].sel(sign="plus"), np.outer(GRID["x"], range(4)))
    assert np.isnan(sample["product"].sel(sign="minus")).all()

    # A function's digest belongs to the JAX that traced it, so the copy gets today's.
    unbroken = mj.sweep(run, GRID, store=tmp_path / "new")
    shutil.copytree(SAMPLE, tmp_path / "old")
    today = json.loads((tmp_path / "new" / ".zattrs").read_text())
    old = zarr.open_group(tmp_path / "old", mode="r+")
    old.attrs.update({name: today[name] for name in ("function_digest", "data_digest")})
    zarr.consolidate_metadata(tmp_path / "old")
    xarray.testing.assert_identical(mj.sweep(run, GRID, store=tmp_path / "old"), unbroken)

    old.attrs["format_version"] = 2
    zarr.consolidate_metadata(tmp_path / "old")
    with pytest.raises(ValueError, match="Upgrade"):
        mj.sweep(run, GRID, store=tmp_path / "old")


SCRIPT = """
import sys, jax, mirrorjax as mj

def run(q, seed):
    problem = mj.scqp.planted(jax.random.key(seed), 200)
    return mj.scqp.run(mj.geg(1.0, q), problem, 3000).fw_gap[::100]

mj.sweep(run, {"q": [0.1, 0.5, 0.9], "seed": range(40)}, store=sys.argv[1], memory=2e6)
"""


@pytest.mark.slow
@pytest.mark.cpu
def test_a_new_process_goes_on_after_a_kill(tmp_path):
    command, store = [sys.executable, "-c", SCRIPT], tmp_path / "killed"
    with subprocess.Popen([*command, store]) as process:
        while process.poll() is None and not (store / "done" / "0.0").exists():
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    done = xarray.open_zarr(store).done.values
    assert 0 < done.sum() < 120
    written = (store / "value" / "0.0.0").stat().st_mtime_ns
    for path in (store, tmp_path / "unbroken"):
        subprocess.run([*command, path], check=True)
    assert (store / "value" / "0.0.0").stat().st_mtime_ns == written
    xarray.testing.assert_identical(*map(xarray.open_zarr, (store, tmp_path / "unbroken")))


@pytest.mark.slow
@pytest.mark.parametrize("later_memory", [None, 70_000, 20_000])
def test_the_benchmark_goes_on_with_any_memory(later_memory, tmp_path, writes):
    def swept(optimizer=mj.dmd, seed=0, n=50, steps=60, **options):
        grid = {"learning_rate": 1.0, "q": [0.1, 0.5, 0.9], "k": [3, 9], "snr_db": 40}
        options = {"instances": 3, "tol": 0.03, "history": ["fw_gap"]} | grid | options
        return scqp.sweep(optimizer, jax.random.key(seed), n, steps, **options).to_xarray()

    def interrupt(_):
        if writes:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        swept(store=tmp_path, memory=150_000, progress=interrupt)
    assert 0 < xarray.open_zarr(tmp_path).done.sum() < 18
    ended, unbroken = [], swept()
    resumed = swept(
        store=tmp_path, memory=later_memory and later_memory + 20_000, progress=ended.append
    )
    assert sum(writes) == sum(ended) == 18
    for found in (resumed, xarray.open_zarr(tmp_path)):
        assert_array_equal(found.status, unbroken.status)
        assert_array_equal(found["steps"], unbroken["steps"])
        assert_allclose(found.fw_gap_history, unbroken.fw_gap_history, rtol=1e-9)

    changes = {"optimizer": mj.geg, "seed": 1, "n": 51, "steps": 61, "tol": 0.02, "snr_db": 41}
    for name, value in (changes | {"history": (), "instances": 4, "k": [3, 8]}).items():
        with pytest.raises(ValueError, match="is left as it is"):
            swept(store=tmp_path, **{name: value})
