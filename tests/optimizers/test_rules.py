"""The value of a step, and convergence."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links, scqp
from tests import reference
from tests.reference import FAMILIES, PRIMAL, cases


def steps(optimizer, w, *gradients):
    state = optimizer.init(w)
    for g in gradients:
        updates, state = optimizer.update(np.asarray(g, w.dtype), state, w)
        w = optax.apply_updates(w, updates)
    return np.asarray(w)


def descend(optimizer, Q, c, count):
    """The weights after `count` steps on the program scaled to a largest eigenvalue of 1."""
    largest, w = np.linalg.norm(Q, 2), jnp.full(len(c), 1 / len(c))

    def step(_, carry):
        w, state = carry
        updates, state = optimizer.update((Q @ w + c) / largest, state, w)
        return optax.apply_updates(w, updates), state

    return np.asarray(jax.lax.fori_loop(0, count, step, (w, optimizer.init(w)))[0])


@pytest.mark.parametrize("projection", ["rescale", None])
@pytest.mark.parametrize("rule", ["eg", "geg", "dmd", "mmd"])
def test_step_is_the_papers(rule, projection, dtype, rng):
    w = rng.dirichlet(np.ones(6), 40).astype(dtype)
    g = (rng.normal(size=w.shape) * np.logspace(-4, 0.5, 40)[:, None]).astype(dtype)
    for q in (0.25, 0.9):  # At 0.9, DMD's fallback is positive.
        optimizer = getattr(mj, rule)(0.7, *[q][: rule != "eg"], projection=projection)
        new = reference.tsallis_step(
            rule, w.astype(float), g.astype(float), 0.7, q, bool(projection)
        )
        new /= new.sum(-1, keepdims=True) if projection else 1
        eps = np.finfo(dtype).eps
        assert_allclose(steps(optimizer, w, g), new, rtol=50 * eps, atol=50 * eps)


@pytest.mark.parametrize("name", cases(PRIMAL))
def test_step_with_any_link(name):
    family, w, g = FAMILIES[name], np.array([0.5, 0.3, 0.2, 1e-5]), np.array([0.1, -0.2, 0.4, -0.3])
    w /= w.sum()

    def G(t):
        return family.log(mp.exp(t), *family.example)

    def primal(w, u):
        return mp.exp(reference.bisect(G, G(mp.log(w)) + u, -30, 3, steps=60))

    def dual(w, u):
        return G(mp.log(max(mp.exp(reference.bisect(G, w, -1, 3, steps=60)) + u, 1)))

    for rule, formula in ((mj.geg, primal), (mj.dmd, dual)):
        new = reference.evaluate(formula, w, w @ g - g)
        assert_allclose(steps(rule(1.0, link=family.link), w, g), new / new.sum(), atol=1e-13)


def test_chain_at_q_1_is_the_sinh_update():
    link = links.Chain(links.Tsallis(1), links.Kaniadakis(0.6))
    w, g = np.array([0.2, 0.5, 1e-6]), np.array([1.0, -0.5, 0.3])
    expected = np.exp(np.sinh(np.arcsinh(0.6 * np.log(w)) - 0.6 * 0.4 * g) / 0.6)
    assert_allclose(steps(mj.geg(0.4, link=link, projection=None), w, g), expected, rtol=1e-9)


def test_mmd_with_the_natural_link_is_centred():
    w, g = np.array([0.25, 0.75]), np.array([1.0, 0.0])
    assert_allclose(steps(mj.mmd(1.0, link=links.Natural()), w, g), w * (1 - (g - w @ g)))


def test_dual_mmd():
    w, g = np.array([0.0, 0.25, 0.75]), np.array([-1.0, 3.0, 0.0])
    new = np.maximum(w - 0.5 * (g - w @ g) / (1 + 0.5 * w), 0)
    assert_allclose(steps(mj.mmd(0.5, link=links.Dual(links.Tsallis(0.5))), w, g), new / new.sum())


@pytest.mark.parametrize("rule", [mj.geg, mj.dmd, mj.mmd])
def test_bregman_at_q_0_is_projected_gradient_descent(rule, rng):
    w, g = rng.dirichlet(np.ones(30)), rng.normal(size=30)
    expected = reference.sorted_projection(w - 0.1 * g)
    assert_allclose(steps(rule(0.1, 0.0, projection="bregman"), w, g), expected, atol=1e-14)


@pytest.mark.parametrize("q", [0.25, 1.5])
def test_bregman_step_solves_the_proximal_problem(q, rng):
    w, g, a = rng.dirichlet(np.ones(30)), rng.normal(size=30), 1 - q

    def weights(shift):
        with np.errstate(divide="ignore"):
            return np.maximum(w**a + a * (shift - g), 0) ** (1 / a)

    expected = weights(reference.bisect(lambda s: weights(s).sum(), 1, -10, 10))
    assert_allclose(steps(mj.geg(1.0, q, projection="bregman"), w, g), expected, atol=1e-13)


@pytest.mark.parametrize("size", [20, 80])
def test_eg_comes_back_from_a_steep_fall(size):
    w = np.full(2, 0.5, "float32")
    assert_allclose(steps(mj.eg(1.0), w, [size, 0], [-size, 0]), w, rtol=1e-5)
    assert_allclose(steps(mj.eg(1.0), w, [1e30, 0], [-1e30, 0]), [1, 0], atol=1e-30)


def test_huge_gradients_keep_their_proportions():
    w = np.array([0.25, 0.25, 0.5], "float32")
    assert_allclose(
        steps(mj.eg(1.0), w, [1e38, 1, 0]), [0, 1, 2 * np.e] / np.array(1 + 2 * np.e), 1e-6
    )
    for q, g in ((0.25, [-3e38, -2e38, 3e38]), (0.99, [-400, -399, 400])):
        new = reference.tsallis_step("geg", w.astype(float), np.array(g), 10, q)
        assert_allclose(steps(mj.geg(10.0, q), w, g), new / new.sum(), rtol=1e-4)


def test_params_changed_from_outside_win():
    optimizer, w = mj.eg(1.0), jnp.array([0.25, 0.25, 0.5])
    _, state = optimizer.update(jnp.array([3.0, 0, 0]), optimizer.init(w), w)
    reset = jnp.array([0.0, 0.5, 0.5])
    updates, state = optimizer.update(jnp.zeros(3), state, reset)
    assert_array_equal(updates, 0)
    assert_array_equal(state.weights, reset)


def test_derivative_reaches_params_when_the_state_is_a_constant():
    optimizer, w, g = mj.eg(1.0), jnp.array([0.25, 0.75]), jnp.array([1.0, 0.0])
    state = optimizer.init(w)
    found = jax.jacfwd(lambda w: w + optimizer.update(g, state, w)[0])(w)
    assert_allclose(found, jax.jacfwd(lambda w: jax.nn.softmax(jnp.log(w) - g))(w))


@pytest.mark.usefixtures("loose_promotion")
def test_center_gradients_hides_a_constant_from_adam():
    optimizer = optax.chain(mj.center_gradients(), optax.adam(0.1), mj.mirror_step(links.Natural()))
    w, g = np.array([0.25, 0.75]), np.array([1.0, 0.0])
    expected = w * np.exp([-0.1, 0.1])
    assert_allclose(steps(optimizer, w, g + 100), expected / expected.sum())


def test_a_gradient_of_none_leaves_its_weights_alone():
    optimizer, params = mj.dmd(1.0), {"a": jnp.full(2, 0.5), "b": jnp.full(2, 0.5)}
    updates, _ = optimizer.update(
        {"a": None, "b": jnp.array([9.0, 0])}, optimizer.init(params), params
    )
    assert updates["a"] is None
    assert_allclose(updates["b"], [-0.5, 0.5])


def test_inject_hyperparams_takes_a_link():
    w, g, link = np.array([0.25, 0.75]), [0.2, 0.0], links.Kaniadakis(0.5)
    injected = optax.inject_hyperparams(mj.dmd)(0.5, link=link)
    assert_allclose(steps(injected, w, g), steps(mj.dmd(0.5, link=link), w, g))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_float32_reaches_a_gap_ratio_of_1e_4_at_n_50_000(name):
    # Each rate moves a weight of 1/k about as far as gradient descent at rate 1 would.
    primal = [FAMILIES[name].link] if name in PRIMAL else []
    for link in (links.Dual(FAMILIES[name].link), *primal):
        optimizer = mj.geg(float(link.derivative(2e-4)), link=link)
        result = scqp.sweep(lambda o=optimizer: o, jax.random.key(0), 50_000, 5000, dtype="float32")
        assert result.status == "converged", result.gap_ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rule", "projection"),
    [
        # Each link and each rule meets both projections.
        (name, rule, ("rescale", "bregman")[(i + j) % 2])
        for i, name in enumerate(FAMILIES)
        for j, rule in enumerate(("geg", "mmd", "dmd", "dual mmd"))
        if name in PRIMAL or rule.startswith("d")
    ],
)
def test_every_valid_pairing_converges(name, rule, projection, data):
    link = FAMILIES[name].link
    link = links.Dual(link) if rule.startswith("d") else link
    make = mj.mmd if "mmd" in rule else mj.geg
    planted = scqp.planted(jax.random.key(0), 31, 5, condition=10.0, margin=0.02)
    problems = (
        (np.asarray(planted.matvec(np.eye(31))), np.asarray(planted.c)),
        data.dense_problems()["port1"],
    )
    optimizer = make(0.5 * float(link.derivative(0.3)), link=link, projection=projection)
    for Q, c in problems:
        gap = reference.fw_gap(Q, c, descend(optimizer, Q, c, 30_000))
        assert gap <= 1e-2 * reference.fw_gap(Q, c, np.full(31, 1 / 31))


@pytest.mark.parametrize(("name", "wealth"), [("nyse-o", 27.0949), ("djia", 0.8100)])
def test_online_portfolio_wealth(name, wealth, data):
    relatives, optimizer = data.price_relatives(name), mj.eg(0.05)

    def day(carry, x):
        w, state = carry
        updates, state = optimizer.update(-x / (w @ x), state, w)
        return (optax.apply_updates(w, updates), state), w @ x

    w = jnp.full(relatives.shape[1], 1 / relatives.shape[1])
    assert_allclose(
        jax.lax.scan(day, (w, optimizer.init(w)), relatives)[1].prod(), wealth, atol=5e-5
    )


@pytest.mark.parametrize("rule", [mj.dmd, mj.geg])
@pytest.mark.parametrize(
    ("name", "optimum"), [("DUAL2", 3.3733676e-02), ("port2", 0.0001368553 / 2)]
)
def test_known_optima(rule, name, optimum, data):
    Q, c = data.dense_problems()[name]
    w = descend(rule(1.0), Q, c, 20_000)
    assert_allclose(w @ Q @ w / 2 + c @ w, optimum, rtol=4e-7)
