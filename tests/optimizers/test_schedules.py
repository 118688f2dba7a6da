"""A rate or a link's parameter that rounding has put just out of range is on its edge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optax import schedules

import mirrorjax as mj
from mirrorjax import links

pytestmark = pytest.mark.usefixtures("default_jax")
W, G = np.array([0.25, 0.75], "float32"), np.array([1e-3, 0], "float32")


def stock(peak, end):
    """Every schedule of optax, with 0 as its last value if it can have that."""
    cycle = {"init_value": 0.0, "peak_value": peak, "warmup_steps": 7, "decay_steps": end // 2}
    falling = schedules.linear_schedule(peak, 0.0, end)
    return {
        "constant_schedule": schedules.constant_schedule(peak),
        "cosine_decay_schedule": schedules.cosine_decay_schedule(peak, end),
        "cosine_onecycle_schedule": schedules.cosine_onecycle_schedule(end, peak),
        "exponential_decay": schedules.exponential_decay(peak, end, 0.1, end_value=0.0),
        "join_schedules": schedules.join_schedules(
            [schedules.linear_schedule(0.0, peak, 9), falling], [9]
        ),
        "linear_onecycle_schedule": schedules.linear_onecycle_schedule(end, peak),
        "linear_schedule": falling,
        "piecewise_constant_schedule": schedules.piecewise_constant_schedule(peak, {end: 0.0}),
        "piecewise_interpolate_schedule": schedules.piecewise_interpolate_schedule(
            "linear", peak, {end: 0.0}
        ),
        "polynomial_schedule": schedules.polynomial_schedule(peak, 0.0, 3, end),
        "sgdr_schedule": schedules.sgdr_schedule([cycle, cycle]),
        "warmup_constant_schedule": schedules.warmup_constant_schedule(0.0, peak, end),
        "warmup_cosine_decay_schedule": schedules.warmup_cosine_decay_schedule(0.0, peak, 9, end),
        "warmup_exponential_decay_schedule": schedules.warmup_exponential_decay_schedule(
            0.0, peak, 9, end, 0.1
        ),
    }


def last_weights(optimizer, steps=1200):
    def step(_, carry):
        updates, state = optimizer.update(G, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (W, optimizer.init(W)))[0]


@pytest.mark.parametrize(
    ("peak", "end"), [(0.1, 1000), pytest.param(400.0, 777, marks=pytest.mark.slow)]
)
def test_every_stock_schedule_past_its_end(peak, end):
    for name, schedule in stock(peak, end).items():
        assert_allclose(last_weights(mj.eg(schedule)).sum(), 1, rtol=1e-6, err_msg=name)
    falling = stock(peak, end)["linear_schedule"]
    for optimizer in (mj.dmd(falling), optax.inject_hyperparams(mj.dmd)(falling)):
        assert_allclose(last_weights(optimizer).sum(), 1, rtol=1e-6)


def test_q_anneals_to_0():
    annealed = optax.inject_hyperparams(mj.geg)(0.1, q=optax.linear_schedule(0.9, 0.0, 1000))
    assert_allclose(last_weights(annealed).sum(), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "edge", "outward"),
    [
        (links.Tsallis, 0.0, -1),
        (links.Kaniadakis, -1.0, -1),
        (lambda b: links.Euler(0.5, b), 0.0, 1),
        (lambda r: links.ThreeParameter(0.5, r, 2.0), 0.5, 1),
        (lambda gamma: links.SuperExponential(0.5, gamma), 1.0, -1),
    ],
)
def test_link_parameters(make, edge, outward):
    beside, beyond = edge + outward * 2e-7, edge + outward * 1e-3
    assert make(beside) == make(edge)
    with pytest.raises(ValueError, match="needs"):
        make(beyond)
    traced = jax.jit(jax.vmap(lambda x: make(x).forward(2.0)))(jnp.array([edge, beside, beyond]))
    assert_array_equal(traced[1:], [traced[0], np.nan])


def test_a_really_negative_rate_still_fails():
    assert np.isnan(last_weights(mj.eg(optax.linear_schedule(1e-6, -1e-8, 1000)))).all()
    assert np.isnan(jax.jit(lambda rate: last_weights(mj.eg(rate), 1))(-1e-6)).all()
    with pytest.raises(ValueError, match="not negative"):
        mj.eg(-1e-6)
    assert_array_equal(last_weights(mj.eg(0.3 - 0.1 * 3), 1), W)
