"""A long loop over new functions or sizes must not pile up compiled programs."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirrorjax as mj
from mirrorjax import geometry, links, scqp
from mirrorjax._plumbing.cache import BoundedJit, shapes

W = np.full(5, 0.2)


def test_only_the_least_recently_used_program_is_compiled_again(compilations):
    double = BoundedJit(lambda x: 2 * x, key=shapes, kept=2)
    counts = []
    for n in (1, 2, 1, 3, 1, 2):
        with compilations() as seen:
            np.testing.assert_array_equal(double(np.ones(n)), np.full(n, 2.0))
        counts.append(len(seen))
    assert counts == [1, 1, 0, 1, 0, 1]


def use_a_new_link(_):
    link = links.Tempesta(lambda x: jnp.sin(x), 0.3, 0.4)
    optimizer = mj.geg(1.0, link=link)
    return (
        link.inverse(link.forward(W)),
        optimizer.update(W, optimizer.init(W), W),
        geometry.project(2 * W, link),
        geometry.bregman_divergence(W, W, link),
        geometry.curvature(link),
        geometry.z_entropy(W, 0.5, link),
    )


CALLS = {
    "size": lambda i: mj.solve_qp(np.eye(5 + i)),
    "product": lambda i: mj.solve_qp(lambda w: (1 + i) * w, W),
    "objective": lambda i: mj.minimize(lambda w: (1 + i) * w @ w, W),
    "optimizer": lambda i: scqp.sweep(lambda: mj.dmd(1.0 + i), jax.random.key(0), 50, 3).steps,
    "link": use_a_new_link,
}


@pytest.mark.slow
@pytest.mark.parametrize("new", CALLS)
def test_a_full_cache_stops_growing(new, memory_maps, monkeypatch):
    # Room for one program each, so that it takes three calls and not a hundred.
    for cache in (x for x in gc.get_objects() if type(x) is BoundedJit):
        monkeypatch.setattr(cache, "for_key", functools.lru_cache(1)(cache.for_key.__wrapped__))
    counts = []
    for i in range(3):
        jax.block_until_ready(CALLS[new](i))
        gc.collect()
        counts.append(memory_maps())
    assert counts[2] - counts[1] < 50  # The smallest of these programs holds 150.
