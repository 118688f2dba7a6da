"""Constrained solves, against CVXPY, DAQP and Clarabel."""

import functools
import time

import clarabel
import daqp
import jax
import numpy as np
import scipy.sparse

import mirrorjax as mj
from bench.helpers import backtests, datasets
from bench.helpers.timing import (
    duration,
    first_times,
    in_a_new_process,
    race,
    run_sections,
    with_leads,
)

ACCURACY = 1e-6  # That a run must have in its variances, and in its constraints.


@jax.jit
def _frontier(S, mean, returns):
    def point(target):
        return mj.solve_qp(2 * S, constraints=mj.Constraint(mean, target, target))

    return jax.lax.map(point, returns)


def _variance_by_daqp(S, mean, target):
    n, rows = len(S), np.stack([np.ones(len(S)), mean / abs(mean).max()])
    goals, sense = [1, target / abs(mean).max()], np.r_[np.zeros(n), 5, 5].astype(np.intc)
    bounds = np.r_[np.full(n, 2), goals], np.r_[np.zeros(n), goals]
    w = daqp.solve(S / S.max(), np.zeros(n), rows, *bounds, sense, primal_tol=1e-12)[0]
    return w @ S @ w


def frontiers(quick):
    """The 2,000 published points of each frontier by target return. They have ten decimals."""
    for number in (1,) if quick else (1, 2, 5):
        (S, mean), points = datasets.portfolio(number), datasets.frontier(number)
        returns, variances = points[:, :: 500 if quick else 1]
        times = []
        for _ in range(2):
            start = time.perf_counter()
            found = jax.block_until_ready(_frontier(S, mean, returns))
            times.append(time.perf_counter() - start)
        # The returns are rounded too, which moves a variance by the frontier's slope.
        allowed = 0.5e-10 * (1 + abs(np.gradient(variances, returns)))
        errors = abs(found.value - variances)
        exact = np.array([_variance_by_daqp(S, mean, target) for target in returns])
        yield {
            "problem": f"port{number}, n = {len(S)}",
            "converged": int(found.converged.sum()),
            "within the printed digits": int(np.sum(errors <= allowed)),
            "largest difference": f"{errors.max():.1e}",
            "from DAQP": f"{abs(found.value - exact).max():.0e}",
            "first run": duration(times[0]),
            "a point, warm": duration(times[1] / len(returns)),
        }


def backtest(quick):
    """250 rebalances of 100 assets, one at a time. The errors are the worst, against DAQP."""
    count = 2 if quick else 250
    data = backtests.periods(count)
    names = ["mirrorjax", "daqp_direct", "cvxpy_osqp"] if quick else backtests.RUNS
    runs = {name: backtests.RUNS[name](data) for name in names}
    reference, times = runs["daqp_direct"](), race(runs, seconds=0)
    for name, run in runs.items():
        excess, miss = backtests.errors(data, run(), reference)
        yield {
            "solver": name + " (inaccurate)" * bool(max(excess, miss) > ACCURACY),
            "first run": duration(in_a_new_process(backtests, name, "periods", count)[0]),
            "warm": duration(times[name]),
            "excess variance": f"{excess:.0e}",
            "miss": f"{miss:.0e}",
        }


def changing_assets(quick):
    """100 rebalances of 60 to 100 assets, in a new process. The target is half of CVXPY's time."""
    names = ["mirrorjax"] if quick else ["mirrorjax", "cvxpy_clarabel", "cvxpy_osqp"]
    runs = [(name, "changing", 2 if quick else 100) for name in names]
    yield with_leads({run[0]: in_a_new_process(backtests, *run)[0] for run in runs})


def _by_clarabel(Q, c, A, b):
    settings, n = clarabel.DefaultSettings(), len(c)
    settings.verbose = False
    rows = scipy.sparse.vstack([np.ones((1, n)), A, -scipy.sparse.eye(n)], "csc")
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(b) + n)]
    P, limits = scipy.sparse.triu(Q, format="csc"), np.r_[1, b, np.zeros(n)]
    return clarabel.DefaultSolver(P, c, rows, limits, cones, settings).solve().obj_val


def sparse_rows(quick):
    """3,000 weights under 1,000 sparse rows, as accurately as Clarabel. The target is 0.2×."""
    rng, (n, m) = np.random.default_rng(0), (30, 10) if quick else (3000, 1000)
    A = scipy.sparse.random_array((m, n), density=12 / n, rng=rng, data_sampler=rng.normal)
    b = A @ rng.dirichlet(np.ones(n)) + rng.uniform(0, 0.3 / n, m)
    c = rng.normal(size=n) * 3 / n
    forms = {
        "diagonal": scipy.sparse.diags_array(rng.uniform(1, 2, n)),
        "tridiagonal": scipy.sparse.diags_array([-0.9, 2, -0.9], offsets=[-1, 0, 1], shape=(n, n)),
    }
    for name, Q in list(forms.items())[: 1 if quick else None]:
        options = {"constraints": mj.Constraint(A, upper=b), "tol": 1e-8}
        calls = {
            "mirrorjax": functools.partial(mj.solve_qp, Q, c, **options),
            "Clarabel": functools.partial(_by_clarabel, Q, c, A, b),
        }
        first = first_times(calls)["mirrorjax"]
        ours, theirs = (call() for call in calls.values())
        if not (ours.converged and ours.value <= theirs + ACCURACY * abs(theirs)):
            raise RuntimeError("mirrorjax is less accurate")
        yield {"Q": name, "first call": duration(first)} | with_leads(race(calls, 0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [frontiers, backtest, changing_assets, sparse_rows])
