"""Races `minimize` on mixture likelihoods, in float64, to a gap ratio of 1e-8."""

import functools
import math
import multiprocessing
import time

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from threadpoolctl import threadpool_limits

import mirrorjax as mj
from bench.helpers import datasets, losses
from bench.helpers.timing import race, run_sections, with_leads

GAP = 1e-8


def gradient(L, p, w):
    return -(p / (L @ w)) @ L


def gap(L, p, w):
    w = np.maximum(np.asarray(w), 0)
    g = gradient(L, p, w / w.sum())
    return w @ (g - g.min()) / w.sum()


def interior_newton(L, p, goal):
    """Primal–dual, with the Hessian LᵀDL by hand."""
    n = L.shape[1]
    w, z = np.full(n, 1 / n), np.ones(n)
    for _ in range(200):
        density = L @ w
        g = -(p / density) @ L
        if w @ g - g.min() <= goal:
            break
        mu, scaled = 0.1 * w @ z / n, L * (np.sqrt(p) / density)[:, None]
        H = scaled.T @ scaled + np.diag(z / w)
        D, residual = 1 / np.sqrt(np.diag(H)), g + 1 - mu / w
        factor = scipy.linalg.cho_factor(D[:, None] * H * D + 1e-14 * np.eye(n), check_finite=False)
        a, b = (
            D * scipy.linalg.cho_solve(factor, np.stack([D * residual, D], 1), check_finite=False).T
        )
        d = b * a.sum() / b.sum() - a
        dz, change = mu / w - z - z * d / w, L @ d / density
        length = 0.995 / max(0.995, np.max(-d / w))
        while length > 1e-12 and (
            -p @ np.log1p(length * change) - mu * np.log1p(length * d / w).sum()
            > 1e-4 * length * residual @ d + 1e-15
        ):
            length /= 2
        w, z = w + length * d, z + dz * 0.995 / max(0.995, np.max(-dz / z))
    return w


def expectation_maximization(L, p, goal):
    w = np.full(L.shape[1], 1 / L.shape[1])
    while (growth := -gradient(L, p, w)).max() - 1 > goal:
        w *= growth
        w[w < 1e-150] = 0  # Subnormal numbers would slow it.
    return w


def slsqp(L, p, goal):
    """It is stopped as soon as it meets the gap."""
    n = L.shape[1]

    def check(w):
        if gap(L, p, w) <= goal:
            raise StopIteration

    def loss(w):
        density = np.maximum(L @ w, 1e-100)
        return -p @ np.log(density), -(p / density) @ L

    total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    options = {
        "bounds": [(0, 1)] * n,
        "constraints": total,
        "options": {"ftol": 1e-17, "maxiter": 10_000},
    }
    return scipy.optimize.minimize(
        loss, np.full(n, 1 / n), jac=True, method="SLSQP", callback=check, **options
    ).x


def clarabel(L, p, tol):
    import cvxpy as cp

    w = cp.Variable(L.shape[1], nonneg=True)
    problem = cp.Problem(cp.Maximize(p @ cp.log(L @ w)), [cp.sum(w) == 1])
    try:
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    except cp.SolverError:
        return np.ones(L.shape[1])
    return np.ones(L.shape[1]) if w.value is None else w.value


def _timed(solver, L, p, goal, settings, results):
    """Sends the time of the first setting that meets the gap."""
    solver(np.eye(2), np.full(2, 0.5), settings[0])
    for setting in settings:
        results.send(None)
        start = time.perf_counter()
        w = solver(L, p, setting)
        if gap(L, p, w) <= goal:
            return results.send(time.perf_counter() - start)
    results.send(math.inf)


def capped(solver, L, p, goal, settings, seconds):
    """A rival's time, or inf if it fails or a run of it takes over this many seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_timed, args=(solver, L, p, goal, settings, sender))
    process.start()
    sender.close()
    found = receiver.recv()
    while found is None:
        found = receiver.recv() if receiver.poll(seconds) else math.inf
    process.kill()
    process.join()
    return found


def mixtures(quick):
    """Each rival's time, and its ratio to ours. A run is cut off at 30 times ours, or 2 s."""
    ours = jax.jit(lambda w0, *data: mj.minimize(losses.log_loss, w0, args=data, tol=GAP).weights)
    cases = {name: losses.real_mixture(name) for name in datasets.MIXTURES[: 1 if quick else None]}
    if not quick:
        cases["scale mixture"] = losses.scale_mixture(20_000, 100)
    for name, loss in cases.items():
        L, p = np.asarray(loss.data[0]), np.asarray(loss.data[1]) / len(loss.data[0])
        goal = GAP * gap(L, p, np.ones(loss.n))
        calls = {
            "mirrorjax": functools.partial(ours, loss.uniform, *loss.data),
            "NumPy Newton": functools.partial(interior_newton, L, p, goal),
        }
        if not all(gap(L, p, call()) <= goal for call in calls.values()):
            raise RuntimeError(f"The gap was missed on {name}")
        # One after the other, since NumPy's threads go on spinning and would slow JAX's.
        times = {"mirrorjax": race({0: calls["mirrorjax"]}, 0 if quick else 1)[0]}
        times["NumPy Newton"] = math.inf
        for threads in (2, 1):
            with threadpool_limits(threads):
                found = race({0: calls["NumPy Newton"]}, 0 if quick else 1)[0]
            times["NumPy Newton"] = min(times["NumPy Newton"], found)
        rivals = {"EM": (expectation_maximization, [goal]), "SLSQP": (slsqp, [goal])}
        rivals["CVXPY"] = clarabel, [1e-8, 1e-10, 1e-12]
        for rival, (solver, settings) in rivals.items():
            times[rival] = capped(solver, L, p, goal, settings, max(30 * times["mirrorjax"], 2))
        yield {"problem": name, "shape": f"{len(L):,} × {loss.n}"} | with_leads(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [mixtures])
