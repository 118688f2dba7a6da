import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from bench.helpers import games
from tests.reference import game_value

A = np.random.default_rng(0).normal(size=(8, 8)).T
UNIFORM = games.uniform(8)


def curved(x, y, A, a, b):
    return x @ A @ y + a * (x @ x) - b * (y @ y)


def solve(A=A, a=0.0, b=0.0, **options):
    """Most tests share this one's programs."""
    return mj.minimax(curved, UNIFORM, UNIFORM, args=(A, a, b), **options)


def test_the_least_worst_case_with_exact_zeros():
    found = solve()
    x, y = map(np.asarray, found.weights)
    assert found.converged and found.gap < 1e-13
    assert_allclose([found.value, max(x @ A), min(A @ y)], game_value(A), rtol=1e-12)
    assert_array_equal(x == 0, A @ y > found.value + 1e-9)
    assert 0 < np.sum(x == 0) < 8


def test_a_function_that_is_not_convex_concave_is_reported():
    # In the first two, one player's curvature hides the other's. The last starts stationary.
    for arguments in ((A, -1.0, 10.0), (A, 10.0, -1.0), (A, -0.01, 0.0), (0 * A, -1.0, -1.0)):
        found = solve(*arguments)
        assert found.status == mj.Status.NEGATIVE_CURVATURE and "concave in y" in found.message
    assert solve(0 * A, 1.0, 1.0).converged and solve(0 * A).converged


def test_the_step_limit_and_the_callback():
    for limit in (0, 2, 5):
        heard = []
        found = solve(max_steps=limit, callback=lambda *news, heard=heard: heard.append(news))
        x, y = found.weights
        assert (found.status, found.steps) == (mj.Status.STEP_LIMIT, limit)
        assert_allclose(found.gap, max(x @ A) - min(A @ y))
        assert heard[-1] == (limit, found.value, found.gap)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"domain": mj.Simplex(upper=0.5)}, TypeError, "pair, for x and for y"),
        ({"y0": np.ones(8)}, ValueError, "y0 must be non-negative and sum to 1"),
        ({"x0": {"w": UNIFORM}, "domain": (mj.Box(1, 2), None)}, ValueError, r"x0\['w'\] is out"),
        ({"fun": lambda x, y: x * y}, ValueError, "fun must return one array of shape"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        mj.minimax(**{"fun": jnp.dot, "x0": UNIFORM, "y0": UNIFORM} | options)


@pytest.mark.slow
def test_a_batch_of_games_against_highs(dtype, rng):
    plain = rng.normal(size=(12, 8, 8))
    uneven, fair = plain * np.logspace(-1, 1, 8)[:, None], plain - plain.swapaxes(1, 2)
    payoffs = np.concatenate([plain, uneven, fair, plain + 1000, np.sign(plain.round())])
    payoffs, start = payoffs.astype(dtype), UNIFORM.astype(dtype)
    values = np.array([game_value(x.astype(float)) for x in payoffs])
    run = jax.jit(jax.vmap(lambda A: mj.minimax(games.payoff, start, start, args=(A,))))
    for scale in (1.0, 2.0**-50, 2.0**50):
        found = run(np.concatenate([payoffs * dtype.type(scale), np.nan * payoffs[:1]]))
        assert found.status.tolist() == [0] * len(payoffs) + [mj.Status.NON_FINITE]
        assert found.value.dtype == found.weights[1].dtype == dtype
        errors, eps = abs(found.value[:-1].astype(float) / scale - values), np.finfo(dtype).eps
        assert np.all(errors <= 64 * float(eps) * np.maximum(abs(values), 1))


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_known_answers_on_real_returns_in_float32(data):
    answers = 0.0170495021, 0.0321760511, 0.0406352933
    for game, answer in zip(games.stock_games().values(), answers, strict=True):
        found = mj.minimax(game.fun, *game.start, args=game.args, domain=game.domain)
        assert found.converged and abs(found.value - answer) < 1e-7


@pytest.mark.slow
def test_small_games_with_ties_and_caps_that_add_up_to_the_total(rng):
    payoffs, start = rng.normal(size=(100, 2, 4)).round(), (games.uniform(2), games.uniform(4))
    options = {"domain": (None, mj.Simplex(upper=0.5))}
    found = jax.vmap(lambda A: mj.minimax(games.payoff, *start, args=(A,), **options))(payoffs)
    assert found.converged.all()
    assert_allclose(found.value, [game_value(x, cap=0.5) for x in payoffs], atol=1e-12)


@pytest.mark.slow
def test_entropies_give_the_logit_equilibrium_with_its_derivative():
    def weights(heat):
        def fun(x, y):
            return x @ A @ y + heat * (x @ jnp.log(x) - y @ jnp.log(y))

        found = mj.minimax(fun, UNIFORM, UNIFORM)
        return jnp.stack(found.weights), found.converged

    def miss(w, heat):
        return jax.nn.softmax(jnp.stack([-A @ w[1], w[0] @ A]) / heat) - w

    w, slope, converged = jax.jit(lambda t: jax.jvp(weights, (t,), (1.0,), has_aux=True))(0.05)
    assert converged and w.min() < 1e-6
    assert_allclose(jax.jvp(miss, (w, 0.05), (slope, 1.0)), 0, atol=1e-8)


@pytest.mark.slow
def test_derivatives_in_the_payoff_and_a_cap(rng):
    """With 600 weights the system is too large to decompose."""
    payoffs, start = rng.normal(size=(6, 600)), (games.uniform(6), games.uniform(600))

    @jax.jit
    @jax.value_and_grad
    def score(arguments):
        payoffs, cap = arguments
        domain = None, mj.Simplex(upper=cap)
        found = mj.minimax(games.payoff, *start, args=(payoffs,), domain=domain)
        return found.value + found.weights[0] @ np.arange(6.0)

    slopes, h = score((payoffs, 0.033))[1], 1e-7
    for step in ((rng.normal(size=payoffs.shape), 0.0), (0.0, 1.0)):
        up, down = (score((payoffs + s * step[0], 0.033 + s * step[1]))[0] for s in (h, -h))
        expected = np.sum(slopes[0] * step[0]) + slopes[1] * step[1]
        assert_allclose((up - down) / (2 * h), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_pytree_with_a_free_parameter_fits_the_least_absolute_errors(rng):
    X = rng.normal(size=(41, 3))
    noise = np.where(np.arange(41) < 6, 50.0, 0.0)  # A few outliers leave the exact fit the best.
    target = X @ [0.2, 0.8, 0.0] + 300 + noise

    def fun(p, signs):
        return signs @ (X @ p["w"] + p["b"] - target)

    domain = {"w": None, "b": mj.Box()}, mj.Box(-1.0, 1.0)
    found = mj.minimax(fun, {"w": games.uniform(3), "b": 0.0}, np.zeros(41), domain=domain)
    assert found.converged
    assert_allclose([*found.weights[0]["w"], found.weights[0]["b"]], [0.2, 0.8, 0, 300], atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_a_stiff_penalty_or_a_kink_is_not_called_converged():
    def fun(x, y, stiffness, cost):
        return x @ A @ y + stiffness * (x @ A[0] - 0.1) ** 2 + cost * abs(x - 0.1).sum()

    for args in ((1e7, 0.0), (0.0, 1.0)):
        found = mj.minimax(fun, UNIFORM, UNIFORM, args=args)
        assert not found.converged and found.gap > 1e-4
