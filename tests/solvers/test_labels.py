"""Bounds find their weights by label."""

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
