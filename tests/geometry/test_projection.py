import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

from mirrorjax import geometry, links
from tests import reference
from tests.reference import FAMILIES, PRIMAL, cases


@pytest.mark.usefixtures("loose_promotion")
def test_euclidean_projection_equals_optax(dtype, rng):
    y = (rng.normal(size=(6, 300)) * np.logspace(-4, 1, 6)[:, None]).astype(dtype)
    expected = jax.jit(jax.vmap(optax.projections.projection_simplex))(y)
    traced = jax.jit(geometry.project)(y, links.Tsallis(0.0))
    for found in (geometry.project(y), geometry.project(y.T, axis=0).T, traced):
        assert found.dtype == dtype
        assert_allclose(found, expected, atol=32 * np.finfo(dtype).eps)


def test_euclidean_edge_cases():
    y = np.array([[3e38, -3e38, 3e38], [0, 0, 0], [-1e30, -1e30, -2e30], [1, np.nan, 0]], "float32")
    expected = [[0.5, 0, 0.5], [1 / 3] * 3, [0.5, 0.5, 0], [np.nan] * 3]
    assert_allclose(geometry.project(y), expected, rtol=1e-6)
    assert_array_equal(geometry.project([7]), [1])


@pytest.mark.parametrize("dual", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", cases(PRIMAL, ["tsallis"]))
def test_projection_sums_to_one_and_shifts_all_weights_equally(name, dual, rng):
    family = FAMILIES[name]
    link = links.Dual(family.link) if dual else family.link
    spread = 10 ** rng.uniform(-30, 0, (3, 50)) * np.array([[1], [1e-3], [1 if dual else 3]])
    w = np.vstack([rng.uniform(0, 0.1, 50), rng.uniform(0, 0.01, 50), spread]).astype("float32")
    w[0, 0] = 0
    x = np.asarray(geometry.project(w, link))
    assert x.min() >= 0
    assert_allclose(x.sum(-1), 1, rtol=1e-6)

    def log(x):
        return family.log(x, *family.example)

    def exp(y):
        return mp.exp(reference.bisect(lambda t: log(mp.exp(t)), y, -1, 3, steps=40))

    for before, after in zip(w, x, strict=True):
        top = np.argsort(before)[-4:]
        top = top[after[top] > 1e-6]
        f_before, f_after = (
            reference.evaluate(exp if dual else log, v[top]) for v in (before, after)
        )
        assert np.ptp(f_before - f_after) <= 1e-5 * (1 + abs(f_before).max())


@pytest.mark.slow
def test_weights_far_from_the_simplex():
    w = np.array([[3e30, 1e30, 0], [3e-30, 1e-30, 0]], "float32")
    assert_allclose(geometry.project(w, links.Natural()), [[0.75, 0.25, 0]] * 2, rtol=1e-5)
    assert_allclose(geometry.project(w, links.Tsallis(0.25)), [[1, 0, 0], [1 / 3] * 3], atol=1e-5)


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    w = jnp.array([0.7, 0.5, 0.2, 0.001])
    bregman = jax.jit(lambda w, q: geometry.project(w, links.Tsallis(q)))
    check_grads(bregman, (w, 0.3), order=1, eps=1e-6)
    check_grads(geometry.project, (w,), order=1)


def test_negative_weights_need_the_euclidean_link():
    w = jnp.array([[0.5, -0.1], [0.5, 0.5]])
    with pytest.raises(ValueError, match=r"negative entries.*Tsallis\(0\)"):
        geometry.project(w, links.Natural())
    assert_allclose(jax.jit(geometry.project)(w, links.Natural()), [[np.nan] * 2, [0.5] * 2])
