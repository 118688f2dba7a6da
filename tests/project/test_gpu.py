"""What differs on a GPU: waits for the host, subnormal numbers and the order of reductions."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import links, scqp
from mirrorjax._plumbing import fused
from mirrorjax._sets import resolve_domain
from mirrorjax.links import _kernels
from tests import reference
from tests.accelerator import as_on_gpu, lowered, nested_waits, waits
from tests.project.commands import run

pytestmark = pytest.mark.usefixtures("default_jax")

SUBNORMAL = np.float32([1e-45, 1e-42, 1e-39])
SCALES = np.float32(10 ** np.arange(-45, -19, 0.5))  # Of gradients whose squares underflow.
W = np.full((4, 100), 0.01, "float32")


def step(optimizer, w, g):
    return optimizer.update(g, optimizer.init(w), w)[1].weights


def test_waits_are_told_from_counted_loops():
    def mixed(x):
        x = jax.lax.fori_loop(0, 5, lambda _, x: x + 1, x)
        x = jax.lax.fori_loop(0, x, lambda _, x: x + 1, x)
        x = jax.lax.while_loop(lambda x: x * x < 9, lambda x: x + 1, x)
        x = jax.lax.platform_dependent(x, cpu=jnp.square, default=jnp.negative)
        return jax.lax.cond(x > 0, jnp.square, jnp.negative, x)

    assert waits(mixed, 1) == (2, 1)
    assert (
        nested_waits(lambda x: jax.lax.while_loop(lambda x: x * x < 99, jax.jit(mixed), x), 1) == 2
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda q: mj.eg(q),
        lambda q: mj.geg(1.0),
        lambda q: mj.dmd(1.0, 0.9),
        lambda q: mj.geg(1.0, q),
        lambda q: mj.dmd(optax.cosine_decay_schedule(1.0, 100), q),
        lambda q: mj.dmd(1.0, link=links.Kaniadakis(q)),
        lambda q: mj.mmd(1.0, q),
    ],
)
def test_a_step_never_waits_for_the_host(make):
    def update(q, w, state):
        return make(q).update(w, state, w)

    state = jax.eval_shape(jax.vmap(mj.eg(1.0).init), W)
    assert waits(jax.vmap(update), W[:, 0], W, state) == (0, 0)


@pytest.mark.parametrize("rule", [mj.geg, mj.dmd])
def test_a_numerical_inverse_waits_only_to_ask_whether_newtons_steps_sufficed(rule):
    optimizer = rule(1.0, link=links.Euler(0.75, -0.05))
    loops, branches = waits(lambda w: step(optimizer, w, w), W)
    assert loops == 0 and branches <= 3


def test_a_run_with_all_its_metrics_never_waits_for_the_host():
    def trace(key, q):
        problem = scqp.planted(key, 100, margin=q)
        return scqp.run(mj.dmd(1.0, q), problem, 50, key=key, snr_db=20.0)

    keys = jax.random.split(jax.random.key(0), len(W))
    assert waits(jax.vmap(trace), keys, W[:, 0]) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "rows"), [(12, 0), (100, 0), (100, 5)])
def test_a_batch_of_qps_waits_only_for_its_blocks_and_their_strides(n, rows):
    def solve(Q, c, A):
        options = {"domain": mj.Simplex(upper=0.2), "constraints": mj.Constraint(A, upper=1)}
        return mj.solve_qp(Q, c, **options if rows else {})

    shapes = (4096, n, n), (4096, n), (4096, rows, n)
    assert nested_waits(jax.vmap(solve), *(jax.ShapeDtypeStruct(x, "float32") for x in shapes)) == 2


@pytest.mark.parametrize("log", [_kernels.log, links.Natural().forward])
def test_logarithms_of_subnormal_numbers(log):
    assert_allclose(as_on_gpu(log, SUBNORMAL), np.log(SUBNORMAL.astype(float)), rtol=2e-7)


def test_a_subnormal_divisor_counts_as_zero():
    assert (as_on_gpu(lambda x: fused.ratio(1.0, x, 7.0), SUBNORMAL) == 7).all()


@pytest.mark.parametrize("rule", [mj.geg, mj.dmd])
def test_steps_from_subnormal_weights_and_gradients(rule):
    qs = np.float32([0, 0.25, 0.9, 0.97])
    cases = list(itertools.product(SUBNORMAL, [*SUBNORMAL, 1.0]))
    w = np.float32([[weight, 0.3, 0.7] for weight, _ in cases])
    g = np.float32([np.multiply(scale, [-0.5, 0.1, 0.2]) for _, scale in cases])

    def steps(q, w, g):
        new, pull_back = jax.vjp(lambda q, w, g: step(rule(1.0, q), w, g), q, w, g)
        return new, pull_back(new)

    found, derivatives = as_on_gpu(jax.vmap(steps, (0, None, None)), qs, w, g)
    assert all(np.isfinite(x).all() for x in derivatives)
    for q, weights in zip(qs.tolist(), found, strict=True):
        new = reference.tsallis_step(rule.__name__, w.astype(float), g.astype(float), 1, q)
        least = 1e-37 if rule is mj.geg and q > 0.5 else 1e-7  # The others add to a weight.
        assert_allclose(weights, new / new.sum(-1, keepdims=True), rtol=1e-4, atol=least)


def test_eg_brings_back_a_subnormal_weight():
    w = np.float32([[weight, 0.3, 0.7] for weight in SUBNORMAL])
    g = np.float32([[-95, 0, 1]] * 3)
    new = w * np.exp(-g.astype(float))
    found = as_on_gpu(lambda w, g: step(mj.eg(1.0), w, g), w, g)
    assert_allclose(found, new / new.sum(-1, keepdims=True), rtol=1e-5)


@pytest.mark.parametrize(
    "make", [mj.optimistic, mj.adaptive, pytest.param(mj.spectral, marks=pytest.mark.slow)]
)
def test_optimizers_that_find_their_rate_bear_tiny_gradients(make):
    optimizer, target = make(), np.float32([0.5, 0.3, 0.2, 0])

    def descend(scale):
        def advance(_, carry):
            w, state = carry
            updates, state = optimizer.update(scale * (w - target), state, w)
            return optax.apply_updates(w, updates), state

        w = jnp.full(4, 0.25)
        return jax.lax.fori_loop(0, 500, advance, (w, optimizer.init(w)))[0]

    found = as_on_gpu(jax.vmap(descend), SCALES)
    assert_allclose(found.sum(-1), 1, atol=1e-5)
    distance = np.linalg.norm(found - target, axis=-1)
    assert (distance <= np.linalg.norm(0.25 - target) + 1e-6).all()
    assert (distance[SCALES >= 1e-30] < 0.02).all()


def test_the_least_entry_is_found_by_reductions_that_commute():
    x = np.float32([np.nan, 1, 1, 2])
    assert as_on_gpu(fused.least, x) == jax.jit(fused.least)(x) == (1, 1)
    # JAX's argmin breaks a tie by position, whichever entry comes first.
    assert "@argmin" in lowered(fused.least, x)


def test_sorting_finds_the_price_that_bisection_does(rng):
    """Prices tie, some weights are fixed, and the caps of some fill the total exactly."""
    g = np.float32(rng.integers(-3, 4, (200, 9)))
    upper = np.float32(rng.integers(0, 4, (200, 9)) / 8)
    upper[:, 0] = np.maximum(9 / 8 - upper[:, 1:].sum(1), 0)  # More than a single point

    @jax.jit  # Not `as_on_gpu`: XLA for a CPU aborts on the cumulative sum that CUDA gets.
    def prices(g, upper):
        domain = resolve_domain(mj.Simplex(upper=upper), g.shape, (1,), g.dtype)
        return domain._by_sorting(g), domain._by_bisection(g)

    found, expected = jax.device_get(prices(g, upper))
    assert (found == expected).all()
    assert (np.sum(upper * (g < found), 1) < 1).all()
    assert (np.sum(upper * (g <= found), 1) >= 1).all()


@pytest.mark.slow
def test_the_gpu_suite_fails_without_a_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with pytest.raises(AssertionError, match="JAX finds no GPU"):
        run("make", "test-gpu", f"PYTHON={sys.executable}")
