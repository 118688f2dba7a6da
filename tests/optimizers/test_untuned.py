"""What `spectral` and `adaptive` do beyond the contract that all optimizers share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links, scqp
from tests.reference import sorted_projection

slow = pytest.mark.slow
FREQUENCIES = np.array([0.001, 0.009, 0.09, 0.4, 0.5])


def path(optimizer, gradient, w, steps):
    """Every iterate, and the last state. `gradient` takes the weights and the step."""

    def step(carry, t):
        updates, state = optimizer.update(gradient(carry[0], t), carry[1], carry[0])
        w = optax.apply_updates(carry[0], updates)
        return (w, state), w

    (_, state), iterates = jax.lax.scan(step, (w, optimizer.init(w)), jnp.arange(steps))
    return iterates, state


def test_each_instance_of_a_vmap_picks_its_own_geometry_and_rate():
    target = np.array([0.5, 0.4, 0.3, -0.1, 0.05])

    def run(quadratic):
        def gradient(w, _):
            return jnp.where(quadratic, 1e6 * (w - target), 1e-6 * jnp.log(w / FREQUENCIES))

        return path(mj.spectral(), gradient, np.full(5, 0.2), 5)

    iterates, state = jax.vmap(run)(np.array([True, False]))
    assert_allclose(iterates[:, -1], [sorted_projection(target), FREQUENCIES], atol=1e-3)
    assert_array_equal(state.q, [0, 1])
    assert_allclose(state.rate, [1e-6, 1e6], rtol=0.5)  # Each loss is round in that metric.


@pytest.mark.parametrize("optimizer", [mj.spectral(), pytest.param(mj.adaptive(), marks=slow)])
def test_rescaling_the_loss_changes_nothing(optimizer, dtype):
    def run(factor):
        gradient = lambda w, _: -factor * FREQUENCIES.astype(dtype) / (w + 0.01)  # noqa: E731
        return path(optimizer, gradient, np.full(5, 0.2, dtype), 40)[0]

    small, plain, large = jax.jit(jax.vmap(run))(np.array([2.0**-80, 1, 2.0**80], dtype))
    assert_array_equal(small, plain)
    assert_array_equal(large, plain)


@pytest.mark.parametrize(
    "link",
    [
        links.Tsallis(0),
        *(
            pytest.param(x, marks=slow)
            for x in (links.Euler(0.5, -0.2), links.Dual(links.Tsallis(0.25)))
        ),
    ],
)
def test_spectral_recovers_from_an_infinite_gradient(link):
    def gradient(w, _):
        return jnp.where(w.min() < 5e-4, jnp.inf, -FREQUENCIES / w)

    iterates, _ = path(mj.spectral(link=link), gradient, np.full(5, 0.2), 1500)
    assert iterates.min() < 5e-4 or not isinstance(link, links.Tsallis)
    assert_allclose(iterates[-1], FREQUENCIES, rtol=1e-6)


@slow
@pytest.mark.parametrize("q", [None, 0.0, 1.0])
def test_spectral_stays_put_once_converged(q, dtype, rng):
    problem = scqp.planted(jax.random.key(0), 200, dtype=dtype)
    A, c = rng.normal(size=(4, 200)).astype(dtype), rng.normal(size=200).astype(dtype)

    def gradient(w, _):  # Ill conditioned, singular, linear and flat.
        return jnp.stack([problem.grad(w[0]), (A @ w[1] - 0.1) @ A + 3, c, 0 * c + 1])

    iterates = np.asarray(
        path(mj.spectral(q), gradient, np.full((4, 200), 0.005, dtype), 20_000)[0]
    )
    assert_allclose(iterates[-1, 0], problem.solution, atol=1e-5)
    assert abs(iterates[3000:] - iterates[-1]).max() <= 1000 * np.finfo(dtype).eps


@slow
def test_spectral_follows_a_loss_that_changes_and_leaves_a_zero():
    first, second = np.array([2.0, 0, 0]), np.array([0, 0.25, 0.75])
    for q in (None, 1.0):
        iterates, _ = path(
            mj.spectral(q),
            lambda w, t: w - jnp.where(t < 500, first, second),
            np.array([0, 0.5, 0.5]),
            1000,
        )
        assert_allclose(iterates[np.array([499, -1])], [[1, 0, 0], second], atol=1e-3)


@pytest.mark.parametrize("outlier_step", [0, pytest.param(300, marks=slow)])
def test_adaptive_survives_heavy_tails(outlier_step, rng):
    noise = 0.05 * rng.standard_t(1.5, size=(2000, 5))
    noise[outlier_step, 0] = 1e30
    optimizer, noise = mj.adaptive(optax.linear_schedule(1.0, 0.0, 2000)), jnp.asarray(noise)
    iterates, _ = path(optimizer, lambda w, t: w - FREQUENCIES + noise[t], np.full(5, 0.2), 2000)
    assert_allclose(iterates[-1], FREQUENCIES, atol=0.03)


@slow
def test_adaptive_fits_a_likelihood_that_is_infinite_at_0(rng, dtype):
    counts = jnp.asarray(rng.multinomial(32, FREQUENCIES, 2000), dtype)
    optimizer = mj.adaptive(optax.linear_schedule(1.0, 0.0, 2000))
    iterates, _ = path(optimizer, lambda w, t: -counts[t] / w, np.full(5, 0.2, dtype), 2000)
    assert iterates.min() > 0
    assert_allclose(iterates[-1], FREQUENCIES, atol=0.02)


@slow
@pytest.mark.parametrize("optimizer", [mj.spectral, mj.adaptive])
def test_sweeps(optimizer):
    assert (
        scqp.sweep(optimizer, jax.random.key(0), 200, 3000, instances=3).status == "converged"
    ).all()
