import threading
import types

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import scqp
from mirrorjax.scqp import _chunk, _plan
from tests.accelerator import as_on_gpu

KEY = jax.random.key(3)


@pytest.mark.slow
def test_16_by_64_compiles_once_and_equals_single_runs(compilations):
    qs = np.linspace(0.05, 0.8, 16)
    options = {"instances": 64, "tol": 0.01, "history": ["fw_gap"], "condition": 30}
    with compilations() as seen:
        result = scqp.sweep(mj.geg, KEY, 50, 150, learning_rate=1.0, q=qs, **options)
        scqp.sweep(mj.geg, KEY, 50, 99, learning_rate=2.0, q=qs / 2, **options)
    assert len(seen) == 3  # To start, advance and finish.

    @jax.jit
    def single(q, instance):
        problem = scqp.planted(
            jax.random.split(jax.random.fold_in(KEY, instance))[0], 50, condition=30
        )
        return scqp.run(mj.geg(1.0, q), problem, 150)

    assert set(result.status.flat) == {"converged", "step limit"}
    for i, j in np.ndindex(16, 64):
        trace = jax.device_get(single(qs[i], j))
        met = trace.fw_gap <= 0.01 * trace.fw_gap[0]
        end = np.argmax(met) if met.any() else 150
        assert_array_equal(result.steps[i, j], end if met.any() else np.nan)
        held = trace.fw_gap[np.minimum(np.arange(151), end)]
        assert_allclose(result.history["fw_gap"][i, j], held, rtol=1e-9)
        assert_allclose(result.primal_gap[i, j], trace.primal_gap[end], rtol=1e-9)
        assert result.iou[i, j] == trace.iou[end]

    frame = result.to_pandas().set_index(["q", "instance"])
    assert len(frame) == 1024
    assert frame.loc[(qs[3], 5), "fw_gap"] == result.fw_gap[3, 5]


def overflowing(learning_rate):
    """DMD on gradients that are infinite if the rate is huge."""
    return optax.chain(optax.scale(learning_rate), optax.scale(learning_rate), mj.dmd(1.0))


def test_divergence_and_chunking_change_no_other_run():
    options = {"instances": 5, "snr_db": 60, "tol": 0.01, "k": [3, 10]}
    whole = scqp.sweep(overflowing, KEY, 50, 300, learning_rate=[1, 1e200], **options)
    sizes = []
    alone = scqp.sweep(
        overflowing, KEY, 50, 300, learning_rate=1, memory=50_000, progress=sizes.append, **options
    )
    assert sum(sizes) == 10 and max(sizes) <= 3
    assert (whole.status[0] == "converged").all() and (whole.status[1] == "diverged").all()
    assert np.isnan(whole.steps[1]).all()
    assert_array_equal(whole.steps[0], alone.steps)
    assert_allclose(whole.fw_gap[0], alone.fw_gap, rtol=1e-9)


def use_scale(monkeypatch, **sizes):
    scale = _plan._scale(jax.devices()[0])._replace(**sizes)
    monkeypatch.setattr(_plan, "_scale", lambda _: scale)


@pytest.mark.slow
def test_packing_runs_into_narrow_batches_changes_none(monkeypatch):
    def swept():
        options = {"instances": 11, "snr_db": 60, "tol": 0.003, "history": ["fw_gap"]}
        return scqp.sweep(mj.dmd, KEY, 50, 200, learning_rate=1, q=[0.05, 0.3, 0.6], **options)

    wide = swept()
    use_scale(monkeypatch, batch=5 * 50, steps=7)
    narrow = swept()
    assert len(np.unique(np.nan_to_num(wide.steps) // 7)) > 5
    assert_array_equal(narrow.steps, wide.steps)
    assert_allclose(narrow.history["fw_gap"], wide.history["fw_gap"], rtol=1e-9)


@pytest.mark.slow
def test_runs_that_have_ended_are_stepped_no_more(monkeypatch):
    stepped = []

    def counting(learning_rate):
        def count(updates, _params):
            jax.debug.callback(stepped.append, learning_rate)
            return updates

        return optax.chain(optax.stateless(count), mj.dmd(learning_rate))

    use_scale(monkeypatch, batch=50, steps=8)
    result = scqp.sweep(counting, KEY, 50, 400, tol=0.1, learning_rate=[0.0, 1.0])
    jax.effects_barrier()
    assert list(result.status[:, 0]) == ["step limit", "converged"]
    assert result.steps[1, 0] <= sum(stepped) <= result.steps[1, 0] + 8 < 100


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 70_000])
def test_each_run_gets_its_own_settings_whatever_the_order_of_the_axes(memory):
    grid = {"q": [0.1, 0.5], "k": [3, 9], "snr_db": [10.0, 20, 30], "margin": [1e-3, 0.5]}
    result = scqp.sweep(
        mj.geg, KEY, 30, 9, instances=3, tol=0, memory=memory, learning_rate=1.0, **grid
    )

    def single(q, k, snr_db, margin, instance):
        problem_key, key = jax.random.split(jax.random.fold_in(KEY, instance))
        problem = scqp.planted(problem_key, 30, k, margin=margin)
        return scqp.run(mj.geg(1.0, q), problem, 9, key=key, snr_db=snr_db).fw_gap[-1]

    points = np.meshgrid(*grid.values(), range(3), indexing="ij")
    expected = jax.jit(jax.vmap(single))(*map(np.ravel, points))
    assert_allclose(result.fw_gap.ravel(), expected, rtol=1e-9)


