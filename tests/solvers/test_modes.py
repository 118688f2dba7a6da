"""Every kind of problem in every mode of JAX, in both precisions."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.solvers.kinds import KINDS

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", KINDS)]
STEP = 1e-3  # Of the central differences, whose error is then about 1e-5.
ACCURACY = {"float32": 1e-4, "float64": 1e-6}  # In float64 it is SciPy's.
SLOPE_ACCURACY = {"float32": 2e-3, "float64": 1e-4}


def data_of(name, dtype=float):
    return {argument: np.asarray(x, dtype) for argument, x in KINDS[name].data.items()}


def directions_of(name, dtype=float):
    rng = np.random.default_rng(0)
    return {key: rng.uniform(-1, 1, x.shape).astype(dtype) for key, x in data_of(name).items()}


@functools.cache
def expected(name, argument=None, step=0.0):
    data = data_of(name)
    if argument:
        data[argument] = data[argument] + step * directions_of(name)[argument]
    return KINDS[name].theirs(**data)


def slope(name, argument):
    return (expected(name, argument, STEP) - expected(name, argument, -STEP)) / (2 * STEP)


def assert_close(found, wanted, dtype, accuracy=ACCURACY):
    assert found.dtype == dtype
    assert_allclose(found, wanted, rtol=accuracy[dtype.name], atol=accuracy[dtype.name])


def test_eager(name, dtype):
    assert_close(KINDS[name].ours(**data_of(name, dtype)), expected(name), dtype)


def test_vmap(name, dtype):
    """Each instance changes one argument."""
    data, directions = data_of(name, dtype), directions_of(name, dtype)
    instances = [data | {key: data[key] + STEP * directions[key]} for key in data]
    batch = jax.tree.map(lambda *x: np.stack(x), *instances)
    wanted = [expected(name, argument, STEP) for argument in data]
    assert_close(jax.vmap(KINDS[name].ours)(**batch), wanted, dtype)


def test_jit_and_jvp(name, dtype):
    data, directions = data_of(name, dtype), directions_of(name, dtype)
    value, found = jax.jvp(jax.jit(lambda data: KINDS[name].ours(**data)), (data,), (directions,))
    assert_close(value, expected(name), dtype)
    assert_close(found, sum(slope(name, argument) for argument in data), dtype, SLOPE_ACCURACY)


def test_grad_by_each_argument_alone(name, dtype):
    """The others' tangents are then symbolic zeros, which take other paths through JAX."""
    data, directions = data_of(name, dtype), directions_of(name, dtype)
    mix = np.cos(np.arange(len(expected(name)), dtype=dtype))

    def by(argument, data):
        return jax.grad(lambda x: mix @ KINDS[name].ours(**data | {argument: x}))(data[argument])

    # One program for all, in which XLA compiles the solver once.
    found = jax.jit(lambda data: {argument: by(argument, data) for argument in data})(data)
    for argument, gradient in found.items():
        along = np.vdot(gradient, directions[argument])
        assert_close(along, mix @ slope(name, argument), dtype, SLOPE_ACCURACY)
