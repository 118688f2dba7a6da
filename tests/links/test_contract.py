"""What every link must do, against mpmath, at its example and at random valid parameters."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.reference import FAMILIES, cases, evaluate

pytestmark = pytest.mark.parametrize(
    "name", cases(FAMILIES, ["natural", "tsallis", "kaniadakis", "euler"])
)
WEIGHTS = [1e-30, 1e-20, 1e-12, 1e-6, 1e-3, 0.1, 0.5, 0.8, 0.999, 1.0, 1.001, 1.3, 2.0]


@functools.cache
def measured(name, dtype):
    """Parameters, weights, and the link's outputs for all pairs of them, from one program."""
    family, rng = FAMILIES[name], np.random.default_rng(0)
    drawn = [[rng.uniform(*limits) for limits in family.ranges] for _ in range(8)]
    parameters = np.array([family.example, *drawn], dtype).reshape(9, -1)
    w = np.array([0, *(x for x in WEIGHTS if x >= family.least)], dtype)
    columns = parameters.T[:, :, None]
    exact = evaluate(family.log, np.broadcast_to(w[1:], (9, len(w) - 1)), *columns)
    y = exact.astype(dtype)

    def outputs(p, y):
        link = family.make(*p)
        return {
            "forward": link.forward(w),
            "derivative": link.derivative(w),
            "inverse": link.inverse(y),
            "by_parameter": jax.jacrev(lambda p: family.make(*p).forward(w[1:]))(p),
        }

    return columns, w[1:], exact, jax.device_get(jax.jit(jax.vmap(outputs))(parameters, y))


def tolerance(w):
    """Rounding ln w alone costs a power of w a relative error of about eps · |ln w|."""
    return np.finfo(w.dtype).eps * (24 + 3 * abs(np.log(w)))


def slope(name, w, columns):
    log = FAMILIES[name].log
    return evaluate(lambda x, *p: mp.diff(lambda s: log(s, *p), x, h=x * 1e-40), w, *columns)


def test_values_are_right_and_increase(name, dtype):
    _, w, exact, out = measured(name, dtype)
    assert all(x.dtype == dtype for x in out.values())
    assert np.all(abs(out["forward"][:, 1:] - exact) <= tolerance(w) * abs(exact) + 1e-70)
    assert np.all(np.diff(out["forward"][:, 1:]) >= 0)


def test_values_at_zero(name, dtype):
    out, expected = measured(name, dtype)[3], FAMILIES[name].at_zero
    assert_allclose(out["forward"][0, 0], np.nan if expected is None else expected, rtol=1e-6)
    assert_allclose(out["derivative"][0, 0], np.nan if expected is None else np.inf)


def test_derivative(name, dtype):
    columns, w, _, out = measured(name, dtype)
    exact, found = np.broadcast_arrays(slope(name, w, columns), out["derivative"][:, 1:])
    fits = exact < np.finfo(dtype).max
    phase = 100 if name == "tempesta_sin" else 1  # a·w^−σ multiplies the error of its exponent.
    assert np.all((abs(found - exact) <= phase * tolerance(w) * exact)[fits])
    assert np.all(found[~fits] == np.inf)


def test_inverse_is_as_accurate_as_its_argument(name, dtype):
    columns, w, exact, out = measured(name, dtype)
    sensitivity = abs(exact) / (w * slope(name, w, columns))
    allowed = tolerance(w) + 16 * np.finfo(dtype).eps * sensitivity
    resolved = allowed < 0.1  # Beside a floor, many weights round to one logarithm.
    assert np.all((abs(out["inverse"] / w - 1) <= allowed)[resolved])
    assert np.all(out["inverse"][~resolved] < 1e-4)


def test_gradient_in_every_parameter(name, dtype):
    columns, w, exact, out = measured(name, dtype)
    log = FAMILIES[name].log
    assert out["by_parameter"].shape == (9, len(w), len(columns))
    for i in range(len(columns)):

        def partial(x, *p, i=i):
            return mp.diff(lambda s: log(x, *p[:i], s, *p[i + 1 :]), p[i], h=1e-40)

        expected = evaluate(partial, w, *columns)
        allowed = 100 * tolerance(w) * (abs(expected) + abs(exact)) + 1e-70
        assert np.all(abs(out["by_parameter"][..., i] - expected) <= allowed)


def test_group_structure_and_implicit_derivatives(name):
    family = FAMILIES[name]
    a, b, p = jnp.array([0.9, 1.2]), jnp.array([0.85, 1.1]), jnp.array(family.example)

    @jax.jit
    def outputs(p):
        link = family.make(*p)
        y = link.forward(a)
        by_p, by_y = jax.jacrev(lambda p, y: family.make(*p).inverse(y), (0, 1))(p, y)
        shift = jax.jacfwd(lambda p: family.make(*p).forward(a))(p)
        return {
            "law": (link.group_law(y, link.forward(b)), link.forward(a * b)),
            "product": (link.forward(link.product(a, b)), y + link.forward(b)),
            "inverse by y": (jnp.diag(by_y), 1 / link.derivative(a)),
            "inverse by p": (by_p, -shift / link.derivative(a)[:, None]),
        }

    for what, (found, expected) in outputs(p).items():
        assert_allclose(found, expected, rtol=1e-12, atol=1e-15, err_msg=what)


def test_potential(name, dtype):
    family = FAMILIES[name]
    w = np.array(
        [x for x in (0, 1e-3, 0.8, 1, 2) if x >= family.least or family.least < 1e-6], dtype
    )

    def integral(x):
        with mp.workdps(25):
            points = [1, *(10.0**-k for k in range(1, 40, 3) if x < 10.0**-k), x]
            return mp.quad(lambda s: family.log(s, *family.example), points)

    rtol = 1e-5 if dtype == np.float32 else 1e-9
    assert_allclose(family.link.potential(w), evaluate(integral, w), rtol=rtol)
