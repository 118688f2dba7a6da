import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import scqp
from mirrorjax.scqp import _metrics
from tests import reference
from tests.accelerator import as_on_gpu, lowered

KEY = jax.random.key(0)


def product(problem, condition, w):
    """Qw by SciPy's DCT. The stored order includes Makhoul's, which is undone here."""
    n, Q = len(problem.c), jax.device_get(problem._Q)
    order = np.empty(n, int)
    order[np.r_[0:n:2, np.arange(1, n, 2)[::-1]]] = Q.order
    spectrum = scipy.fft.dct((np.asarray(w, float) * Q.signs)[..., order], norm="ortho")
    mixed = scipy.fft.idct(condition ** -np.linspace(0, 1, n) * spectrum, norm="ortho")
    return mixed[..., np.argsort(order)] * Q.signs


def iou(w, support):
    k = support.sum()
    hits = support[np.argsort(-w, kind="stable")[:k]].sum()
    return hits / (2 * k - hits)


@pytest.mark.parametrize("n", [2, 37, 60, 65 * 67, 5000])
def test_problem_is_the_randomized_dct_with_its_optimum_planted(n, dtype, rng):
    problem = scqp.planted(KEY, n, condition=50, margin=0.01, dtype=dtype)
    c, w = np.asarray(problem.c), rng.normal(size=n).astype(dtype)
    Qw, support = product(problem, 50.0, w), np.asarray(problem.solution) > 0
    tolerance = 50 * np.finfo(dtype).eps
    assert problem.grad(w).dtype == problem.loss(w).dtype == dtype
    assert_allclose(problem.grad(w), Qw + c, atol=tolerance)
    assert_allclose(problem.loss(w), w @ (Qw / 2 + c), rtol=tolerance, atol=tolerance)
    assert_allclose(problem.solution, support / max(n // 10, 1), rtol=1e-6)
    assert_allclose(product(problem, 50.0, problem.solution) + c, 0.01 * ~support, atol=tolerance)


@pytest.mark.parametrize("n", [37, 5000, pytest.param(70_000, marks=pytest.mark.slow)])
def test_the_accelerators_product_is_the_same(n, dtype, rng):
    problem = scqp.planted(KEY, n, condition=50, dtype=dtype)
    w = rng.normal(size=(300 if n < 256 else 2, n)).astype(dtype)  # More rows than 8 bits count.
    found = as_on_gpu(scqp.Problem.matvec, problem, w)
    assert_allclose(found, product(problem, 50.0, w), atol=50 * np.finfo(dtype).eps)


def compiled_here(function, *args):
    return jax.jit(function)(*args)


@pytest.mark.parametrize("call", [compiled_here, pytest.param(as_on_gpu, marks=pytest.mark.slow)])
@pytest.mark.parametrize("margin", [1e-3, 5.0])
def test_trace_equals_a_numpy_loop(margin, call):
    problem = scqp.planted(KEY, 60, margin=margin)
    Q, c, best = (
        product(problem, 1e3, np.eye(60)),
        np.asarray(problem.c),
        np.asarray(problem.solution),
    )
    w, rows = np.full(60, 1 / 60), []
    for _ in range(21):
        loss, optimum = (x @ Q @ x / 2 + c @ x for x in (w, best))
        gap = reference.fw_gap(Q, c, w) / max(1, abs(loss))
        rows.append((loss - optimum, gap, iou(w, best > 0)))
        last, w = w, reference.tsallis_step("dmd", w, Q @ w + c, 1.0, 0.25)
        w /= w.sum()
    trace = call(lambda problem: scqp.run(mj.dmd(1.0), problem, 20), problem)
    assert_allclose(np.transpose(trace[:3]), rows, atol=1e-13)
    assert_allclose(trace.weights, last, atol=1e-13)


@pytest.mark.parametrize("call", [compiled_here, as_on_gpu])
def test_iou_with_ties_and_negative_weights(rng, dtype, call):
    problem = scqp.planted(KEY, 60, 20, dtype=dtype)
    support = np.asarray(problem.solution) > 0
    w = rng.normal(size=(300, 60)) + support * rng.uniform(0, 6, (300, 1))
    w = np.vstack([w[:100], np.round(w[100:200]), np.maximum(w[200:] - 2, 0)]).astype(dtype)
    found = call(jax.vmap(lambda w: _metrics.iou(problem, w, w)), w)
    assert_allclose(found, [iou(row, support) for row in w], rtol=1e-6)


def test_noise_has_the_stated_level(rng):
    g = rng.normal(size=200_000)
    noise = scqp.add_noise(KEY, g, 6.0) - g
    assert_allclose(20 * np.log10(np.linalg.norm(g) / np.linalg.norm(noise)), 6, atol=0.05)
    assert_array_equal(scqp.add_noise(KEY, g, np.inf), g)


@pytest.mark.slow
def test_vmap_over_everything_at_once():
    @jax.jit
    def run(key, q, rate, condition, snr_db):
        problem = scqp.planted(key, 60, condition=condition)
        return scqp.run(mj.geg(rate, q), problem, 10, key=key, snr_db=snr_db).fw_gap

    settings = np.array([[0.2, 1, 10, 20], [1, 3, 1e4, 5], [0.2, 1, 0.5, 20]])
    keys = jax.random.split(KEY, 3)
    batch = jax.vmap(run)(keys, *settings.T)
    assert_allclose(batch[:2], [run(keys[i], *settings[i]) for i in range(2)])
    assert np.isnan(batch[2]).all()


def test_an_unread_metric_is_not_compiled():
    problem = scqp.planted(KEY, 60)

    def loops(name):
        def read(problem):
            return getattr(scqp.run(optax.sgd(0.1), problem, 9), name)

        return lowered(read, problem, platform="cpu").count("stablehlo.while")

    assert loops("fw_gap") == 1 < loops("iou")


@pytest.mark.slow
def test_checkpointing_keeps_the_gradient_and_bounds_its_memory():
    problem = scqp.planted(KEY, 60)

    def compiled(steps, checkpoint):
        def loss(q):
            return scqp.run(mj.geg(1.0, q), problem, steps, checkpoint=checkpoint).primal_gap[-1]

        return jax.jit(jax.grad(loss)).lower(0.5).compile()

    plain, lean = compiled(403, False), compiled(403, True)
    assert_allclose(lean(0.5), plain(0.5))
    assert (
        lean.memory_analysis().temp_size_in_bytes < plain.memory_analysis().temp_size_in_bytes / 20
    )


@pytest.mark.slow
def test_a_million_weights_in_memory_that_ignores_steps():
    problem = scqp.planted(KEY, 1_000_000, dtype="float32")
    short, long = (
        jax.jit(lambda p, steps=steps: scqp.run(mj.dmd(1.0), p, steps)).lower(problem).compile()
        for steps in (5, 5000)
    )
    assert long.memory_analysis().temp_size_in_bytes < 4 * 1_000_000 * 20
    assert np.all(np.diff(short(problem).primal_gap) < 0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: scqp.planted(KEY, 1), "n must be"),
        (lambda: scqp.planted(KEY, 10, 11), "k must be"),
        (lambda: scqp.planted(KEY, 10, 2.5), "whole number"),
        (lambda: scqp.planted(KEY, 10, condition=0.5), "condition must be"),
        (lambda: scqp.planted(KEY, 10, margin=-1), "margin must be"),
        (lambda: scqp.planted(KEY, 10, dtype="float16"), "float32 or float64"),
        (lambda: scqp.planted(KEY, 60).matvec(jnp.ones(3)), r"\(3,\).*\(60,\)"),
        (lambda: scqp.run(mj.eg(1.0), scqp.planted(KEY, 60), -1), "steps must be"),
        (lambda: scqp.run(mj.eg(1.0), scqp.planted(KEY, 60), 1, snr_db=20), "needs a key"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
