import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mirrorjax as mj
from mirrorjax import links

W = np.array([0.25, 0.75])
TURNS_BACK = links.Tempesta(jnp.exp, 0.3, 0.4)
POLE, TOTAL = links.Dual(links.Tsallis(1.5)), mj.Simplex(total=9)
FLOORED = links.Chain(links.Kaniadakis(0.5), links.Tsallis(0.5))


def update(optimizer, g, params=W):
    return optimizer.update(g, optimizer.init(W), params)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: update(mj.dmd(1.0), W, None), ValueError, r"update\(grads, state, params\)"),
        (lambda: update(mj.center_gradients(), W, None), ValueError, "needs params"),
        (lambda: update(mj.dmd(1.0), np.ones(3)), ValueError, r"\(2,\).*\(3,\)"),
        (lambda: mj.eg(1.0).init({"w": jnp.array([0, 1])}), TypeError, r"params\['w'\].*astype"),
        (lambda: mj.eg(1.0, axis=1).init(W), ValueError, "does not exist.*Choose an axis"),
        (lambda: mj.eg(1.0).init(1.0), ValueError, "does not exist"),
        (lambda: mj.eg(1.0, axis=(0, -1)).init(W), ValueError, "twice"),
        (lambda: mj.eg(1.0, axis=0.5), TypeError, "axis must be an int"),
        (lambda: optax.inject_hyperparams(mj.eg)(1.0, axis=0).init(W), TypeError, "static_args"),
        (lambda: mj.eg(1.0).init(np.array([-0.5, 1.5])), ValueError, "negative.*Start from"),
        (lambda: mj.eg(1.0, projection=None).init(-W), ValueError, "negative"),
        (lambda: mj.eg(1.0).init(2 * W), ValueError, "sum to 1.*Divide"),
        (lambda: jax.jit(lambda: mj.eg(1.0).init(2 * W))(), ValueError, "sum to 1"),
        (lambda: mj.eg(-0.1), ValueError, "learning_rate.*not negative"),
        (lambda: mj.eg(np.nan), ValueError, "learning_rate must be finite"),
        (lambda: mj.eg([0.1, 0.2]), TypeError, "vmap"),
        (lambda: update(mj.eg(lambda _: -1.0), W), ValueError, "not negative"),
        (lambda: mj.eg(1.0, projection="exact"), ValueError, "'bregman'"),
        (lambda: mj.geg(1.0, -1), ValueError, "q ≥ 0"),
        (lambda: mj.geg(1.0, W), ValueError, "vmap"),
        (lambda: mj.geg(1.0, 0.5, link=links.Natural()), ValueError, "not both"),
        (lambda: mj.geg(1.0, links.Natural()), TypeError, "link="),
        (lambda: mj.mirror_step(0.5), TypeError, "must be a Link"),
        (lambda: mj.dmd(1.0, 2.0), ValueError, r"domain \[0, 1\]"),
        (lambda: mj.dmd(0.1, 1.5, projection=None).init(9 * W), ValueError, "pole.*from 2 on"),
        (lambda: mj.mmd(0.1, link=POLE, domain=TOTAL).init(9 * W), ValueError, "pole.*Scale"),
        (lambda: mj.dmd(1.0, link=links.Series([-1.0])), ValueError, r"domain \[0, 1\]"),
        (lambda: mj.dmd(1.0, link=links.SuperExponential(1.5, 1)), ValueError, "domain"),
        (lambda: mj.geg(1.0, link=links.SuperExponential(0.5, 1)), ValueError, r"domain.*0\.69"),
        (lambda: mj.mmd(1.0, link=TURNS_BACK), ValueError, r"domain.*0\.031"),
        (lambda: mj.geg(1.0, link=FLOORED), ValueError, r"domain.*0\.1[34]"),
    ],
)
def test_bad_input_says_what_to_do(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("link", [TURNS_BACK, FLOORED], ids=["tempesta", "chain"])
def test_a_link_without_a_primal_step_serves_dmd_and_gives_nan_in_a_traced_geg(link):
    g = np.array([9.0, 0.0])
    np.testing.assert_allclose(update(mj.dmd(1.0, link=link), g)[0], [-0.25, 0.25])
    assert np.isnan(jax.jit(lambda link: update(mj.geg(1.0, link=link), g)[0])(link)).all()


def test_a_traced_start_off_the_simplex_spoils_its_own_slice():
    optimizer, w = mj.dmd(1.0), jnp.array([[0.5, 0.5], [0.5, 0.6], [-0.5, 1.5]])
    updates = jax.jit(lambda w: optimizer.update(w, optimizer.init(w), w)[0])(w)
    np.testing.assert_array_equal(np.isnan(updates), [[False] * 2, [True] * 2, [True] * 2])


def test_a_weight_past_the_pole_is_nan_if_it_is_traced_or_comes_later():
    w, optimizer = np.array([1.0, 2, 3, 100]), mj.dmd(0.1, 1.5, projection=None)
    traced = jax.jit(lambda w: optimizer.update(0 * w, optimizer.init(w), w)[0])(w)
    later = optimizer.update(0 * w, optimizer.init(w / 100), w)[0]
    np.testing.assert_allclose([traced, later], [[0, 0, np.nan, np.nan]] * 2, atol=1e-15)
