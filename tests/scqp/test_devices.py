"""Several devices, several hosts, and lowering for accelerators."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links
from mirrorjax.scqp import _chunk
from tests.accelerator import waits

WORKER = [sys.executable, str(Path(__file__).with_name("sweep_worker.py"))]
# A network of its own with only loopback up, so that nothing can listen or connect beyond it.
CONFINED = ["unshare", "--net", "--uts", "sh", "-ec"]
SET_UP = "ip link set lo up; hostname localhost; "


def results(command, devices, folder):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options = {"env": environment, "cwd": folder, "capture_output": True, "text": True}
    done = subprocess.run(command, timeout=400, **options)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith(("[1", "[4"))]


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    return results(WORKER, 1, tmp_path_factory.mktemp("one"))[0]


def assert_same(found, expected):
    assert (found[0], expected[0]) == (4, 1)
    assert_array_equal(found[1], expected[1])
    assert_allclose(found[2], expected[2], rtol=1e-9)
    assert_array_equal(found[3], np.outer([1, 2], np.arange(11) ** 2))


@pytest.mark.slow
@pytest.mark.cpu
def test_four_devices(one_device, tmp_path):
    assert_same(results(WORKER, 4, tmp_path)[0], one_device)


@pytest.mark.slow
@pytest.mark.cpu
def test_two_hosts(one_device, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*CONFINED, SET_UP], check=False).returncode:
        pytest.skip("needs `unshare --net --uts` and `ip`, to keep both processes on loopback")
    both = SET_UP + '"$@" 1 & other=$!; "$@" 0; wait $other'
    first, second = results([*CONFINED, both, "sh", *WORKER], 2, tmp_path)
    assert_same(first, one_device)
    assert_same(second, one_device)
    stored = xarray.open_zarr(tmp_path / "squares.zarr")
    assert stored.done.all()
    assert_array_equal(stored.value, first[3])


def steps(w):
    optimizers = [
        mj.eg(1.0),
        mj.geg(1.0, link=links.Euler(0.5, -0.2)),
        mj.dmd(1.0, 0.9),
        mj.dmd(1.0, projection="bregman"),
        mj.mmd(1.0),
    ]
    return [optimizer.update(w, optimizer.init(w), w) for optimizer in optimizers]


def solvers(w):
    dense = jax.grad(lambda c: mj.solve_qp(jnp.diag(w), c).weights[0])
    batch = jax.vmap(dense)(jnp.outer(w, w))
    return batch, mj.solve_qp(lambda x: w * x, w), mj.minimize(lambda x: x @ x, w)


def dmd_of(variant):
    return mj.dmd(variant["learning_rate"], variant["q"])


def sweep(w):
    program = _chunk.Program(dmd_of, 64, ("iou",), w.dtype, round_steps=8)
    variants = dict.fromkeys(("q", "learning_rate", "snr_db"), w)
    wanted, limits = jnp.ones((2, len(w)), bool), _chunk.Limits(w[0], jnp.int32(10))
    key = jax.random.key(0)
    chunk, runs = _chunk.start(program, None, key, jnp.arange(2), {}, variants, wanted)
    runs, history = _chunk.advance(program, limits, chunk, runs, jnp.arange(5))
    return _chunk.finish(program, limits, chunk, runs), history


@pytest.mark.usefixtures("default_jax")
def test_a_gpu_never_waits_for_the_host_within_a_round():
    assert waits(sweep, jnp.full(64, 1 / 64)) == (0, 0)


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("platform", [pytest.param("cuda", marks=pytest.mark.slow), "tpu"])
@pytest.mark.parametrize("function", [steps, solvers, sweep])
def test_lowers_for_accelerators(function, platform):
    exported = jax.export.export(jax.jit(function), platforms=[platform])(jnp.full(64, 1 / 64))
    assert exported.platforms == (platform,)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_only_a_cpu_takes_a_batch_one_instance_at_a_time():
    def factored_shapes(platform, count, n):
        shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((n, n), (count, n), (n,)))
        warm = jax.vmap(lambda Q, c, w0: mj.solve_qp(Q, c, w0=w0), (None, 0, None))
        text = jax.jit(warm).trace(*shapes).lower(lowering_platforms=(platform,)).as_text()
        return set(re.findall(r"(?:cholesky|potrf).*?tensor<([\dx]+)xf32>", text))

    assert factored_shapes("cpu", 50, 20) == {"20x20", "1x1"}  # A face, and its sum's complement.
    # An accelerator takes a quarter at a time, so that it can skip the instances that have ended.
    assert "13x20x20" in factored_shapes("tpu", 50, 20)
    assert "64x1024x1024" in factored_shapes("tpu", 10_000, 1024)  # All would take 40 GB.
