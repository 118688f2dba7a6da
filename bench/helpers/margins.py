"""Raking a simulated population to its one-way margins.

As a script, this prints the wall times of two calls, and the peak memory.
"""

import sys

import jax
import numpy as np
import pandas as pd
import scipy.sparse

import mirrorjax as mj
from bench.helpers.timing import print_cost

VARIABLES, LEVELS = 10, 50


def population(n, agreement, variables=VARIABLES, levels=LEVELS):
    """Each person's categories by variable, design weights, and totals by variable.

    With the probability `agreement`, a variable is a copy of one that all of them share.
    """
    rng = np.random.default_rng(0)
    shared = rng.integers(levels, size=n)
    own = (rng.integers(levels, size=n) for _ in range(variables))
    codes = [np.where(rng.random(n) < agreement, shared, x) for x in own]
    design = rng.lognormal(3, 0.5, n)
    true = design * np.exp(sum(rng.normal(0, 0.15, levels)[x] for x in codes))
    return codes, design, [np.bincount(x, true, levels) for x in codes]


def miss(codes, weights, totals):
    """The largest relative error of any margin."""
    pairs = zip(codes, totals, strict=True)
    return max(abs(np.bincount(x, weights, len(total)) / total - 1).max() for x, total in pairs)


def proportional_fitting(codes, design, totals, tolerance):
    """It stops after a sweep that found every margin within the tolerance."""
    w, worst = design.copy(), np.inf
    while worst > tolerance:
        worst = 0
        for x, total in zip(codes, totals, strict=True):
            factor = total / np.bincount(x, w, len(total))
            worst = max(worst, abs(factor - 1).max())
            w *= factor[x]
    return w


def one_hot(codes, levels=LEVELS):
    """A row for each person, as scikit-learn's encoder gives it."""
    columns = np.stack([x + i * levels for i, x in enumerate(codes)], 1, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, len(codes), dtype=np.int32)
    return scipy.sparse.csr_array((np.ones(columns.size), columns.ravel(), starts))


def from_sparse_matrix(codes, design, totals):
    X, totals = one_hot(codes), np.concatenate(totals)
    return lambda: np.asarray(mj.geometry.calibrate(design, mj.Constraint(X.T, totals, totals)))


def from_bool_dummies(codes, design, totals):
    X = pd.get_dummies(pd.DataFrame({i: pd.Categorical(x) for i, x in enumerate(codes)}))
    totals = pd.Series(np.concatenate(totals), X.columns)
    return lambda: np.asarray(mj.geometry.calibrate(design, mj.Constraint(X, totals, totals)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_cost(globals()[sys.argv[1]](*population(int(sys.argv[2]), 0)))
