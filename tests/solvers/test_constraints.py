"""Solves under constraints, against published answers, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import Constraint, Status

N = 8
GROUPS = np.eye(4)[np.arange(20) % 4].T


def rtol(dtype):
    return 1e-5 if np.dtype(dtype) == np.float32 else 1e-9


@pytest.fixture
def market(data):
    returns = data.stock_returns()
    return 252 * returns.cov(), (1 + returns).prod() ** (252 / returns.count()) - 1


@pytest.fixture
def problem(rng):
    """Q, c, two rows, and values that positive weights give them."""
    B, A = rng.normal(size=(2 * N, N)), rng.normal(size=(2, N))
    return B.T @ B / N, rng.normal(size=N), A, A @ rng.dirichlet(np.full(N, 3.0))


def by_slsqp(Q, c, A, lower, upper):
    rows = [scipy.optimize.LinearConstraint(*row) for row in zip(A, lower, upper, strict=True)]
    rows.append(scipy.optimize.LinearConstraint(np.ones(len(c)), 1, 1))
    options = {"bounds": [(0, 1)] * len(c), "constraints": rows, "options": {"ftol": 1e-15}}

    def objective(w):
        return w @ Q @ w / 2 + c @ w, Q @ w + c

    return scipy.optimize.minimize(objective, np.full(len(c), 1 / len(c)), jac=True, **options).x


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_sector_limits_are_matched_by_label(market, dtype):
    S, mean = (x.astype(dtype) for x in market)
    sectors = pd.DataFrame(GROUPS, list("abcd"), S.index, dtype)
    rows = Constraint(sectors.iloc[:, ::-1], 0.2, 0.3), Constraint(mean.sort_values(), lower=0.2)
    solution = mj.solve_qp(2 * S, domain=mj.Simplex(upper=0.15), constraints=rows)
    assert solution.converged
    assert solution.weights.dtype == dtype
    assert_allclose(solution.value**0.5, 0.1687289971, rtol=rtol(dtype))
    w = np.asarray(solution.weights)
    assert_allclose(w @ mean, 0.2, rtol=8 * np.finfo(dtype).eps)
    near_bound = np.minimum(w, 0.15 - w) < 1e-4
    assert near_bound.any()
    assert np.isin(w[near_bound], np.array([0, 0.15], dtype)).all()


def test_a_curved_row_and_a_start_that_misses_it():
    target, w0 = np.array([0.7, 0.3, 0.0]), np.array([1.0, 0.0, 0.0])
    ball = Constraint(lambda w: jnp.sum((w - 1 / 3) ** 2), upper=0.01)
    solution = mj.minimize(lambda w: jnp.sum((w - target) ** 2), w0, constraints=ball)
    direction = (target - 1 / 3) / np.linalg.norm(target - 1 / 3)
    assert solution.converged
    assert_allclose(solution.weights, 1 / 3 + 0.1 * direction, atol=1e-9)


def test_a_matrix_needs_one_array_and_known_labels(problem):
    Q, _, A, b = problem
    with pytest.raises(TypeError, match="Pass a function that picks one"):
        mj.minimize(lambda p: p[0][0], [jnp.ones(2) / 2] * 2, constraints=Constraint(A, b))
    labels = list("abcdefgh")
    with pytest.raises(ValueError, match="'z'"):
        mj.solve_qp(pd.DataFrame(Q, labels, labels), constraints=Constraint({"z": 1.0}, 0.1))


@pytest.mark.slow
def test_a_frontier_by_target_return_up_to_its_top_and_beyond(market, dtype):
    S, mean = (x.to_numpy(dtype) for x in market)
    targets = np.array([0.25, mean.max(), 1.001 * mean.max(), np.nan], dtype)
    found = jax.vmap(lambda r: mj.solve_qp(2 * S, constraints=Constraint(mean, r, r)))(targets)
    assert found.status.tolist() == [0, 0, Status.INFEASIBLE, Status.NON_FINITE]
    assert_allclose(found.value[0] ** 0.5, 0.1872326994, rtol=rtol(dtype))
    assert np.array_equal(found.weights[1], mean == mean.max())
    assert np.isnan(found.weights[2:]).all()
    assert "infeasible" in found.message[2]


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_the_largest_return_at_a_given_risk_and_its_shadow_price(market):
    S, mean = (x.to_numpy(np.float32) for x in market)

    def best(volatility):
        risk = Constraint(lambda w: w @ S @ w, upper=volatility**2)
        solution = mj.minimize(lambda w: -mean @ w, jnp.full(20, 0.05), constraints=risk)
        return -solution.value, solution.status

    volatilities = jnp.array([0.189, 0.19, 0.191, 0.15])
    (value, status), slope = jax.vmap(jax.value_and_grad(best, has_aux=True))(volatilities)
    assert status.tolist() == [0, 0, 0, Status.INFEASIBLE]
    assert_allclose(value[1], 0.2552422845, rtol=1e-5)
    assert_allclose(slope[1], (value[2] - value[0]) / 0.002, rtol=2e-3)


@pytest.mark.slow
def test_the_published_frontier_by_target_return(data):
    (S, mean), (returns, variances) = data.portfolio(1), data.frontier(1)[:, 100::100]
    for target, variance in zip(returns, variances, strict=True):
        solution = mj.solve_qp(2 * S, constraints=Constraint(mean, target, target))
        assert solution.converged
        assert abs(solution.value - variance) < 2e-10


@pytest.mark.slow
def test_every_form_of_the_rows_and_of_q_gives_the_same(problem):
    Q, c, A, b = problem
    upper = b + np.array([0, 0.1])
    expected = by_slsqp(Q, c, A, b, upper)
    for form, fun in ((Q, scipy.sparse.csr_array(A)), (lambda w: Q @ w, lambda w: A @ w)):
        solution = mj.solve_qp(form, c, constraints=Constraint(fun, b, upper))
        assert solution.converged
        assert_allclose(solution.weights, expected, atol=1e-7)
        assert np.array_equal(solution.weights == 0, expected < 1e-7)


@pytest.mark.slow
def test_the_gap_bounds_the_error_at_every_step_limit(problem):
    Q, c, A, b = problem
    best = by_slsqp(Q, c, A, b, b + np.inf)

    def loss(w):
        return w @ Q @ w / 2 + c @ w

    gaps, options = [], {"constraints": Constraint(A, lower=b)}
    for steps in range(12):
        found = mj.minimize(loss, np.full(N, 1 / N), max_steps=np.int32(steps), **options)
        assert found.value - loss(best) <= found.gap + 1e-12
        assert found.gap == np.inf or np.all(A @ found.weights >= b - 1e-14)
        gaps.append(found.gap)
    assert any(1e-6 < gap < np.inf for gap in gaps)


@pytest.mark.slow
def test_derivatives_in_the_rows_and_their_bounds(problem):
    Q, c, A, b = problem

    @jax.jit
    def solved(c, A, b, cap):
        # The first row comes twice, and the last of each kind does not bind.
        rows = Constraint(A[:1], b[:1], b[:1]), Constraint(A, b, b + 0.1), Constraint(c, upper=9)
        return mj.solve_qp(Q, c, domain=mj.Simplex(upper=cap), constraints=rows)[:2]

    check_grads(solved, (c, A, b, 0.3), 1, eps=1e-6)


@pytest.mark.slow
def test_transport_between_rows_and_columns(rng):
    cost, columns = rng.uniform(size=(5, 5)), np.ones(5)
    marginal = Constraint(lambda P: P.sum(0), columns, columns)
    solution = mj.minimize(lambda P: jnp.sum(cost * P), np.full((5, 5), 0.2), constraints=marginal)
    assert solution.converged
    assert_allclose(solution.weights, np.eye(5)[scipy.optimize.linear_sum_assignment(cost)[1]])


@pytest.mark.slow
def test_entropy_balancing_of_many_weights_in_raw_units(data, dtype):
    controls, treated = data.job_training()
    columns, n = ["age", "educ", "married", "nodegree", "re74"], len(controls)
    means = treated[columns].mean().astype(dtype)
    rows = Constraint(controls[columns].T.astype(dtype), means, means)
    solution = mj.minimize(lambda w: w @ jnp.log(w), np.full(n, 1 / n, dtype), constraints=rows)
    assert solution.converged
    assert_allclose(1 / np.sum(np.square(solution.weights)), 252.121, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "domain"),
    [
        (Constraint(lambda w: w @ w, lower=0.5), None),
        (Constraint(lambda w: jnp.sum(w > 0), upper=5), None),
        (Constraint(lambda w: jnp.sum(abs(w) > 1e-3, dtype=w.dtype), upper=5), mj.Simplex(-1, 1)),
        (Constraint(lambda w: jnp.sum(jnp.tanh(1e4 * w)), upper=5), mj.Simplex(upper=0.3)),
    ],
    ids=["a norm from below", "a count", "a count with short sales", "a smooth count with caps"],
)
def test_a_row_that_is_not_convex_is_reported_and_not_called_infeasible(constraint, domain):
    solution = mj.solve_qp(np.diag(np.linspace(1, 3, 30)), domain=domain, constraints=constraint)
    assert solution.status == Status.NEGATIVE_CURVATURE
    assert "concave if it has a lower" in solution.message