def test_progress_beats_while_no_run_ends_and_an_interrupt_stops_the_work():
    calls, threads = [], set(threading.enumerate())

    def interrupt(ended):
        calls.append(ended)
        if len(calls) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scqp.sweep(optax.sgd, KEY, 50, 2**31 - 2, tol=0, learning_rate=0.0, progress=interrupt)
    assert calls == [0, 0]
    for thread in set(threading.enumerate()) - threads:
        thread.join(timeout=120)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("stats", "budget"),
    [(None, 2**31), ({"bytes_limit": 60 * 2**30, "bytes_in_use": 20 * 2**30}, 20 * 2**30)],
)
def test_the_default_memory_comes_from_the_device(stats, budget):
    device = types.SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)
    with pytest.raises(MemoryError, match=f"a budget of {budget // 2**30} GiB"):
        scqp.sweep(mj.eg, KEY, 10**9, 10, learning_rate=1.0, devices=[device])


def dmd_of(variant):
    return mj.dmd(variant["learning_rate"], variant["q"])


@pytest.mark.slow
def test_the_memory_estimate_covers_the_compiled_programs():
    n, dtype = 20_000, np.dtype("float32")
    program = _chunk.Program(dmd_of, n, ("iou",), dtype, 32)
    limits = _chunk.Limits(0.1, 100)
    variant = {name: np.ones(1, dtype) for name in ("q", "learning_rate", "snr_db")}
    arguments = program, None, KEY, np.arange(4), {}, variant, np.ones((4, 1), bool)
    chunk, runs = _chunk.start(*arguments)
    for lowered in (
        _chunk.start.lower(*arguments),
        _chunk.advance.lower(program, limits, chunk, runs, np.arange(4)),
        _chunk.finish.lower(program, limits, chunk, runs),
    ):
        used = lowered.compile().memory_analysis()
        needed = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
        assert _plan.runs_that_fit(needed, 4, n, 0, dtype.itemsize) < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_papers_support_table(seed):
    options = {"instances": 20, "tol": 0, "history": ["iou"], "dtype": "float32"}
    options |= {"k": [100, 300], "snr_db": 20, "learning_rate": 1.0}

    def course(method):
        return scqp.sweep(method, jax.random.key(seed), 1000, 100, **options).history["iou"]

    assert_allclose(course(mj.eg)[..., -1].mean(-1), [0.588, 0.644], atol=0.05)
    for method, paper in ((mj.dmd, [6.3, 3.4]), (mj.geg, [26.9, 14.6])):
        assert_allclose(np.argmax(course(method) >= 0.9, -1).mean(-1), paper, rtol=0.25)


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("method", [mj.eg, mj.geg, mj.dmd])
def test_the_support_table_is_the_same_by_the_accelerators_forms(method):
    def course(key, k):
        problem_key, key = jax.random.split(key)
        problem = scqp.planted(problem_key, 1000, k)
        return scqp.run(method(1.0), problem, 100, key=key, snr_db=20).iou

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(20))
    found = as_on_gpu(jax.vmap(jax.vmap(course, (0, None)), (None, 0)), keys, np.array([100, 300]))
    options = {"instances": 20, "tol": 0, "history": "iou", "snr_db": 20, "learning_rate": 1.0}
    expected = scqp.sweep(method, KEY, 1000, 100, k=[100, 300], **options).history["iou"]
    assert_allclose(found.mean(1), expected.mean(1), atol=2e-3)
    assert_array_equal(np.argmax(found >= 0.9, -1), np.argmax(expected >= 0.9, -1))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"q": [0.5, -1]}, ValueError, "q ≥ 0"),
        ({"q": []}, ValueError, "non-empty"),
        ({"projection": ["bregman"]}, ValueError, "static=.'projection'"),
        ({"q": [[0.1, 0.2]]}, ValueError, "q must be a list of numbers"),
        ({"snr_db": "loud"}, ValueError, "snr_db must be a number"),
        ({"qq": 1}, TypeError, "qq"),
        ({"k": 99}, ValueError, "k must be"),
        ({"history": ["loss"]}, ValueError, "fw_gap"),
        ({"tol": -1}, ValueError, "tol"),
        ({"devices": []}, ValueError, "devices must"),
        ({"memory": "2GB"}, ValueError, "number of bytes"),
        ({"memory": 100}, MemoryError, "One run needs"),
        ({"instances": 10**12}, MemoryError, "The results need"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        scqp.sweep(mj.dmd, KEY, 50, 10, learning_rate=1.0, **options)
