"""A backtest of least variance under caps, sector limits and a target return, by several solvers.

Each function prepares a run and returns it, so that imports and data are not timed. As a script,
this prints the wall time of the first run of the one that is named.
"""

import functools
import sys
import time

import jax
import numpy as np
import scipy.sparse

import mirrorjax as mj

ASSETS, SECTORS, WINDOW, HOLDING = 100, 10, 504, 21  # The last two in days.
CAP, LEAST, MOST = 0.05, 0.05, 0.15
GROUPS = np.eye(SECTORS)[np.arange(ASSETS) % SECTORS].T


def periods(count):
    """Yearly covariances, means and targets, from simulated returns with a market and sectors."""
    rng, days = np.random.default_rng(0), WINDOW + count * HOLDING
    market = rng.normal(3e-4, 0.01, (days, 1)) * rng.uniform(0.5, 1.5, ASSETS)
    sectors = rng.normal(0, 0.006, (days, SECTORS)) @ GROUPS
    returns = market + sectors + rng.normal(size=(days, ASSETS)) * rng.uniform(0.008, 0.025, ASSETS)
    windows = [returns[start : start + WINDOW] for start in range(0, count * HOLDING, HOLDING)]
    means = [252 * window.mean(0) for window in windows]
    pairs = zip(windows, means, strict=True)
    return [(252 * np.cov(window.T), mean, np.quantile(mean, 0.7)) for window, mean in pairs]


def changing(count):
    """The same, with from 60 to 100 of the assets listed in each period."""
    sizes = np.random.default_rng(1).integers(60, ASSETS + 1, count)
    pairs = zip(sizes, periods(count), strict=True)
    return [(S[:n, :n], mean[:n], np.quantile(mean[:n], 0.6)) for n, (S, mean, _) in pairs]


def rebalance(S, mean, target):
    sectors = mj.Constraint(GROUPS[:, : len(S)], LEAST, MOST)
    constraints = sectors, mj.Constraint(mean, target, target)
    return mj.solve_qp(S, domain=mj.Simplex(upper=CAP), constraints=constraints).weights


def _each(solve, data):
    return lambda: [np.asarray(solve(*period)) for period in data]


def mirrorjax(data):
    return _each(rebalance, data)


def mirrorjax_jit(data):
    return _each(jax.jit(rebalance), data)


def _cvxpy_rows(w, mean, target):
    sectors = GROUPS[:, : w.size] @ w
    return [w >= 0, w <= CAP, w.sum() == 1, sectors >= LEAST, sectors <= MOST, mean @ w == target]


def _cvxpy(data, **options):
    import cvxpy as cp

    def solve(S, mean, target):
        w = cp.Variable(len(S))
        risk = cp.Minimize(cp.quad_form(w, S, assume_PSD=True))
        cp.Problem(risk, _cvxpy_rows(w, mean, target)).solve(**options)
        return w.value

    return _each(solve, data)


def _cvxpy_parameters(data, **options):
    import cvxpy as cp

    w, root = cp.Variable(ASSETS), cp.Parameter((ASSETS, ASSETS))
    means, goal = cp.Parameter(ASSETS), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ w)), _cvxpy_rows(w, means, goal))

    def solve(S, mean, target):
        root.value, means.value, goal.value = np.linalg.cholesky(S).T, mean, target
        problem.solve(**options)
        return w.value

    return _each(solve, data)


_OSQP = {"solver": "OSQP", "eps_abs": 1e-7, "eps_rel": 1e-7, "polishing": True}
CVXPY = {
    "cvxpy_clarabel": functools.partial(_cvxpy, solver="CLARABEL"),
    "cvxpy_osqp": functools.partial(_cvxpy, **_OSQP),
    "cvxpy_parameters_clarabel": functools.partial(_cvxpy_parameters, solver="CLARABEL"),
    "cvxpy_parameters_osqp": functools.partial(_cvxpy_parameters, **_OSQP),
}


def _rows(mean, target):
    """With the two equalities first."""
    limits = np.ones(SECTORS)
    A = np.vstack([np.ones(ASSETS), mean, GROUPS])
    return A, np.r_[1, target, LEAST * limits], np.r_[1, target, MOST * limits]


def daqp_direct(data):
    import daqp

    sense = np.r_[np.zeros(ASSETS), 5, 5, np.zeros(SECTORS)].astype(np.intc)

    def solve(S, mean, target):
        A, lower, upper = _rows(mean, target)
        bounds = np.r_[np.full(ASSETS, CAP), upper], np.r_[np.zeros(ASSETS), lower]
        return daqp.solve(S, np.zeros(ASSETS), A, *bounds, sense, primal_tol=1e-9)[0]

    return _each(solve, data)


def clarabel_direct(data):
    import clarabel

    settings, identity = clarabel.DefaultSettings(), np.eye(ASSETS)
    settings.verbose = False
    cones = [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(2 * (SECTORS + ASSETS))]

    def solve(S, mean, target):
        A, lower, upper = _rows(mean, target)
        P, A = map(
            scipy.sparse.csc_matrix, (np.triu(S), np.vstack([A, -A[2:], identity, -identity]))
        )
        b = np.r_[upper, -lower[2:], np.full(ASSETS, CAP), np.zeros(ASSETS)]
        return clarabel.DefaultSolver(P, np.zeros(ASSETS), A, b, cones, settings).solve().x

    return _each(solve, data)


RUNS = {f.__name__: f for f in (mirrorjax, mirrorjax_jit, daqp_direct, clarabel_direct)} | CVXPY


def errors(data, weights, reference):
    """The largest relative excess in variance, and the most by which a constraint is missed."""
    excess, misses = [], []
    for (S, mean, target), w, best in zip(data, weights, reference, strict=True):
        A, lower, upper = _rows(mean, target)
        excess.append((w @ S @ w) / (best @ S @ best) - 1)
        misses.append(np.r_[lower - A @ w, A @ w - upper, -w, w - CAP].max())
    return max(excess), max(misses)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.jit(jax.numpy.negative)(1.0).block_until_ready()  # As an import, JAX's start is not timed.
    run = RUNS[sys.argv[1]](globals()[sys.argv[2]](int(sys.argv[3])))
    start = time.perf_counter()
    run()
    print(time.perf_counter() - start)
