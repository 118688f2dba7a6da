"""Dual averaging, against Hedge, AdaHedge and Tsallis-INF written by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import links
from tests import reference

slow = pytest.mark.slow
T = 4000


def play(optimizer, losses, start=None):
    """The weights before each round, and after the last."""
    start = jnp.full_like(losses[0], 1 / losses.shape[-1]) if start is None else start

    def one_round(carry, g):
        updates, state = optimizer.update(g, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), state.weights

    path = jax.lax.scan(one_round, (start, optimizer.init(start)), losses)[1]
    return jnp.concatenate([start[None], path])


def regret(path, losses):
    return np.sum(np.asarray(path[:-1], float) * losses) - losses.sum(0, float).min()


@functools.cache
def streams():
    """Losses between 0 and 1, and whether one expert stays ahead."""
    rng, t = np.random.default_rng(0), np.arange(T)[:, None]
    alternating = (t + np.arange(2)) % 2.0
    alternating[0] /= 2
    return {
        "one change": (1.0 * ((t < T // 4) != (np.arange(2) == 0)), True),
        "alternating": (alternating, False),
        "a better coin": (1.0 * (rng.random((T, 20)) < 0.5 - 0.1 * (np.arange(20) == 0)), True),
        "fair coins": (1.0 * (rng.random((T, 20)) < 0.5), False),
    }


def test_it_is_hedge_even_after_a_weight_has_underflowed(dtype):
    losses = streams()["one change"][0]
    rates = 8 / np.sqrt(np.arange(1, T + 1))
    optimizer = mj.dual_averaging(lambda t: 8 / jnp.sqrt(t.astype(dtype) + 1))
    found = play(optimizer, losses.astype(dtype))
    expected = scipy.special.softmax(-rates[:, None] * losses.cumsum(0), axis=1)
    assert found.dtype == dtype and expected.min() < 1e-100
    assert_allclose(found[1:], expected, atol=4 * np.finfo(dtype).eps)


@slow
@pytest.mark.parametrize("domain", [mj.Simplex(upper=np.inf), mj.Simplex(-0.1, 0.4, 0.9)], ids=repr)
@pytest.mark.parametrize("link", [links.Tsallis(0.0), links.Tsallis(0.3), links.Kaniadakis(0.4)])
def test_any_link_start_and_bounds(link, domain, rng):
    start, losses = domain.total * np.array([0.1, 0.2, 0.3, 0.4]), rng.normal(size=(20, 4))
    standard = domain.lower == 0
    optimizer = mj.dual_averaging(0.3, link=link, domain=None if standard else domain)
    expected = reference.bounded_projection(
        start,
        domain,
        lambda w: link.forward(w) - 0.3 * losses.sum(0),
        lambda y: np.asarray(link.inverse(y)),
    )
    assert_allclose(play(optimizer, losses, start)[-1], expected, atol=1e-12)


@slow
def test_a_million_rounds_in_float32_keep_their_differences(rng):
    """The second expert falls far behind, and then comes back to within a fraction of a loss."""
    losses = (1e4 + rng.random((500_000, 2)) * [0.1, 1]).astype("float32")
    losses = np.concatenate(
        [losses, rng.permutation(losses)[:, ::-1], np.float32([[1e4, 1e4 + 0.25]])]
    )
    found = play(mj.dual_averaging(1.0), losses)[-1]
    assert_allclose(found, scipy.special.softmax([0, -0.25]), rtol=1e-6)


@slow
@pytest.mark.parametrize("q", [None, 0.0, 0.5, 1.5])
def test_regret_with_no_rate(q):
    run = jax.jit(lambda losses: play(mj.dual_averaging(q=q), losses))
    for name, (losses, easy) in streams().items():
        path = run(losses.astype("float32"))
        found = regret(path, losses)
        assert found < np.sqrt(T * np.log(losses.shape[1])), name
        if easy and q != 1.5:  # With q > 1 the others' weights fall only as a power.
            assert found - regret(path[: 3 * T // 4 + 1], losses[: 3 * T // 4]) < 0.01, name


@slow
@pytest.mark.parametrize("n", [2, 20])
def test_regret_against_an_adversary_who_sees_the_weights(n):
    def run(q):
        optimizer, w = mj.dual_averaging(q=q), jnp.full(n, 1 / n)

        def one_round(carry, _):
            g = (carry[0] >= jnp.median(carry[0])).astype(float).at[jnp.argmin(carry[0])].set(0)
            updates, state = optimizer.update(g, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), (carry[0] @ g, g)

        own, losses = jax.lax.scan(one_round, (w, optimizer.init(w)), length=T)[1]
        return own.sum() - losses.sum(0).min()

    assert (jax.vmap(run)(np.array([0, 0.5, 1, 1.5])) < np.sqrt(T * np.log(n))).all()


@slow
def test_the_rate_it_finds_nears_that_of_adahedge_by_hand():
    losses, gap, total = streams()["fair coins"][0], 0.0, np.zeros(20)
    for g in losses:
        if gap == 0:
            gap = g.mean() - g.min()
        else:
            rate = np.log(20) / gap
            w = scipy.special.softmax(-rate * total)
            gap += w @ g + scipy.special.logsumexp(-rate * g, b=w) / rate
        total += g
    logits = np.log(play(mj.dual_averaging(), losses)[-1])
    assert_allclose(logits.max() - logits, np.log(20) / gap * (total - total.min()), rtol=0.02)


@slow
@pytest.mark.parametrize("options", [{}, {"q": 0.5, "domain": mj.Simplex(0.01, 0.2)}], ids=str)
def test_with_no_rate_it_is_free_of_units(options):
    losses = streams()["a better coin"][0][:300].astype("float32")
    run = jax.jit(functools.partial(play, mj.dual_averaging(**options)))
    expected = run(losses)
    assert expected[-1].argmax() == losses.sum(0).argmin()
    for changed in (losses * np.float32(1e-20), losses * np.float32(1e30), losses + 2**20):
        assert_allclose(run(changed), expected, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("start", "options", "expected"),
    [
        ([0.5, 0.3, 0.2, 0], {}, np.log(5)),  # A weight of 0 stays there, and does not count.
        ([0.5, 0.3, 0.2, 0], {"q": 0.0}, 1.38 / 2),
        ([0.25] * 4, {"domain": mj.Simplex(upper=0.5)}, np.log(2)),
    ],
)
def test_the_radius_is_the_largest_divergence(start, options, expected):
    optimizer, w = mj.dual_averaging(**options), np.array(start)
    _, state = optimizer.update(np.array([3.0, 2, 1, 0]), optimizer.init(w), w)
    assert_allclose(state.radius, expected)
    assert_allclose(state.weights.sum(), 1)


@slow
def test_tsallis_inf_on_a_bandit(rng):
    """Zimmert and Seldin's weights 4 / (η(L − x))² with η = 2/√t are q = 1.5 at that rate."""
    means, optimizer = (
        np.array([0.3, 0.5, 0.5, 0.7]),
        mj.dual_averaging(lambda t: 2 / (t + 2.0) ** 0.5, 1.5),
    )
    w, estimates = np.full(4, 0.25), np.zeros(4)
    state, update = optimizer.init(w), jax.jit(optimizer.update)
    for _ in range(999):
        arm = rng.choice(4, p=w / w.sum())
        g = np.eye(4)[arm] * (rng.random() < means[arm]) / w[arm]
        with jax.numpy_dtype_promotion("standard"):
            updates, state = update(g, state, w)
        w, estimates = w + np.asarray(updates), estimates + g

    def by_hand(x):
        return 4 / (2 / np.sqrt(1000) * (estimates - x)) ** 2

    x = reference.bisect(lambda x: by_hand(x).sum(), 1, estimates.min() - 1e3, estimates.min())
    assert_allclose(w, by_hand(x), rtol=1e-6)
    assert w[0] > 0.8


@slow
def test_derivatives_with_no_rate(rng):
    def last(q, losses):
        return play(mj.dual_averaging(q=q), losses)[-1]

    check_grads(jax.jit(last), (0.6, rng.normal(size=(5, 3))), 1, ["rev"], eps=1e-6)


@slow
def test_q_from_2_on_needs_a_rate():
    with pytest.raises(ValueError, match="Pass a learning_rate"):
        mj.dual_averaging(q=2.0)
    found = jax.vmap(lambda q: play(mj.dual_averaging(q=q), np.eye(3))[-1])(np.array([1.9, 2, 3]))
    assert np.isfinite(found[0]).all() and np.isnan(found[1:]).all()
    assert_allclose(play(mj.dual_averaging(1.0, 2.0), np.eye(3))[-1], 1 / 3)
