"""Bounds find their weights by label, and what goes by position must be in their order."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj

ASSETS = ["CASH", "BOND", "STOCK"]
Q = pd.DataFrame(np.diag([1.0, 4, 4]), ASSETS, ASSETS)  # Without bounds the weights are 4 : 1 : 1.


@pytest.mark.parametrize(
    "upper",
    [
        {"CASH": 0.4},
        {"CASH": 0.4, "BOND": None},
        pd.Series({"CASH": 0.4}),
        pd.Series({"STOCK": 1, "CASH": 0.4}),
        pd.Series({"STOCK": 1, "BOND": 1, "CASH": 0.4}),
        pd.Series([0.4, 1, 1]),
        pd.Series([0.4, 1, 1], ["x", "y", "z"]),
        [0.4, None, None],
    ],
    ids=lambda x: " ".join(str(x).split()),
)
def test_every_way_to_cap_one_asset(upper):
    domain, expected = mj.Simplex(upper=upper), [0.4, 0.3, 0.3]
    assert_allclose(mj.solve_qp(Q, domain=domain).weights, expected)
    assert_allclose(mj.geometry.project(pd.Series([1.0, 0, 0], ASSETS), domain=domain), expected)


def test_a_missing_label_keeps_the_default_lower_bound():
    found = mj.solve_qp(Q, [0, 9, 9], domain=mj.Simplex(lower={"STOCK": 0.25})).weights
    assert_allclose(found, [0.75, 0, 0.25])


@pytest.mark.slow
def test_minimize_reads_the_labels_of_its_start():
    start, domain = pd.Series(1 / 3, ASSETS), mj.Simplex(upper=pd.Series({"STOCK": 0.5}))
    assert_allclose(mj.minimize(lambda w: w[0] - w[2], start, domain=domain).weights, [0, 0.5, 0.5])


@pytest.mark.parametrize(
    ("matrix", "upper", "words"),
    [
        (Q, {"GOLD": 0.4}, "upper has labels.*GOLD"),
        (Q, pd.Series({"GOLD": 0.4}), "GOLD"),
        (Q, pd.Series({"BOND": 0.4, "CASH": 1, "GOLD": 1}), "GOLD"),
        (Q, pd.Series([0.4, 0.5], ["CASH", "CASH"]), "repeats.*CASH"),
        (Q.to_numpy(), pd.Series({"CASH": 0.4}), "CASH.*as pandas objects"),
    ],
)
def test_a_label_that_finds_no_weight_raises(matrix, upper, words):
    with pytest.raises(ValueError, match=words):
        mj.solve_qp(matrix, domain=mj.Simplex(upper=upper))


START, SHUFFLED = pd.Series(1 / 3, ASSETS), pd.Series([0.2, 0.3, 0.5], ASSETS[::-1])
TABLE = pd.DataFrame(0.5, ASSETS, ["long", "short"])


def inner(x, y, *_):
    return (x * y).sum()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: mj.minimize(inner, START, args=(SHUFFLED,)), r"args\[0\]"),
        (lambda: mj.minimize(inner, {"w": START}, args=({"mean": SHUFFLED},)), "mean"),
        (lambda: mj.minimize(inner, START, args=(Q.loc[:, ::-1],)), "args"),
        (lambda: mj.minimize(inner, START.to_numpy(), args=(Q, SHUFFLED)), "args"),
        (lambda: mj.minimize(jax.tree_util.Partial(inner, SHUFFLED), START), "fun"),
        (lambda: mj.minimax(inner, np.ones(1), START, args=(SHUFFLED,)), "args"),
        (lambda: mj.minimize(inner, TABLE, domain=mj.Simplex(total=SHUFFLED)), "total"),
        (lambda: mj.geometry.project(TABLE, domain=mj.Simplex(total=SHUFFLED)), "total"),
        (lambda: mj.solve_qp(Q, constraints=mj.Constraint(np.eye(3), SHUFFLED)), "lower"),
        (lambda: mj.solve_qp(Q, constraints=mj.Constraint(abs, upper=SHUFFLED)), "upper"),
        (lambda: mj.geometry.project(START, constraints=mj.Constraint(abs, SHUFFLED)), "lower"),
        (lambda: mj.Constraint(abs, START, SHUFFLED), "upper"),
    ],
)
def test_data_in_another_order_raise_and_name_the_labels(call, name):
    with pytest.raises(ValueError, match=f"{name}.* different orders.*'CASH', 'STOCK'"):
        call()


@pytest.mark.slow
def test_data_in_the_same_order_or_with_other_labels_pass():
    days = pd.Series([1.0, 2, 3, 4], list("abcd"))
    args = SHUFFLED[ASSETS], days[1:], days[:-1]
    at_most = mj.Constraint(np.eye(3), upper=pd.Series([1, 0.3, 0.6], ASSETS))
    for start in (START, START.to_numpy()):
        found = mj.minimize(inner, start, args=args, constraints=at_most)
        assert_allclose(found.weights, [0.1, 0.3, 0.6])


def test_bounds_that_are_matched_to_rows_may_have_any_order():
    lower, upper = pd.Series({0: 0.1, 2: 0.2}), pd.Series({2: 0.9, 1: 0.8, 0: 0.7})
    rows = mj.Constraint(pd.DataFrame(np.eye(3)), lower, upper)
    assert_allclose([rows.lower, rows.upper], [[0.1, -np.inf, 0.2], [0.7, 0.8, 0.9]])


@pytest.mark.slow
def test_sparse_dummies_limit_sectors_as_they_are():
    assets = list("abcd")
    sectors = pd.get_dummies(pd.Series(["oil", "oil", "food", "food"], assets), sparse=True)
    rows = mj.Constraint(sectors, upper={"oil": 0.2})
    on_host = mj.solve_qp(pd.DataFrame(np.eye(4), assets, assets), constraints=rows)
    compiled = jax.jit(lambda rows: mj.solve_qp(np.eye(4), constraints=rows))(rows)
    for solution in (on_host, compiled):
        assert_allclose(solution.weights, [0.1, 0.1, 0.4, 0.4], atol=1e-12)
