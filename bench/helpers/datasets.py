"""Public problems with known answers, read from the folder that MIRRORJAX_DATA names.

bench/README.md gives their sources and the folder's layout.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

MISSING = "MIRRORJAX_DATA is not set to a folder of the public data sets; see bench/README.md"


def available():
    folder = os.environ.get("MIRRORJAX_DATA")
    return bool(folder) and Path(folder).is_dir()


def _path(name):
    if not available():
        raise FileNotFoundError(MISSING)
    return Path(os.environ["MIRRORJAX_DATA"], name)


def _from_r(name):
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The files name no text encoding.
        return rdata.read_rda(_path(name))


def portfolio(number):
    """The covariance and mean returns of an OR-Library problem."""
    numbers = np.array(_path(f"orlib/port{number}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, values = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = values
    return correlation * np.outer(deviation, deviation), mean.copy()


def frontier(number):
    """The returns and variances along a published efficient frontier, by rising return."""
    return np.loadtxt(_path(f"orlib/portef{number}.txt"))[::-1].T


def maros_meszaros(name):
    contents = scipy.io.loadmat(_path(f"maros_meszaros/{name}.mat"), spmatrix=False)
    return contents["P"].toarray().astype(float), contents["q"].ravel().astype(float)


def price_relatives(name):
    """Days by assets."""
    return scipy.io.loadmat(_path(f"olps/{name}.mat"), spmatrix=False)["data"]


def proposition_99():
    """Cigarette sales from 1970 to 1988: the other states as a DataFrame, and California."""
    table = pd.read_csv(_path("synth/california_prop99.csv"), sep=";")
    sales = table.pivot(index="Year", columns="State", values="PacksPerCapita").loc[:1988]
    return sales.drop(columns="California"), sales["California"]


def stock_returns():
    """Days by stocks, as a DataFrame with gaps."""
    prices = pd.read_csv(_path("pypfopt/stock_prices.csv"), index_col="date")
    return prices.pct_change(fill_method=None).iloc[1:]


def job_training():
    """The controls and the treated of LaLonde's study, with race as dummies."""
    table = pd.get_dummies(_from_r("lalonde/lalonde.RData")["lalonde"]).astype(float)
    treated = table.pop("treat") == 1
    return table[~treated], table[treated]


MIXTURES = ("ashr", "flashr", "mashr", "tacks")


def mixture(name):
    """Likelihoods, samples by components with 1 the largest in each row; and sample weights."""
    contents = _from_r("mixsqp/tacks.RData" if name == "tacks" else f"mixsqp/{name}.example.RData")
    contents = contents.get("tacks", contents)
    L = np.array(contents["L"], float, order="C")
    weights = np.array(contents.get("w", np.ones(len(L))), float)
    return L / L.max(1, keepdims=True), weights / weights.sum()


def dense_problems():
    """Q and c of every quadratic program, by name."""
    problems = {}
    for number in (1, 2, 5):
        covariance, mean = portfolio(number)
        problems[f"port{number}"] = covariance, np.zeros_like(mean)
    for name in ("DUAL1", "DUAL2", "DUAL3", "DUALC1", "DUALC2"):
        problems[name] = maros_meszaros(name)
    A, b = (x.to_numpy() for x in proposition_99())
    return problems | {"Proposition 99": (A.T @ A, -A.T @ b)}
