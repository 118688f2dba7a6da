import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import scqp
from mirrorjax.scqp import _chunk, _schedule

KEY = jax.random.key(3)


@pytest.mark.slow
def test_16_by_64_compiles_once_and_equals_single_runs(compilations):
    qs = np.linspace(0.05, 0.8, 16)
    options = {"instances": 64, "tol": 0.01, "history": ["fw_gap"], "condition": 30}
    with compilations() as seen:
        result = scqp.sweep(mj.geg, KEY, 50, 150, learning_rate=1.0, q=qs, **options)
        scqp.sweep(mj.geg, KEY, 50, 150, learning_rate=2.0, q=qs / 2, **options)
    assert len(seen) == 1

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


@pytest.mark.slow
def test_packing_runs_into_narrow_batches_changes_none(monkeypatch):
    def swept():
        # A new function is a new program, so it is compiled with the width that is set now.
        def optimizer(q):
            return mj.dmd(1.0, q)

        options = {"instances": 11, "snr_db": 60, "tol": 0.003, "history": ["fw_gap"]}
        return scqp.sweep(optimizer, KEY, 50, 200, q=[0.05, 0.3, 0.6], **options)

    wide = swept()
    monkeypatch.setattr(_chunk, "_CPU_BATCH_WEIGHTS", 5 * 50)
    narrow = swept()
    assert len(np.unique(np.nan_to_num(wide.steps) // _chunk._ROUND)) > 2
    assert_array_equal(narrow.steps, wide.steps)
    assert_allclose(narrow.history["fw_gap"], wide.history["fw_gap"], rtol=1e-9)


@pytest.mark.slow
def test_the_memory_estimate_covers_the_compiled_program():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), (_chunk.AXIS,))
    program = _chunk.Program(mj.dmd, 20_000, 100, ("iou",), np.dtype("float32"), mesh)
    point = {name: jnp.ones(4, "float32") for name in ("q", "learning_rate", "snr_db")}
    lowered = _chunk.run_chunk.lower(program, KEY, 0.1, jnp.arange(4), point)
    needed = lowered.compile().memory_analysis().temp_size_in_bytes / 4
    with pytest.raises(MemoryError):
        _schedule.plan(program, 1, needed)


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


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"q": [0.5, -1]}, ValueError, "q ≥ 0"),
        ({"q": []}, ValueError, "non-empty"),
        ({"projection": "bregman"}, ValueError, "functools.partial"),
        ({"qq": 1}, TypeError, "qq"),
        ({"k": 99}, ValueError, "k must be"),
        ({"history": ["loss"]}, ValueError, "fw_gap"),
        ({"tol": -1}, ValueError, "tol"),
        ({"memory": 100}, MemoryError, "One run needs"),
        ({"instances": 10**12}, MemoryError, "The results need"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        scqp.sweep(mj.dmd, KEY, 50, 10, learning_rate=1.0, **options)
