"""Shadow prices, and the `Solution` that carries them beside its six fields."""

import collections
import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import Constraint
from tests.solvers.kinds import by_slsqp

Q = np.diag([1.0, 2, 3, 4, 5])
PAIRS = np.array([[1.0, 1, 0, 0, 0], [0, 0, 0, 1, 1], [0, 1, 1, 0, 0]])
YEARS = 2000 + np.array([3.0, 0, 7, 1, 9])
BOUNDS = np.array([0.5, 0.35, 2003])  # The first pair's upper one, the second's lower, a target.


def rows(bounds, form=np.asarray):
    lower, upper = jnp.array([0, bounds[1], 0]), jnp.array([bounds[0], 1, 1])
    return {
        "target": Constraint(form(YEARS), bounds[2], bounds[2]),
        "pairs": Constraint(PAIRS, lower, upper),
    }


def value_by_slsqp(bounds):
    def slack(w):
        return np.array([bounds[0] - PAIRS[0] @ w, PAIRS[1] @ w - bounds[1]])

    def equal(w):
        return (YEARS - bounds[2]) @ w

    return by_slsqp(lambda w: w @ Q @ w / 2, np.ones(5), slack=slack, equal=equal)[-1]


def as_function(row):
    return lambda w: row @ w


@pytest.mark.parametrize(
    "solve",
    [
        lambda: mj.solve_qp(Q, constraints=rows(BOUNDS)),
        pytest.param(
            lambda: jax.jit(lambda b: mj.solve_qp(Q, constraints=rows(b)))(BOUNDS),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: mj.minimize(
                lambda w: w @ Q @ w / 2, np.full(5, 0.2), constraints=rows(BOUNDS, as_function)
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["host", "jit", "minimize"],
)
def test_each_is_the_derivative_of_the_value_by_its_bound(solve):
    steps = 1e-3 * np.eye(3)
    slopes = [(value_by_slsqp(BOUNDS + h) - value_by_slsqp(BOUNDS - h)) / 2e-3 for h in steps]
    found = solve().multipliers
    assert slopes[0] < 0 < slopes[1]
    assert found.keys() == {"pairs", "target"} and found["target"].shape == ()
    assert_allclose([*found["pairs"][:2], found["target"]], slopes, rtol=1e-4)
    assert found["pairs"][2] == 0


@pytest.mark.slow
def test_they_have_derivatives_and_a_batch_flags_its_infeasible_instance(dtype):
    """With w₀ held at t the value is t²/2 + (1 − t)²/4, and the multiplier is its slope."""

    def price(t):
        floor = Constraint(np.eye(3, dtype=dtype)[0], lower=t)
        return mj.solve_qp(np.eye(3, dtype=dtype), constraints=floor).multipliers

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(np.array([0.1, 0.6, 2], dtype))
    assert found.dtype == dtype
    assert_allclose(found, [0, 0.4, np.nan], rtol=1e-5)
    assert_allclose(slopes[:2], [0, 1.5], rtol=1e-5)


def test_they_are_held_as_the_constraints_were():
    one, none = Constraint(PAIRS, upper=0.6), Constraint(np.zeros((0, 5)), upper=1)
    named = collections.namedtuple("Named", "a b")
    for given in (one, [one, none], (one,), {"b": one, 1: none}, named(one, one), (), {}):
        found = mj.solve_qp(Q, constraints=given).multipliers
        if given is one:
            assert found.shape == (3,)
            continue
        assert type(found) is type(given) and len(found) == len(given)
        for key in given if isinstance(given, dict) else range(len(given)):
            assert found[key].shape == (len(given[key].fun),)
    with pytest.raises(ValueError, match=r"constraints\['pairs'\].upper has shape"):
        mj.solve_qp(Q, constraints={"pairs": Constraint(PAIRS, upper=[1, 1])})


def test_a_solution_is_a_tuple_of_six_that_keeps_its_multipliers():
    solution = mj.solve_qp(Q, constraints=rows(BOUNDS))
    weights, _, _, _, _, converged = solution
    assert converged and weights is solution.weights and len(solution._fields) == 6
    copies = pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution), solution._replace(gap=0)
    for other in (*copies, jax.jit(lambda x: x)(solution)):
        assert type(other) is mj.Solution
        assert_array_equal(other.multipliers["pairs"], solution.multipliers["pairs"])
    assert mj.Solution(*solution).multipliers == mj.Solution._make(solution).multipliers == ()


def test_a_solution_that_was_exported_as_a_plain_named_tuple_opens():
    released = collections.namedtuple("Solution", mj.Solution._fields)
    jax.export.register_namedtuple_serialization(released, serialized_name="mirrorjax.Released")
    stored = jax.export.export(jax.jit(lambda x: released(*x)))(np.arange(6.0)).serialize()
    stored = stored.replace(b"mirrorjax.Released", b"mirrorjax.Solution")
    found = jax.export.deserialize(stored).call(np.arange(6.0))
    assert type(found) is mj.Solution and found.multipliers == ()
    assert_array_equal(found, np.arange(6.0))
