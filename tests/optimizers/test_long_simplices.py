"""DMD and GEG on simplices long enough to take the Tsallis link's quick forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links
from mirrorjax.links.internal import MirrorMap
from tests import reference

N = 96
QS = [0, 0.25, 0.5, 0.9, 1 - 2**-20, 1, 1.5, 1.99]


def step(rule, q, w, g):
    optimizer = rule(1.0, q)
    return optimizer.update(g, optimizer.init(w), w)[1].weights


over_q = jax.jit(jax.vmap(step, (None, 0, None, None)), static_argnums=0)


def exact_dmd(q, w, u):
    a = 1 - q or mp.mpf(10) ** -30
    return max(mp.expm1(a * mp.log1p(mp.expm1(mp.log1p(a * w) / a) + u)) / a, 0)


def exact_geg(q, w, u):
    a = 1 - q or mp.mpf(10) ** -30
    return max(w**a + a * u, 0) ** (1 / a)


def quick(link, q, w, u):
    return np.asarray(jax.jit(jax.vmap(lambda q: MirrorMap(link(q)).shortcut(w, u)))(q))


@pytest.mark.cpu
def test_dmd_series_is_right_to_a_few_ulps_up_to_its_radius(dtype, rng):
    q, w = np.array(QS, dtype), np.geomspace(1e-20, 1 / 16, N).astype(dtype)
    w[-20:], w[0] = np.linspace(0.04, 0.056, 20), 0
    u = (w * rng.uniform(-0.5, 0.03, N) + 1e-9 * (w == 0)).astype(dtype)
    found = quick(lambda q: links.Dual(links.Tsallis(q)), q, w, u)
    with mp.workdps(60):
        expected = reference.evaluate(exact_dmd, q[:, None], w, u)
    assert_allclose(found, expected, rtol=3 * np.finfo(dtype).eps)


@pytest.mark.cpu
def test_geg_is_right_to_a_few_ulps(dtype, rng):
    q, w = np.array(QS, dtype), np.geomspace(1e-6, 1, N).astype(dtype)
    u = (w * rng.uniform(-0.5, 0.5, N)).astype(dtype)
    with mp.workdps(60):
        expected = reference.evaluate(exact_geg, q[:, None], w, u)
    assert_allclose(quick(links.Tsallis, q, w, u), expected, rtol=6 * np.finfo(dtype).eps)


@pytest.fixture
def slices(dtype, rng):
    """Small weights; some zeros; a large weight; a large step; a gradient that overflows it."""
    w, g = rng.dirichlet(np.full(N, 5), 5), rng.normal(size=(5, N)) * 1e-2
    w[1, ::3], w[2, 0], g[3], g[4] = 0, 1, g[3] * 100, g[4] * 1e32
    return (w / w.sum(1, keepdims=True)).astype(dtype), g.astype(dtype)


@pytest.mark.parametrize("rule", [mj.dmd, mj.geg])
def test_each_slice_takes_the_papers_step_whatever_its_batch(rule, slices, dtype):
    (w, g), q = slices, np.array([0, 0.25, 0.75], dtype)
    found, eps = np.asarray(over_q(rule, q, w, g)), np.finfo(dtype).eps
    for row, value in zip(found, q.tolist(), strict=True):
        new = reference.tsallis_step(rule.__name__, w.astype(float), g.astype(float), 1, value)
        assert_allclose(row, new / new.sum(-1, keepdims=True), rtol=500 * eps, atol=4 * eps)

    plain = [0, 1, 0, 1, 0]
    assert_array_equal(over_q(rule, q, w[plain], g[plain])[:, :2], found[:, :2])
    g[0, 7] = np.inf
    spoiled = np.asarray(over_q(rule, q, w, g))
    assert np.isnan(spoiled[:, 0]).all()
    assert_array_equal(spoiled[:, 1:], found[:, 1:])

    # From q = 1 on, GEG can neither leave a zero nor lose a weight.
    beyond = np.asarray(over_q(mj.geg, q + 1, w, slices[1].clip(-1e30, 1e30)))
    assert_array_equal(beyond > 0, np.broadcast_to(w > 0, beyond.shape))


@pytest.mark.parametrize("rule", [mj.dmd, mj.geg])
def test_derivative_in_q_and_the_gradient(rule, rng):
    w, (g, dg, v) = rng.dirichlet(np.full(N, 50)), rng.normal(size=(3, N)) * 1e-3

    def expected(t):
        new = reference.tsallis_step(rule.__name__, w, g + t * dg, 1, 0.25 + t)
        return v @ new / new.sum()

    found = jax.jit(jax.grad(lambda t: v @ step(rule, 0.25 + t, w, g + t * dg)))(0.0)
    assert_allclose(found, (expected(1e-4) - expected(-1e-4)) / 2e-4, rtol=1e-5)


def test_a_subclass_of_tsallis_keeps_its_own_step():
    class Halved(links.Tsallis):
        def G_inverse(self, y):
            return super().G_inverse(2 * y)

    assert MirrorMap(links.Dual(Halved(0.25))).shortcut is None


def test_accelerators_get_the_general_form_alone():
    w = jnp.full(N, 1 / N)
    traced = jax.jit(step, static_argnums=0).trace(mj.geg, 0.25, w, w)
    cpu, gpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    assert "optimization_barrier" in cpu
    assert "optimization_barrier" not in gpu
