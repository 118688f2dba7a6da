"""Weights near 0, where a logarithm is infinite and a link may be steep beyond resolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from tests.optimizers.test_untuned import path

pytestmark = pytest.mark.usefixtures("loose_promotion")
slow = pytest.mark.slow


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize(
    "optimizer",
    [mj.eg(0.05), *(pytest.param(x, marks=slow) for x in (mj.spectral(), mj.adaptive()))],
    ids=["eg", "spectral", "adaptive"],
)
def test_half_precision_rounds_no_positive_weight_to_0(optimizer, half):
    shares = jnp.array([0.6, 0.4, 0], half)
    iterates, _ = path(optimizer, lambda w, _: -shares / w, jnp.full(3, 1 / 3, half), 3000)
    assert np.isfinite(iterates).all()
    assert_allclose(iterates[-1].astype(float), [0.6, 0.4, 0], atol=float(jnp.finfo(half).eps))


@slow
@pytest.mark.parametrize("q", [2.0, 3.0])
def test_spectral_is_not_thrown_past_a_links_pole(q, dtype, rng):
    """Towards a weight of 0, f(w) grows until no float near the level resolves it."""
    targets = np.c_[rng.dirichlet(np.ones(3), 64), np.zeros(64)].astype(dtype)
    targets[0] = 0.5, 0.3, 0.2, 0

    def last(target):
        return path(mj.spectral(q), lambda w, _: w - target, np.full(4, 0.25, dtype), 3000)[0]

    iterates = np.asarray(jax.vmap(last)(targets))
    assert np.isfinite(iterates).all()
    assert_allclose(np.median(iterates[:, -100:], 1), targets, atol=5e-3)


def test_an_exact_step_takes_a_tiny_weight_up_to_the_pole_and_no_further():
    w = np.tile(np.float32([0.5, 0.3, 0.2, 1e-7]), (200, 1))
    g = np.outer(np.logspace(15, 25, 200), [0, 0, 0, -1]).astype(w.dtype)
    optimizer = mj.geg(1.0, 3.0, projection="bregman")
    new = w + optimizer.update(g, optimizer.init(w), w)[0]
    assert_allclose(new, g < 0, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("q", "power", "least"),
    # At q = ½ the second step goes back to the start, which from a smaller one is exactly 0.
    [(1.0, 1, 1e-15), (1.0, 2, 1e-15), (0.5, 1, 1e-6)],
)
def test_optimistic_leaves_a_start_beside_a_pole(q, power, least, dtype):
    shares, start = np.array([[0.2, 0.3, 0.5], [least, 0.5 - least, 0.5]], dtype)
    iterates, _ = path(mj.optimistic(q), lambda w, _: -((shares / w) ** power), start, 3000)
    assert_allclose(iterates[-1], shares, atol=1e-4)
