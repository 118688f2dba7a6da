"""A long loop over new functions or sizes must not pile up compiled programs."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirrorjax as mj
from mirrorjax import geometry, links, scqp
from mirrorjax._plumbing import cache

W = np.full(5, 0.2)


def test_only_the_least_recently_used_program_is_compiled_again(compilations, monkeypatch):
    monkeypatch.setattr(cache, "_count_maps", lambda: None)  # Each program then counts the same.
    monkeypatch.setattr(cache, "BUDGET", cache.Budget(maps=2 * cache._ASSUMED_MAPS))
    double, counts = cache.BoundedJit(lambda x: 2 * x), []
    for n in (1, 2, 1, 3, 1, 2):
        with compilations() as seen:
            np.testing.assert_array_equal(double(np.ones(n)), np.full(n, 2.0))
        counts.append(len(seen))
    assert counts == [1, 1, 0, 1, 0, 1]


def test_without_proc_other_compilations_evict_nothing(compilations, monkeypatch):
    monkeypatch.setattr(cache, "_count_maps", lambda: None)
    monkeypatch.setattr(cache, "BUDGET", cache.Budget(maps=2 * cache._ASSUMED_MAPS))
    double = cache.BoundedJit(lambda x: 2 * x)
    double(W)
    for i in range(5):
        jax.jit(lambda x, i=i: x + i)(W)
    with compilations() as seen:
        double(W)
    assert not seen


def use_a_new_link(_):
    link = links.Tempesta(lambda x: jnp.sin(x), 0.3, 0.4)
    optimizer = mj.geg(1.0, link=link)
    return (
        link.forward(W),
        optimizer.update(W, optimizer.init(W), W),
        geometry.z_entropy(W, 0.5, link),
    )


def differentiate_a_new_batch(i):
    A = np.random.default_rng(0).normal(size=(9, 5))

    def loss(A):
        solve = jax.vmap(lambda c: mj.solve_qp(lambda w: A.T @ (A @ w), c).weights[0])
        return solve(np.ones((2 + i, 5))).sum()

    return jax.grad(loss)(A)


CALLS = {
    "objective": lambda i: mj.minimize(lambda w: (1 + i) * w @ w, W, max_steps=np.int32(99)),
    "batch size": differentiate_a_new_batch,
    "optimizer": lambda i: scqp.sweep(lambda: mj.dmd(1.0 + i), jax.random.key(0), 50, 3).steps,
    "link": use_a_new_link,
}


@pytest.mark.slow
@pytest.mark.parametrize("new", CALLS)
@pytest.mark.cpu
def test_maps_stop_growing_well_past_the_budget(new, memory_maps, monkeypatch):
    # A small budget, so that it takes a few calls and not a hundred.
    monkeypatch.setattr(cache, "BUDGET", cache.Budget(maps=100))
    counts = []
    for i in range(5):
        jax.block_until_ready(CALLS[new](i))
        gc.collect()
        counts.append(memory_maps())
    # Two of the smallest of these programs hold 300. One may be let go a call late.
    assert min(counts[3:]) - counts[1] < 170


@pytest.mark.slow
def test_an_eager_loop_over_new_lambdas_compiles_once(compilations):
    differentiate_a_new_batch(6)
    with compilations() as seen:
        for _ in range(120):
            differentiate_a_new_batch(6)
    assert not seen
