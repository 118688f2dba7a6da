"""`Box`, and simplices without a lower bound, in the solvers, `project` and the optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax.geometry import project

SHORT = mj.Simplex(lower=-jnp.inf)
DOMAIN = {"w": None, "b": mj.Box()}


def synthetic_control(data, dtype):
    """A loss with an intercept, and a start."""
    X, y = (x.to_numpy(dtype) for x in data.proposition_99())
    start = {"w": np.full(X.shape[1], 1 / X.shape[1], dtype), "b": np.zeros((), dtype)}
    return lambda p: jnp.mean((X @ p["w"] + p["b"] - y) ** 2), start


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_proposition_99_with_an_intercept(data, dtype):
    solution = mj.minimize(*synthetic_control(data, dtype), domain=DOMAIN)
    assert solution.converged
    assert_allclose(solution.weights["b"], -23.187, atol=2e-3)
    assert_allclose(solution.value, 0.9127, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_parameter_taken_for_a_simplex_is_pointed_to_box():
    def loss(p):
        return p["w"][0] + p["b"][0]

    with pytest.raises(UserWarning, match=r"w0\['b'\] is a simplex of one weight.*mj.Box"):
        mj.minimize(loss, {"w": np.full(2, 0.5), "b": np.ones(1)})
    with pytest.raises(ValueError, match=r"mj\.Box"):
        mj.minimize(loss, {"w": np.full(2, 0.5), "b": np.zeros(1)})


def test_a_lower_bound_of_none_stays_zero_and_warns():
    with pytest.warns(UserWarning, match="-jnp.inf"):
        domain = mj.Simplex(lower=None)
    assert project(np.array([2.0, 0.0]), domain=domain).tolist() == [1, 0]


def test_projections_onto_unbounded_domains():
    x = np.array([2.0, -3.0, -4.0])
    assert_allclose(project(x, domain=SHORT), x + 2)
    assert_allclose(project(x, domain=mj.Simplex([None, None, 0])), [3, -2, 0])
    assert project(x, domain=mj.Box([None, -1, None], 1)).tolist() == [1, -1, -4]


@pytest.mark.parametrize("make", [mj.eg, mj.dmd, lambda _, domain: mj.adaptive(domain=domain)])
@pytest.mark.parametrize("domain", [SHORT, mj.Box()])
def test_other_optimizers_point_to_partition(make, domain):
    with pytest.raises(ValueError, match=r"optax\.partition"):
        make(0.1, domain=domain).init(jnp.full(2, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("q", [None, 1.0])
def test_spectral_fits_short_weights_an_intercept_and_a_bounded_scale(rng, q):
    X, truth = rng.normal(size=(30, 6)), np.array([0.25, 0.75, 1.5, -0.5, -7, 2])
    X[:, 4] = 1
    domain = {"long": None, "short": SHORT, "b": mj.Box(), "scale": mj.Box(0, 2)}
    params = {"long": jnp.full(2, 0.5), "short": jnp.full(2, 0.5), "b": 0.0, "scale": 1.0}
    params, optimizer = jax.tree.map(jnp.float64, params), mj.spectral(q, domain=domain)

    def vector(p):
        return jnp.hstack([p["long"], p["short"], p["b"], p["scale"]])

    def step(_, carry):
        grads = jax.grad(lambda p: jnp.sum((X @ (vector(p) - truth)) ** 2) - p["scale"])(carry[0])
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    found, _ = jax.lax.fori_loop(0, 500, step, (params, optimizer.init(params)))
    assert_allclose(vector(found), truth, atol=1e-6)


@pytest.mark.slow
def test_least_volatility_with_no_bounds_at_all(data, dtype):
    S = 252 * data.stock_returns().cov().to_numpy(dtype)
    solution = mj.solve_qp(2 * S, domain=SHORT)
    assert solution.converged
    assert_allclose(solution.value**0.5, 0.1555915367, rtol=1e-5 if dtype == np.float32 else 1e-9)


@pytest.mark.slow
def test_short_sales_under_a_target_and_their_derivative(rng):
    B, mean = rng.normal(size=(12, 6)), rng.normal(size=6)
    S, E = B.T @ B, np.stack([np.ones(6), mean])
    funds = np.linalg.solve(S, E.T) @ np.linalg.inv(E @ np.linalg.solve(S, E.T))

    def weights(target):
        return mj.solve_qp(S, domain=SHORT, constraints=mj.Constraint(mean, target, target)).weights

    w, slope = jax.jvp(weights, (50.0,), (1.0,))
    assert_allclose(w, funds @ [1, 50], rtol=1e-9)
    assert_allclose(slope, funds[:, 1], rtol=1e-9)


@pytest.mark.slow
def test_a_box_alone_is_bounded_least_squares(rng):
    A, b = rng.normal(size=(20, 6)), 100 * rng.normal(size=20)
    solution, expected = mj.solve_qp(A.T @ A, -A.T @ b, domain=mj.Box(0)), scipy.optimize.nnls(A, b)
    assert solution.converged
    assert_allclose(solution.weights, expected[0], rtol=1e-9)


@pytest.mark.slow
def test_a_loss_that_is_unbounded_below_is_reported(dtype):
    def solve(curvature):
        def loss(p):
            return p["w"] @ p["w"] + curvature * p["b"] ** 2 - p["b"]

        return mj.minimize(loss, {"w": np.full(2, 0.5, dtype), "b": dtype.type(0)}, domain=DOMAIN)

    falling, distant = (solve(jnp.asarray(x, dtype)) for x in (0, 1e-6))
    assert (falling.status, falling.value) == (mj.Status.NON_FINITE, -np.inf)
    assert "unbounded below" in falling.message
    assert distant.converged
    assert_allclose(distant.weights["b"], 5e5, rtol=1e-4)
    linear = mj.solve_qp(np.zeros((2, 2), dtype), np.array([0, 1], dtype), domain=SHORT)
    assert "unbounded below" in linear.message


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_an_epigraph_gives_the_worst_case_unless_its_sign_is_wrong():
    payoffs, start = jnp.diag(jnp.array([1.0, 2, 3])), {"w": jnp.full(3, 1 / 3), "b": 0.0}

    def solve(sign):
        below = mj.Constraint(lambda p: payoffs @ p["w"] - sign * p["b"], lower=0)
        return mj.minimize(lambda p: -p["b"], start, domain=DOMAIN, constraints=below)

    right, wrong = solve(jnp.array(1.0)), solve(jnp.array(-1.0))
    assert right.converged
    assert_allclose(right.weights["w"], np.array([6, 3, 2]) / 11, rtol=1e-5)
    assert "unbounded below" in wrong.message
