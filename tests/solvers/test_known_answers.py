"""Published answers, with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar

import mirrorjax as mj

slow = pytest.mark.slow


def agrees(solution, value, expected, digits):
    assert solution.converged
    if solution.weights.dtype == np.float32:
        assert_allclose(value, expected, rtol=1e-4)
    else:
        assert round(float(value), digits) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "variance", "held"),
    [(1, 0.0006422572, 10), (2, 0.0001368553, 25), (5, 0.0003046407, 12)],
)
def test_least_variance_and_frontier(number, variance, held, data, dtype):
    covariance, mean = data.portfolio(number)
    Q, weights = covariance.astype(dtype), np.append(0, np.logspace(-2, 0, 15))
    batch = jax.vmap(lambda c: mj.solve_qp(Q, c))(-np.outer(weights, mean).astype(dtype))
    least = jax.tree.map(lambda x: x[0], batch)
    agrees(least, 2 * least.value, variance, 10)
    assert np.count_nonzero(least.weights) == held

    w = np.asarray(batch.weights, float)
    assert batch.converged.all()
    published = np.interp(w @ mean, *data.frontier(number))
    assert_allclose(np.sum(w @ covariance * w, 1), published, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "optimum", "digits"),
    [
        pytest.param("DUAL1", 3.5012966e-02, 9, marks=slow),
        pytest.param("DUAL2", 3.3733676e-02, 9, marks=slow),
        pytest.param("DUAL3", 1.3575584e-01, 8, marks=slow),
        pytest.param("DUALC1", 6.1552508e03, 4, marks=slow),
        pytest.param("DUALC2", 3.5513077e03, 4, marks=slow),
    ],
)
def test_maros_meszaros(name, optimum, digits, data, dtype):
    solution = mj.solve_qp(*(x.astype(dtype) for x in data.maros_meszaros(name)))
    agrees(solution, solution.value, optimum, digits)


def leeway(A, excess):
    """How far each weight can be from the optimum if |Aw − b|² is within `excess` of its least."""
    edges = null_space(np.ones((1, A.shape[1])))
    return np.sqrt(excess) * np.linalg.norm(edges @ np.linalg.pinv(A @ edges), axis=1)


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(lambda A, b: mj.solve_qp(A.T @ A, -A.T @ b), marks=slow),
        pytest.param(lambda A, b: mj.solve_qp(lambda w: A.T @ (A @ w), -A.T @ b), marks=slow),
        pytest.param(
            lambda A, b: mj.minimize(
                lambda w: jnp.sum((A @ w - b) ** 2), np.full(38, 1 / 38, b.dtype)
            ),
            marks=slow,
        ),
    ],
    ids=["dense", "matrix-free", "minimize"],
)
def test_proposition_99(solve, data, dtype):
    donors, california = data.proposition_99()
    solution = solve(donors.to_numpy(dtype), california.to_numpy(dtype))
    w = np.asarray(solution.weights, float)
    agrees(solution, np.sum((donors @ w - california) ** 2), 52.12957, 5)
    expected = {"Utah": 0.3939, "Montana": 0.2318, "Nevada": 0.2049, "Connecticut": 0.1091}
    expected |= {"New Hampshire": 0.0454, "Colorado": 0.0148}
    found = {state: weight for state, weight in zip(donors, w, strict=True) if weight}
    assert found.keys() == expected.keys()
    errors = [abs(found[state] - weight) for state, weight in expected.items()]
    # Float32 promises the squared error to 1e-4 of itself, and no more of the weights than follows.
    implied = leeway(donors[list(expected)].to_numpy(float), 1e-4 * 52.12957)
    assert_array_less(errors, 5e-5 if dtype == np.float64 else implied)


def negative_log_wealth(w, relatives):
    return -jnp.sum(jnp.log(relatives @ w))


def test_best_rebalanced_portfolios(data, dtype):
    relatives = data.price_relatives("nyse-o").astype(dtype)
    for pair, wealth in (([19, 22], 73.70), ([5, 22], 144.00), ([17, 4], 15.07)):
        solution = mj.minimize(
            negative_log_wealth, np.full(2, 0.5, dtype), args=(relatives[:, pair],)
        )
        assert solution.converged
        if dtype == np.float32:
            assert_allclose(-solution.value, np.log(wealth), rtol=1e-4)
            continue
        x = relatives[:, pair]
        search = minimize_scalar(lambda a, x=x: -np.log(x @ [a, 1 - a]).sum(), bounds=(0, 1))
        assert_allclose(solution.value, search.fun, rtol=1e-9)
        # The quoted figures are cut to two decimals: the second is 144.0085.
        assert_allclose(np.exp(-solution.value), wealth, atol=0.01)
