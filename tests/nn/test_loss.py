"""The Fenchel–Young loss, against optax and its definition."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

from mirrorjax import links
from mirrorjax.nn import entmax, entmax_loss
from tests import reference

slow = pytest.mark.slow
LOGITS = np.array([[0.3, -0.2, 0.1, -4.0], [1.0, 0.7, -0.4, 0.0]])
CLASSES, SOFT = np.array([3, 1]), np.array([[0.5, 0, 0.25, 0.25], [0.1, 0.2, 0.3, 0.4]])


@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize("q", [1, pytest.param(0, marks=slow)])
def test_it_is_optaxs_loss_at_both_ends(q):
    losses = optax.losses
    theirs = (
        losses.softmax_cross_entropy_with_integer_labels if q else losses.multiclass_sparsemax_loss
    )
    assert_allclose(entmax_loss(LOGITS, CLASSES, q), theirs(LOGITS, CLASSES), rtol=1e-13)


@slow
@pytest.mark.parametrize("link", [links.Tsallis(0.25), links.Tsallis(1.5), links.Kaniadakis(0.4)])
def test_float32_keeps_its_digits_on_a_vocabulary(link, rng):
    z = (rng.normal(size=(3, 32_000)) * [[0.01], [1], [5]] + 1000).astype("float32")
    found = entmax_loss(z, np.arange(3), link=link)
    assert found.dtype == "float32"
    assert_allclose(found, entmax_loss(z.astype(float), np.arange(3), link=link), rtol=1e-5)


@slow
@pytest.mark.parametrize("name", ["natural", "tsallis", "kaniadakis", "chain", "stretched", "dual"])
def test_any_link_gives_the_definition(name):
    link, log = reference.link_and_formula(name)
    z, y = LOGITS[0], SOFT[0]
    w = np.asarray(entmax(z, link=link))
    with mp.workdps(20):
        between = sum(mp.quad(log, pair) for pair in zip(w, y, strict=True))
    assert_allclose(entmax_loss(z, y, link=link), float(z @ (w - y) + between), rtol=1e-9)


@slow
def test_derivatives():
    qs = np.array([-0.5, 0, 0.3, 1, 1.6])[:, None, None]

    @jax.jit
    def total(z, q):
        return entmax_loss(z, SOFT, q).sum() + entmax_loss(z, CLASSES, q).sum()

    expected = sum(2 * reference.entmax(LOGITS, q) - SOFT - np.eye(4)[CLASSES] for q in qs.flat)
    assert_allclose(jax.grad(total)(LOGITS, qs), expected, atol=1e-12)
    assert_allclose(entmax_loss(LOGITS, entmax(LOGITS, qs), qs), 0, atol=1e-14)
    check_grads(lambda q: total(LOGITS, q), (qs,), 1, ["rev"], eps=1e-6)
    hessian = jax.jit(jax.hessian(entmax_loss))(LOGITS[0], 0, 0.3)
    assert_allclose(hessian, jax.jacfwd(entmax)(LOGITS[0], 0.3), atol=1e-12)


@slow
def test_derivative_in_a_links_parameters():
    loss = jax.jit(lambda kappa: entmax_loss(LOGITS, SOFT, link=links.Kaniadakis(kappa)))
    check_grads(loss, (0.4,), 1, ["rev"])


@slow
@pytest.mark.parametrize("soft", [False, True])
def test_masks_and_padding(soft):
    z, labels = np.tile(LOGITS[0], (3, 1)), np.array([1, 2, -100])
    where = np.array([[1, 1, 0, 1], [1, 1, 0, 1], [0, 0, 0, 0]], bool)
    labels = jax.nn.one_hot(labels, 4) if soft else labels
    loss = entmax_loss(z, labels, where=where)
    assert_allclose(loss, [entmax_loss(z[0, where[0]], 1), np.inf, 0])
    by_z, by_q = jax.grad(
        lambda *x: entmax_loss(x[0], labels, x[1], where=where)[::2].sum(), (0, 1)
    )(z, 0.3)
    assert np.isfinite(by_q) and (by_z[~where] == 0).all() and by_z[0, 1] < 0


@slow
def test_an_axis_a_q_for_each_row_and_half_precision():
    expected = [entmax_loss(z, y, q) for z, y, q in zip(LOGITS, CLASSES, (0.5, 1), strict=True)]
    assert_allclose(entmax_loss(LOGITS.T, CLASSES, [0.5, 1], axis=0), expected)
    half = entmax_loss(jnp.asarray(LOGITS, jnp.bfloat16), CLASSES.astype("uint8"), [[0.5], [1]])
    assert half.dtype == jnp.bfloat16
    assert_allclose(half.astype(float), expected, rtol=1e-2)


@slow
@pytest.mark.parametrize("labels", [[0, 4], [0, -1], SOFT * [[1], [2]], SOFT * [[1], [np.nan]]])
def test_labels_that_are_no_class_or_probability(labels):
    with pytest.raises(ValueError, match="labels must be classes"):
        entmax_loss(LOGITS, labels)
    assert_array_equal(np.isnan(jax.jit(entmax_loss)(LOGITS, np.array(labels))), [False, True])


@pytest.mark.parametrize("labels", [[0.0, 1.0], np.eye(4, dtype=int)[:2], [True, False], [0, 1, 2]])
def test_labels_of_the_wrong_shape_or_type(labels):
    with pytest.raises(ValueError, match="labels must be integers of shape"):
        entmax_loss(LOGITS, labels)
