"""Constrained solves and calibration, against CVXPY, DAQP, Clarabel and calibration packages."""

import subprocess
import sys
import time

import daqp
import jax
import numpy as np

import mirrorjax as mj
from bench.helpers import backtests, datasets, surveys
from bench.helpers.timing import duration, race, run_sections

ACCURACY = 1e-6  # That a run must have in its variances, and in its constraints.


def in_a_new_process(module, *arguments):
    command = sys.executable, "-m", module.__name__, *map(str, arguments)
    return [float(x) for x in subprocess.check_output(command).split()]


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
    runs = {name: make(data) for name, make in backtests.RUNS.items()}
    reference, times = runs["daqp_direct"](), race(runs, seconds=0)
    for name, run in runs.items():
        excess, miss = backtests.errors(data, run(), reference)
        yield {
            "solver": name + " (inaccurate)" * bool(max(excess, miss) > ACCURACY),
            "first run": duration(in_a_new_process(backtests, name, count)[0]),
            "warm": duration(times[name]),
            "excess variance": f"{excess:.0e}",
            "miss": f"{miss:.0e}",
        }


def calibration(quick):
    """200,000 weights to 30 moments. The miss is the largest, in standard deviations."""
    n, pooling = 2000 if quick else 200_000, ["entropy_pooling_tnc", "entropy_pooling_lbfgs"]
    X, target = surveys.survey(n)
    peers = {0.0: ["empirical_calibration"], 1.0: ["empirical_calibration", *pooling], 2.0: []}
    for q in [1.0] if quick else peers:
        names = "mirrorjax", *["mirrorjax_from_jax_array"] * (q == 1), *peers[q]
        calls = {name: getattr(surveys, name)(X, target, q) for name in names}
        for name, seconds in race(calls, 0 if quick else 3).items():
            yield {
                "q": f"{q:g}",
                "package": name,
                "first call": duration(in_a_new_process(surveys, name, n, q)[0]),
                "warm": duration(seconds),
                "miss": f"{abs(calls[name]() @ X - target).max():.0e}",
            }


def million(quick):
    """A million weights to 30 moments at q = 1, in a new process. The matrix has 229 MiB."""
    first, second, memory = in_a_new_process(surveys, "mirrorjax", 2000 if quick else 10**6, 1)
    yield {
        "first call": duration(first),
        "second call": duration(second),
        "peak memory of the process": f"{memory:.0f} MiB",
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [frontiers, backtest, calibration, million])
