"""CONVERGED is true, NEGATIVE_CURVATURE is found, and a stall says why."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import mirrorjax as mj
from mirrorjax import Status
from tests.reference import fw_gap

slow = pytest.mark.slow


@slow
def test_a_stiff_penalty_in_raw_units(data, dtype):
    controls, treated = data.job_training()
    Z = (controls - treated.mean())[["age", "educ", "married", "nodegree", "re74"]].to_numpy(dtype)
    solution = mj.minimize(
        lambda w: jnp.sum(w * jnp.log(w)) + 500 * jnp.sum((w @ Z) ** 2),
        np.full(429, 1 / 429, dtype),
    )
    assert solution.converged or (dtype == np.float32 and "stiff penalty" in solution.message)
    if solution.converged:
        effect = treated.re78.mean() - np.asarray(solution.weights, float) @ controls.re78
        assert_allclose([solution.value, effect], [-5.721, 853], rtol=2e-3)


@slow
def test_a_kink_is_named(data, dtype):
    S = 252 * data.stock_returns().cov().to_numpy(dtype)
    solution = mj.minimize(
        lambda w: w @ S @ w + 0.015 * jnp.sum(abs(w - 0.05)), np.full(20, 0.05, dtype)
    )
    assert solution.status == Status.STALLED and "likely cause is a kink" in solution.message
    assert "mj.minimax" in solution.message
    assert ("float64" in solution.message) == (dtype == np.float32)


@slow
def test_a_loose_bound_excuses_no_error(data, dtype):
    donors, california = (x.to_numpy(dtype) for x in data.proposition_99())
    solution = mj.minimize(
        lambda x: jnp.mean((donors @ x[0] + x[1][0] - california) ** 2),
        (np.full(38, 1 / 38, dtype), np.zeros(2, dtype)),
        domain=(None, mj.Simplex(lower=-1e6, total=0)),
    )
    assert solution.converged or (dtype == np.float32 and "loose bound" in solution.message)
    if solution.converged:
        assert_allclose(solution.value, 0.9127, rtol=1e-4)


@slow
@pytest.mark.parametrize("form", ["matrix", "capped", "function", "loss", "with a row"])
def test_more_assets_than_days_have_no_variance_at_all(form, dtype, rng):
    uniform = np.full(200, 1 / 200, dtype)
    for _ in range(10):
        X = (rng.normal(size=(200, 60)) / 100).astype(dtype)
        S, gain = np.cov(X, dtype=dtype), mj.Constraint(X.mean(1), lower=0)
        solution = {
            "matrix": partial(mj.solve_qp, S),
            "capped": partial(mj.solve_qp, S, domain=mj.Simplex(upper=0.1)),
            "function": partial(mj.solve_qp, jax.tree_util.Partial(jnp.dot, S), 0 * uniform),
            "loss": partial(mj.minimize, lambda w, S: w @ S @ w, uniform, args=(S,)),
            "with a row": partial(mj.solve_qp, S, constraints=gain),
        }[form]()
        assert solution.converged
        variance = np.var(np.asarray(solution.weights, float) @ X)
        assert variance < 100 * np.finfo(dtype).eps * np.var(uniform @ X)


@slow
@pytest.mark.parametrize("lower", [0.0, -0.1])
def test_a_singular_face_ends_at_the_noise_of_the_gradient(lower, rng):
    for X in rng.normal(size=(100, 50, 10)):
        solution = mj.solve_qp(np.cov(X), domain=mj.Simplex(lower, 0.1))
        assert solution.converged
        assert np.var(np.asarray(solution.weights) @ X) < np.finfo(float).eps * np.var(X)


@slow
def test_a_step_limit_gives_the_best_point_of_a_likelihood_with_outliers():
    def loss(w, logs):
        return -jnp.mean(jax.nn.logsumexp(logs + jnp.log(w), axis=1))

    start = np.full(30, 1 / 30)
    for seed in range(10):
        x = np.random.default_rng(seed).standard_t(3, (2000, 1))
        logs = -2 * (x - np.linspace(x.min(), x.max(), 30)) ** 2
        logs -= logs.max(1, keepdims=True)
        ends = [mj.minimize(loss, start, args=(logs,), max_steps=k).weights for k in range(15)]
        assert np.diff([loss(w, logs) for w in ends]).max() < 1e-13


@slow
def test_a_value_beyond_the_dtype_is_not_converged():
    solution = mj.minimize(lambda w: 1e5 + w @ w, np.full(4, 0.25, np.float16))
    assert solution.status == Status.NON_FINITE and "wider" in solution.message


def test_an_indefinite_q_gets_its_status_and_a_stationary_point(rng):
    Q = np.array([[1, -0.6, 0.4, 0.9], [-0.6, 1, 0, -0.5], [0.4, 0, 1, -0.2], [0.9, -0.5, -0.2, 1]])
    solution = mj.solve_qp(Q)
    assert solution.status == Status.NEGATIVE_CURVATURE
    assert fw_gap(Q, np.zeros(4), solution.weights) < 1e-14

    basis = null_space(np.ones((1, 12)))
    for least in np.repeat([-1e-2, -1e-8, 0, 1e-8], 5):
        turned, v = basis @ np.linalg.qr(rng.normal(size=(11, 11)))[0], rng.normal(size=12)
        # The last term is indefinite, but linear on the simplex.
        Q = turned * np.append(least, rng.uniform(size=10)) @ turned.T + np.add.outer(v, v)
        status = mj.solve_qp(Q, rng.normal(size=12)).status
        assert status == (Status.NEGATIVE_CURVATURE if least < 0 else Status.CONVERGED)


@slow
def test_convexity_is_judged_where_each_instance_can_move():
    Q, caps = np.diag([1.0, 1, -3]), np.array([[1.0, 1, 0], [1, 1, 1]])
    batch = jax.vmap(lambda cap: mj.solve_qp(Q, domain=mj.Simplex(upper=cap)))(caps)
    assert_array_equal(batch.status, [Status.CONVERGED, Status.NEGATIVE_CURVATURE])


@slow
def test_repeated_rows_in_any_order(data, rng):
    controls, treated = (x.drop(columns="re78").to_numpy() for x in data.job_training())
    deviation = np.vstack([controls, treated]).std(0)
    for _ in range(6):
        X = rng.permutation(controls) / deviation
        Q, c = -cdist(X, X), cdist(X, treated / deviation).mean(1)
        solution = mj.solve_qp(Q, c)
        assert solution.converged and fw_gap(Q, c, solution.weights) < 1e-12
