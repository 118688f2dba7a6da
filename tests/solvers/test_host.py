"""A dense QP from NumPy or pandas data is solved on the host, and compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from tests.reference import sorted_projection


@pytest.mark.cpu
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, np.ndarray.tolist, jax.device_put])
def test_forty_sizes_compile_nothing(form, compilations, rng):
    with compilations() as seen:
        for n in range(10, 50):
            y = rng.normal(size=n)
            found = mj.solve_qp(form(np.eye(n) - 3), -y).weights  # A constant in Q changes nothing.
            assert isinstance(found, jax.Array)
            assert_allclose(found, sorted_projection(y), atol=1e-14)
    assert not seen


@pytest.mark.parametrize("domain", [mj.Simplex(upper=0.2), mj.Simplex(-np.inf, 0.5), mj.Box(0, 1)])
@pytest.mark.parametrize("days", [10, 100])
def test_rows_bounds_and_singular_matrices_compile_nothing(domain, days, dtype, compilations, rng):
    returns, groups = rng.normal(size=(days, 30)), np.eye(3)[np.arange(30) % 3].T
    S = np.cov(returns.T).astype(dtype)
    rows = mj.Constraint(scipy.sparse.csr_array(groups), [0.5, 0.1, 0.1], 0.6)
    heard = []
    with compilations() as seen:
        found = mj.solve_qp(S, domain=domain, constraints=rows, callback=lambda *x: heard.append(x))
    assert not seen and found.converged and found.weights.dtype == found.value.dtype == dtype
    assert heard == [(found.steps, found.value, found.gap)]

    # The optimality conditions, with the multipliers that it gave.
    w, prices = np.asarray(found.weights, float), np.asarray(found.multipliers, float)
    tolerance = 100 * np.finfo(dtype).eps
    assert np.all((groups @ w > rows.lower - tolerance) & (groups @ w < 0.6 + tolerance))
    g = S @ w - prices @ groups
    falling, rising = g[w > domain.lower], g[w < dtype.type(domain.upper)]
    level = 0 if isinstance(domain, mj.Box) else rising.min()
    assert falling.max() <= level + tolerance and rising.min() >= level - tolerance


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("link", [None, pytest.param(mj.links.Natural(), marks=pytest.mark.slow)])
def test_float64_data_keep_their_digits_with_x64_off(link, rng):
    """With a link it is the compiled solver that gets them."""
    A = 10 + 0.01 * rng.normal(size=(40, 6))
    truth = np.array([0.5, 0.3, 0.2, 0, 0, 0])
    b = A @ truth
    found = mj.solve_qp(A.T @ A, -A.T @ b, link=link)
    assert found.converged and found.weights.dtype == np.float32
    assert_allclose(found.weights, truth, atol=1e-4)
    assert_allclose(found.value, -b @ b / 2, rtol=1e-6)


def test_known_data_within_a_trace():
    def weights(scale):
        return scale * mj.solve_qp(np.eye(3), [0.0, 0, 5]).weights

    assert_array_equal(jax.jit(weights)(2.0), [1, 1, 0])


@pytest.mark.slow
def test_what_the_host_cannot_certify_gets_its_status_from_the_compiled_solver():
    def status(Q=None, lower=0.5, **options):
        rows = mj.Constraint(jnp.array([1.0, 0, 0]), lower=np.float64(lower))
        return mj.solve_qp(np.eye(3) if Q is None else Q, constraints=rows, **options).status

    assert status(lower=1.5) == mj.Status.INFEASIBLE
    assert status(lower=np.nan) == mj.Status.NON_FINITE
    assert status(-np.eye(3)) == mj.Status.NEGATIVE_CURVATURE
    assert status(np.full((3, 3), np.inf)) == mj.Status.NON_FINITE
