"""Limits, reductions, ranges and the pytree behaviour of links."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mirrorjax import links
from mirrorjax.links import _kernels
from tests import reference
from tests.reference import FAMILIES, evaluate

W = np.array([1e-9, 1e-3, 0.3, 1.0, 2.5])


def test_kernels_are_accurate_to_a_few_units(dtype, rng):
    x = np.exp(rng.uniform(-85, 85, 20_000)).astype(dtype)
    signed = np.concatenate([x[x < 80], -x[x < 1], rng.uniform(-1, 2, 20_000).astype(dtype)])
    for name, inputs in (("log", np.append(x, 1 + signed)), ("log1p", signed), ("expm1", signed)):
        inputs = inputs[inputs > 0] if name == "log" else inputs
        exact = getattr(np, name)(inputs.astype(np.longdouble))
        found = jax.jit(getattr(_kernels, name))(inputs)
        assert_allclose(found, exact.astype(float), rtol=4 * np.finfo(dtype).eps, err_msg=name)
    edges = np.array([0, np.inf, np.nan], dtype)
    assert_array_equal(_kernels.log(edges), [-np.inf, np.inf, np.nan])


@pytest.mark.parametrize(
    ("make", "log", "exp", "centre"),
    [
        (links.Tsallis, reference.log_q, lambda y, q: (1 + (1 - q) * y) ** (1 / (1 - q)), 1),
        (links.Kaniadakis, reference.log_kappa, reference.exp_kappa, 0),
    ],
    ids=["tsallis", "kaniadakis"],
)
def test_at_and_beside_the_natural_logarithm(make, log, exp, centre, dtype):
    p = (centre + np.array([0, 1e-12, -1e-7, 1e-7, 1e-4, -1e-2, 0.1, -0.2])).astype(dtype)
    x = np.array([0.02, 0.7, 3.0], dtype)

    @jax.jit
    def derivatives(p, x):
        def each(p, x):
            pair = (lambda p, x: make(p).forward(x)), (lambda p, x: make(p).inverse(x))
            return [(f(p, x), *jax.grad(f, (0, 1))(p, x)) for f in pair]

        return jax.vmap(jax.vmap(each, (None, 0)), (0, None))(p, x)

    nudge, rtol = mp.mpf(10) ** -35, 200 * np.finfo(dtype).eps  # Off the printed form's 0/0.
    for f, (value, by_p, by_x) in zip((log, exp), derivatives(p, x), strict=True):
        for found, order in ((value, (0, 0)), (by_x, (1, 0)), (by_p, (0, 1))):
            exact = evaluate(
                lambda x, p, f=f, order=order: mp.diff(f, (x, p + nudge), order), x, p[:, None]
            )
            assert_allclose(found, exact, rtol=rtol, atol=1e-30)
    assert_allclose(make(centre).forward(x), np.log(x), rtol=rtol)


def three_parameter_phi(x):
    return x**0.25 * ((2 * x) ** 0.5 - (2 * x) ** -0.5) + x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "same"),
    [
        (links.Euler(0.75, 0), links.Tsallis(0.25)),
        (links.Euler(0.4, -0.4), links.Kaniadakis(0.4)),
        (links.Euler(0, 0), links.Natural()),
        (links.ThreeParameter(0.5, 0.1, 1), links.Euler(0.6, -0.4)),
        (links.ThreeParameter(0, 0, 3), links.Natural()),
        (links.Tempesta(three_parameter_phi, 1, -1), links.ThreeParameter(0.5, 0.25, 2)),
        (links.Tempesta(jnp.sin, 0.3, 0), links.Natural()),
        (links.Series([]), links.Natural()),
        (links.Chain(links.Euler(0.5, -0.2), links.Euler(0.5, -0.2)), links.Natural()),
        (
            links.Chain(
                links.Tsallis(0.5), links.Natural(), links.Kaniadakis(1), links.Kaniadakis(1)
            ),
            links.Tsallis(0.5),
        ),
    ],
    ids=lambda link: type(link).__name__,
)
def test_reductions(link, same):
    w, y = np.append(0, W), np.array([-30.0, -1.0, 0.0, 0.5, 9.0])
    found, expected = jax.jit(
        lambda *pair: [(f.forward(w), f.derivative(W), f.inverse(y)) for f in pair]
    )(link, same)
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=1e-11)


def test_dual_swaps_forward_and_inverse():
    link = links.Tsallis(0.25)
    dual = links.Dual(link)
    assert_allclose(dual.forward(W), (1 + 0.75 * W) ** (4 / 3))
    assert_allclose(dual.inverse(W), (W**0.75 - 1) / 0.75)
    assert_allclose(dual.derivative(W), (1 + 0.75 * W) ** (1 / 3))
    assert_allclose(dual.potential(W), ((1 + 0.75 * W) ** (7 / 3) - 1.75 ** (7 / 3)) / 1.75)
    assert links.Dual(dual) is link


@pytest.mark.parametrize(
    "link",
    [
        links.Tsallis(1.0),
        links.Kaniadakis(0.0),
        pytest.param(
            links.Chain(links.Tsallis(1.0), links.Kaniadakis(0.0)), marks=pytest.mark.slow
        ),
        *(
            pytest.param(FAMILIES[name].link, marks=pytest.mark.slow)
            for name in ("euler", "three_parameter", "series", "stretched")
        ),
    ],
    ids=lambda link: type(link).__name__,
)
def test_a_mask_has_the_weight_0_and_no_slope(link, dtype):
    def weight(link, y):
        return link.inverse(y).sum()

    @jax.jit
    def everything(*inputs):
        forward = jax.jvp(weight, inputs, jax.tree.map(lambda x: jnp.full_like(x, 3), inputs))
        return jax.tree.leaves((forward, jax.grad(weight, (0, 1))(*inputs)))

    least = np.finfo(dtype).min
    assert_array_equal(np.hstack(everything(link, np.array([-np.inf, least, least / 9], dtype))), 0)


def test_cut_off_and_pole():
    y = jnp.array([-5.0, -2.0])
    for link in (links.Tsallis(0.5), links.Euler(0.5, 0.0)):
        assert_array_equal(link.inverse(y), 0)
        by_link, by_y = jax.grad(lambda link, y: link.inverse(y).sum(), (0, 1))(link, y)
        assert_array_equal(np.append(by_y, jax.tree.leaves(by_link)), 0)
    assert links.Tsallis(2).inverse(1.5) == np.inf
    assert_array_equal(links.Tsallis(0).derivative(jnp.array([0.0, 0.5])), 1)
    assert np.isnan(links.Tsallis(0.5).forward(-1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "reachable", "unreachable"),
    [
        (links.Series([-1.0]), 0.499, 0.501),  # t − t²/2 peaks at ½.
        (links.Tempesta(jnp.exp, 0.3, 0.4), -2.0, -50.0),
        (links.Tempesta(jnp.sin, 0.3, 0.4), 2.0, 3.0),
        (links.SuperExponential(0.5, 1.0), -0.4, -0.45),
    ],
    ids=lambda link: type(link).__name__,
)
def test_what_cannot_be_inverted_is_nan(link, reachable, unreachable, dtype):
    w = link.inverse(np.array([reachable, unreachable, np.nan], dtype))
    assert_array_equal(np.isnan(w), [False, True, True])
    assert_allclose(link.forward(w[0]), reachable, rtol=1e-5)


def test_numerical_inverse_has_second_derivatives():
    second = [
        jax.jit(jax.grad(jax.grad(link.inverse)))(0.7)
        for link in (links.Euler(0.5, -0.5), links.Kaniadakis(0.5))
    ]
    assert_allclose(second, float(mp.diff(lambda y: reference.exp_kappa(y, 0.5), 0.7, 2)))


def test_the_papers_chain_need_not_be_concave():
    link = links.Chain(links.Tsallis(0.05), links.Kaniadakis(1))
    exact = mp.diff(lambda w: reference.FAMILIES["chain"].log(w, 0.05, 1), 0.79, 2)
    assert exact > 0
    assert_allclose(jax.jit(jax.grad(link.derivative))(0.79), float(exact))


@pytest.mark.slow
def test_lagrange_inversion():
    a1, a2, a3 = 0.3, -0.7, 1.1
    printed = [-a1 / 2, (3 * a1**2 - 2 * a2) / 6, (-15 * a1**3 + 20 * a1 * a2 - 6 * a3) / 24]
    assert_allclose(links.invert_series([a1, a2, a3]) / np.arange(2.0, 5), printed)
    # t − t² inverts to the Catalan numbers' series.
    catalan = [float(mp.binomial(2 * k, k)) for k in range(1, 21)]
    assert_allclose(links.invert_series([-2.0], 20), catalan)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: links.Tsallis(-0.1), ValueError, "q ≥ 0"),
        (lambda: links.Tsallis(np.nan), ValueError, "finite q"),
        (lambda: links.Tsallis(jnp.array([0.5, -1])), ValueError, "q ≥ 0"),
        (lambda: links.Tsallis(lambda step: 0.5), TypeError, "inject_hyperparams"),
        (lambda: links.Kaniadakis(1.5), ValueError, "kappa ≤ 1"),
        (lambda: links.Euler(0.5, 0.2), ValueError, "a·b ≤ 0"),
        (lambda: links.ThreeParameter(0.3, 0.5, 1), ValueError, r"\|r\|"),
        (lambda: links.ThreeParameter(0.3, 0.1, 0), ValueError, "lam > 0"),
        (lambda: links.Tempesta(0.3, 0.3, 0.4), ValueError, "function for phi"),
        (lambda: links.Tempesta(lambda x: x, 1, 0.4), ValueError, "not 1"),
        (lambda: links.SuperExponential(1, 2), ValueError, "alpha"),
        (lambda: links.SuperExponential(0.5, 0.5), ValueError, "gamma"),
        (lambda: links.Series(0.5), ValueError, "vector"),
        (lambda: links.Chain(links.Natural()), ValueError, "even number"),
        (lambda: links.Chain(0.5, 0.5), TypeError, "takes links"),
        (lambda: links.Dual(0.5), TypeError, "takes a link"),
    ],
)
def test_bad_parameters_raise(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_traced_parameter_out_of_range_spoils_its_own_instance():
    def forward(q):
        return links.Chain(links.Tsallis(q), links.Natural()).forward(4.0)

    assert_allclose(jax.vmap(forward)(jnp.array([0.5, -1.0])), [2, np.nan])


def test_links_are_frozen_pytrees_that_do_not_retrace(compilations):
    link = links.Dual(links.Chain(links.Tsallis(0.5), links.Kaniadakis(0.25)))
    assert jax.tree.leaves(link) == [0.5, 0.25]
    assert pickle.loads(pickle.dumps(link)) == link
    assert not callable(link)
    with pytest.raises(dataclasses.FrozenInstanceError):
        link.link = None
    w = jnp.ones(17)
    with compilations() as seen:
        for q in (0.3, 1, 1.7):
            links.Tsallis(q).forward(w)
    assert len(seen) == 1


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(half):
    w = jnp.asarray(W[1:], half)
    found = links.Tsallis(0.999).forward(w=w)
    assert found.dtype == half
    assert_array_equal(found, links.Tsallis(0.999).forward(w.astype("float32")).astype(half))
