"""Divergences, entropies, and the theorems of the paper's section 6."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import geometry, links


@pytest.mark.parametrize(
    ("link", "formula"),
    [
        (links.Natural(), scipy.special.kl_div),
        (links.Tsallis(0), lambda x, y: (x - y) ** 2 / 2),
        (links.Tsallis(2), lambda x, y: x / y - np.log(x / y) - 1),
        (links.Dual(links.Natural()), lambda x, y: np.exp(x) - np.exp(y) * (1 + x - y)),
    ],
    ids=["Kullback-Leibler", "Euclidean", "Itakura-Saito", "dual"],
)
def test_divergence_reductions(link, formula, dtype):
    x = np.array([[0.2, 0.8], [1e-12, 1.0], [0.0, 1.0], [0.9, 0.1]], dtype)
    y = np.array([[0.6, 0.4], [0.5, 0.5], [0.5, 0.5], [1e-9, 1.0]], dtype)
    found = geometry.bregman_divergence(x, y, link)
    with np.errstate(divide="ignore"):
        expected = formula(x.astype(float), y.astype(float)).sum(-1)
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=100 * np.finfo(dtype).eps)


def test_divergence_near_and_at_its_edges():
    x = np.array([[0.3], [0.0], [0.5], [-0.1]], "float32")
    y = np.array([[0.30001], [0.0], [0.0], [0.5]], "float32")
    close = scipy.special.kl_div(float(x[0, 0]), float(y[0, 0]))
    found = geometry.bregman_divergence(x, y, links.Natural())
    assert_allclose(found, [close, 0, np.inf, np.nan], rtol=1e-5)


def test_divergence_gradient_is_a_difference_of_links():
    x, y, link = jnp.array([0.2, 0.5, 0.3]), jnp.array([0.6, 0.1, 0.3]), links.Kaniadakis(0.5)
    found = jax.grad(geometry.bregman_divergence)(x, y, link)
    assert_allclose(found, (x**0.5 - x**-0.5) - (y**0.5 - y**-0.5), atol=1e-12)


def test_entropies(dtype):
    p = np.array([0.5, 0.25, 0.125, 0.125, 0], dtype)
    rtol, exact = 50 * np.finfo(dtype).eps, p[:-1].astype(float)
    for alpha in (0, 0.5, 2, 40):
        total = np.sum(exact**alpha)
        renyi = np.log(total) / (1 - alpha)
        assert_allclose(geometry.renyi_entropy(p, float(alpha)), renyi, rtol=rtol)
        assert_allclose(geometry.tsallis_entropy(p, float(alpha)), (total - 1) / (1 - alpha), rtol)
        expected = np.expm1(scipy.special.lambertw(renyi / 2).real)
        assert_allclose(geometry.super_exponential_entropy(p, float(alpha), 2.0), expected, rtol)
    for entropy in (geometry.renyi_entropy, geometry.tsallis_entropy):
        assert entropy(p, 1.0).dtype == dtype
        assert_allclose(entropy(p, 1.0), scipy.stats.entropy(exact), rtol)
    variance = exact @ np.log(exact) ** 2 - (exact @ np.log(exact)) ** 2
    assert_allclose(jax.grad(geometry.renyi_entropy, 1)(p, 1.0), -variance / 2, 10 * rtol)


def test_z_entropy_composes_by_the_group_law():
    link, p, r = links.Kaniadakis(0.4), np.array([0.2, 0.8]), np.array([0.1, 0.3, 0.6])
    a, b, joint = (
        0.7 * geometry.z_entropy(x, 0.3, link, axis=None) for x in (p, r, np.outer(p, r))
    )
    assert_allclose(joint, a * np.hypot(1, 0.4 * b) + b * np.hypot(1, 0.4 * a))


def test_theorems_of_section_6():
    q, delta = np.linspace(0.01, 0.99, 9), 0.003

    @jax.jit
    @jax.vmap
    def bounds(q):
        link = links.Tsallis(q)
        return (
            geometry.curvature(links.Dual(link)),
            geometry.curvature(link),
            geometry.curvature(link, delta),
            geometry.step_size_bound(links.Dual(link)),
            geometry.step_size_bound(link, jnp.array([0.1, 0.9])),
        )

    dmd, geg, truncated, dmd_rate, geg_rate = bounds(q)
    smoothness, one = (2 - q) ** (q / (1 - q)), np.ones_like(q)
    assert_allclose(dmd, [one, smoothness, smoothness])
    assert np.all(dmd.condition_number <= np.e)
    assert_allclose(geg, [one, np.inf * one, np.inf * one])
    assert_allclose(truncated, [one, delta**-q, delta**-q])
    assert_allclose([dmd_rate, geg_rate], [2 / smoothness, 2 * 0.1**q])


def test_curvature_finds_an_interior_minimum():
    w = np.linspace(0.05, 1, 2_000_001)
    slope = (2.5 * w**1.5 + 0.5 * w**-1.5) / 3
    found = geometry.curvature(links.Euler(2.5, -0.5), 0.05)
    assert_allclose(found[:2], [slope.min(), slope.max()], rtol=1e-9)


@pytest.mark.slow
def test_schedule_meets_its_regret_bound_with_optax_averaging():
    # ‖w − target‖₁ is not smooth, has subgradients of norm at most 2, and has minimum 0.
    target, link, steps = jnp.array([0.7, 0.2, 0.1, 0.0]), links.Tsallis(0.25), 2000
    schedule = geometry.inverse_sqrt_schedule(links.Dual(link), 2.0, steps)
    smoothness = 1.75 ** (1 / 3)
    assert_allclose(schedule(5), np.sqrt(2 * smoothness / (4 * steps)))
    optimizer = mj.dmd(schedule, link=link, projection="bregman")

    def step(carry, t):
        w, mean, state = carry
        updates, state = optimizer.update(jnp.sign(w - target), state, w)
        return (optax.apply_updates(w, updates), optax.incremental_update(w, mean, 1 / t), state), 0

    w = jnp.full(4, 0.25)
    (_, mean, _), _ = jax.lax.scan(step, (w, w, optimizer.init(w)), jnp.arange(1.0, steps + 1))
    assert abs(mean - target).sum() <= 2 * np.sqrt(2 * smoothness / steps)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: geometry.renyi_entropy([0.5, 0.6], 2), "sum to 1"),
        (lambda: geometry.renyi_entropy([0.5, 0.5], -1), "order"),
        (lambda: geometry.curvature(links.Natural(), 2), "delta"),
        (lambda: geometry.curvature(links.SuperExponential(0.5, 1)), "domain"),
        (lambda: geometry.inverse_sqrt_schedule(links.Natural(), 1), "divergence_bound"),
        (lambda: geometry.inverse_sqrt_schedule(links.Tsallis(0), 0), "gradient_bound"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
