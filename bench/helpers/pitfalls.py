"""Seeded convex problems of kinds that mislead a solver, each with its optimum by Clarabel.

A kind takes a generator and a dtype. Its data go in as arguments, so that one program serves all.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from jax.tree_util import Partial

import mirrorjax as mj

N = 20
ACCURACY = {"float32": 1e-4, "float64": 1e-7}  # The second is as far as Clarabel can be trusted.


class Outcome(NamedTuple):
    solution: mj.Solution
    excess: float  # Of the value at its weights over the optimum, both in float64.
    size: float  # To which that is relative.
    miss: float = 0.0  # The most by which a constraint is broken, relative to its terms.


def faults(outcome):
    """Whether it is "wrong" or "unconverged"."""
    solution = outcome.solution
    accuracy = ACCURACY[solution.value.dtype.name]
    if solution.status in (mj.Status.STALLED, mj.Status.STEP_LIMIT):
        return {"unconverged"}
    met = outcome.miss <= 64 * np.finfo(solution.value.dtype).eps
    right = solution.converged and met and outcome.excess <= accuracy * outcome.size
    return set() if right else {"wrong"}


def _least(loss, *rows):
    with warnings.catch_warnings(action="ignore"):
        options = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        return cp.Problem(cp.Minimize(loss), list(rows)).solve("CLARABEL", **options)


def _simplex(n):
    w = cp.Variable(n, nonneg=True)
    return w, cp.sum(w) == 1


def _in(dtype, *arrays):
    """The arrays in this dtype, and those again in float64."""
    rounded = [np.asarray(x, dtype) for x in arrays]
    return rounded, [x.astype(float) for x in rounded]


def _returns(rng, days, n=N):
    market = rng.standard_t(4, (days, 1)) * rng.uniform(0.004, 0.01, n)
    return market + rng.standard_t(4, (days, n)) * rng.uniform(0.005, 0.02, n) + 5e-4


def _tracking(w, c, k, L, u):
    return c @ w + k * jnp.linalg.norm(L @ (w - u))


def norm_at_its_kink(rng, dtype):
    """It starts at the kink, with a penalty near the one from which on that is the optimum."""
    L, c = rng.normal(size=(N, N)), rng.normal(size=N)
    u = rng.dirichlet(np.full(N, 5.0)) if rng.integers(2) else np.full(N, 1 / N)
    edges = np.eye(N)[1:] - np.eye(N)[0]
    critical = np.linalg.norm(np.linalg.lstsq(edges @ L.T, edges @ c)[0])
    data, (c, k, L, u) = _in(dtype, c, critical * rng.uniform(0.5, 1.1), L, u)
    solution = mj.minimize(_tracking, data[-1], args=tuple(data))
    w, total = _simplex(N)
    loss = c @ w + k * cp.norm(L @ (w - u))
    least = _least(loss, total)
    w.value = np.asarray(solution.weights, float)
    return Outcome(solution, loss.value - least, abs(c) @ u)


def nearly_equal_columns(rng, dtype):
    """Least squares on logarithms of incomes, as float64 data with x64 off or on."""
    n = rng.choice([N, 1100]) if dtype == np.float32 else N  # The larger is not solved on the host.
    A = 10 + np.linspace(0, 0.3, 30)[:, None] + 0.03 * rng.normal(size=(30, n)).cumsum(0)
    b = A[:, :5] @ rng.dirichlet(np.ones(5)) + 0.03 * rng.normal(size=30).cumsum()
    with jax.enable_x64(dtype == np.float64):
        solution = mj.solve_qp(A.T @ A, -A.T @ b)
    w, total = _simplex(n)
    loss = cp.sum_squares((A - b[:, None]) @ w)
    least = _least(loss, total)
    w.value = np.asarray(solution.weights, float)
    return Outcome(solution, loss.value - least, np.mean((A - b[:, None]) ** 2) * len(b))


def rows_far_from_zero(rng, dtype):
    """A linear program with equalities on a year, an age and its square."""
    age = rng.integers(20, 65, N)
    A = np.stack([rng.permutation(2000 + np.arange(N)), age, age**2])
    (c, A, b), exact = _in(dtype, rng.normal(size=N), A, A @ rng.dirichlet(np.ones(N)))
    rows = mj.Constraint(Partial(jnp.dot, A) if rng.integers(2) else A, b, b)
    solution = mj.minimize(jnp.dot, np.full(N, 1 / N, dtype), args=(c,), constraints=rows)
    c, A, b = exact
    w, total = _simplex(N)
    found = np.asarray(solution.weights, float)
    # The targets are only as exact as the dtype, so the optimum is that for the ones it met.
    centred = A - A.mean(1, keepdims=True)
    least = _least(c @ w, total, centred @ w == centred @ found / found.sum())
    return Outcome(solution, c @ found - least, abs(c) @ found, max(abs(A @ found / b - 1)))


def _variance(p, S, mean):
    return p["w"] @ S @ p["w"] - mean @ p["w"]


def _above_trades(held, p):
    return jnp.stack([p["t"] - (p["w"] - held), p["t"] + (p["w"] - held)])


def _turnover(p):
    return jnp.sum(p["t"])


def turnover_limit(rng, dtype):
    """Each absolute value is a free parameter t, with −t ≤ x ≤ t."""
    R, limit = _returns(rng, 250), rng.choice([0.05, 0.2, 0.5, 3])
    mean = rng.choice([0, 20]) * R.mean(0)
    (S, mean, held, limit), exact = _in(
        dtype, 252 * np.cov(R.T), mean, rng.dirichlet(np.full(N, 3.0)), limit
    )
    rows = (
        mj.Constraint(Partial(_above_trades, held), lower=0),
        mj.Constraint(_turnover, upper=limit),
    )
    start, domain = {"w": held, "t": 0 * held}, {"w": None, "t": mj.Box()}
    solution = mj.minimize(_variance, start, args=(S, mean), domain=domain, constraints=rows)
    S, mean, held, limit = exact
    w, total = _simplex(N)
    loss = cp.quad_form(w, S, assume_PSD=True) - mean @ w
    least = _least(loss, total, cp.norm1(w - held) <= limit)
    w.value = np.asarray(solution.weights["w"], float)
    size = w.value @ S @ w.value + abs(mean) @ w.value
    return Outcome(solution, loss.value - least, size, (abs(w.value - held).sum() - limit) / 2)


def _square(B, w):
    return jnp.sum((B @ w) ** 2)


def flat_row_at_the_start(rng, dtype):
    """The best position with no net weight, within a limit on its risk, from no position."""
    B = np.eye(4) + rng.choice([0, 0.3]) * rng.normal(size=(4, 4))
    c = rng.normal(size=4) if rng.integers(2) else -np.eye(4)[0]
    (c, B, limit), exact = _in(dtype, c, B, 10 ** rng.uniform(-4, 0))
    options = {
        "domain": mj.Simplex(-1, 1, 0),
        "constraints": mj.Constraint(Partial(_square, B), upper=limit),
    }
    solution = mj.minimize(jnp.dot, np.zeros(4, dtype), args=(c,), **options)
    c, B, limit = exact
    w = cp.Variable(4, bounds=[-1, 1])
    least = _least(c @ w, cp.sum(w) == 0, cp.norm(B @ w) <= limit**0.5)
    found = np.asarray(solution.weights, float)
    miss = (np.sum((B @ found) ** 2) - limit) / np.sum((abs(B) @ abs(found)) ** 2 + limit)
    return Outcome(solution, c @ found - least, abs(least), miss)


def _smooth_maximum(w, X):
    return logsumexp(1000 * X @ w) / 1000


def _entropy(w):
    return -jnp.sum(xlogy(w, w))


def sharp_loss_with_a_floor(rng, dtype):
    """A smooth maximum, with a floor on the entropy that is seldom active."""
    (X, floor), exact = _in(dtype, rng.normal(size=(60, N)), rng.choice([0.1, 1, 2.7]))
    rows = mj.Constraint(_entropy, lower=floor)
    solution = mj.minimize(_smooth_maximum, np.full(N, 1 / N, dtype), args=(X,), constraints=rows)
    X, floor = exact
    w, total = _simplex(N)
    loss = cp.log_sum_exp(1000 * X @ w) / 1000
    least = _least(loss, total, cp.sum(cp.entr(w)) >= floor)
    w.value = np.asarray(solution.weights, float)
    return Outcome(
        solution, loss.value - least, max(abs(least), 0.1), 1 - cp.sum(cp.entr(w)).value / floor
    )


def _lost_return(p, R):
    return -R.mean(0) @ p["w"]


def _beyond_the_quantile(R, p):
    return p["excess"] + R @ p["w"] + p["quantile"]


def _cvar(p):
    return p["quantile"] + jnp.mean(p["excess"]) / 0.05


def return_at_a_cvar(rng, dtype, days=200):
    """Rockafellar and Uryasev's linear program, with a variable and a row for each day."""
    R = _returns(rng, days)
    (R, limit), exact = _in(
        dtype, R, -np.sort(R.mean(1))[: days // 20].mean() * rng.uniform(0.95, 1.5)
    )
    start = {"w": np.full(N, 1 / N, dtype), "quantile": dtype(0), "excess": np.zeros(days, dtype)}
    domain = {"w": None, "quantile": mj.Box(), "excess": mj.Box(0)}
    rows = (
        mj.Constraint(Partial(_beyond_the_quantile, R), lower=0),
        mj.Constraint(_cvar, upper=limit),
    )
    solution = mj.minimize(_lost_return, start, args=(R,), domain=domain, constraints=rows)
    R, limit = exact
    w, total = _simplex(N)
    risk = cp.cvar(-R @ w, 0.95)
    least = _least(-R.mean(0) @ w, total, risk <= limit)
    w.value = np.asarray(solution.weights["w"], float)
    return Outcome(solution, -R.mean(0) @ w.value - least, abs(least), risk.value / limit - 1)


def _deviations(p, signs, X, y):
    return signs @ (X @ p["w"] + p["b"] - y)


def least_absolute_deviations(rng, dtype):
    """By `minimax`, with an intercept and small residuals."""
    X = rng.normal(size=(60, 8)) + rng.choice([0, 1]) * rng.normal(size=(60, 1))
    y = X @ rng.dirichlet(np.ones(8)) + 5 + 10 ** rng.uniform(-4, -2) * rng.laplace(size=60)
    data, (X, y) = _in(dtype, X, y)
    start = {"w": np.full(8, 1 / 8, dtype), "b": dtype(0)}, np.zeros(60, dtype)
    domain = {"w": None, "b": mj.Box()}, mj.Box(-1.0, 1.0)
    solution = mj.minimax(_deviations, *start, args=tuple(data), domain=domain)
    (w, total), b = _simplex(8), cp.Variable()
    loss = cp.norm1(X @ w + b - y)
    least = _least(loss, total)
    w.value, b.value = (np.asarray(solution.weights[0][name], float) for name in "wb")
    # The residuals are small differences of terms whose rounding error is allowed too.
    rounding = 8 * np.finfo(dtype).eps * abs(y).sum()
    return Outcome(solution, loss.value - least - rounding, least)


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        norm_at_its_kink,
        nearly_equal_columns,
        rows_far_from_zero,
        turnover_limit,
        flat_row_at_the_start,
        sharp_loss_with_a_floor,
        return_at_a_cvar,
        least_absolute_deviations,
    )
}
