"""A small problem of every kind, each with a solution by SciPy that shares no code with ours.

Each has one optimum, at which some bounds hold and none is about to change, so that differences of
SciPy's solutions give the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.linalg import block_diag

import mirrorjax as mj
from tests.reference import bounded_projection, sorted_projection

Q = np.array([[2.0, 0.5, 0.2, 0], [0.5, 1.5, 0.3, 0.1], [0.2, 0.3, 1, -0.2], [0, 0.1, -0.2, 3]])
C = np.array([-0.3, -0.2, 0.9, 0.1])
TARGET = np.array([0.5, 0.4, -0.3, 0.2])
ROWS = np.array([[1.0, 0.2, 0.5, -0.4], [0.3, 1, 0, 0.6]])
UNIFORM = np.full(4, 0.25)


class Kind(NamedTuple):
    data: dict  # Every argument that has a derivative.
    ours: Callable  # From those, the weights and the value as one vector.
    theirs: Callable


def flat(solution):
    """NaN unless it has converged."""
    x = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(solution[:2])])
    return jnp.where(solution.converged, x, jnp.nan)


def by_slsqp(loss, sums, total=1, lower=0, upper=np.inf, slack=None, equal=None):
    """Minimizes `loss` where sums @ w = total, slack(w) ≥ 0 and equal(w) = 0."""
    sums = np.atleast_2d(sums)
    rows = [("eq", lambda w: sums @ w - total), ("eq", equal), ("ineq", slack)]
    found = scipy.optimize.minimize(
        loss,
        np.full(sums.shape[1], 0.25),
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints=[{"type": kind, "fun": fun} for kind, fun in rows if fun],
        options={"ftol": 1e-16, "maxiter": 500},
    )
    return np.append(found.x, found.fun)


def qp_by_slsqp(Q, c, **conditions):
    return by_slsqp(lambda w: w @ Q @ w / 2 + c @ w, np.ones(4), **conditions)


def distance(w, target):
    return ((w - target) ** 2).sum() + ((w - target) ** 4).sum()


def coupled(w, rows, target, price):
    return distance(w + rows.sum(0) / 4, target) + (rows**2).sum() / 2 + (rows @ price).sum()


def regression(w, intercept, X, y):
    return ((X @ w + intercept[0] - y) ** 2).sum() + distance(intercept[1], 2)


def payoff(x, y, A, c):
    return y @ A @ x + c @ x + x @ x / 2 - y @ y / 2


def uniform(like, shape=(4,)):
    return jnp.full(shape, 0.25, like.dtype)


def our_matrix(targets, start):
    return flat(mj.minimize(distance, start / start.sum(1, keepdims=True), args=(targets,)))


def their_matrix(targets, start):
    return by_slsqp(lambda w: distance(w, targets.ravel()), block_diag(*np.ones((2, 4))))


def our_pytree(target, price):
    start = {"a": uniform(target), "b": uniform(target, (2, 4))}
    return flat(mj.minimize(lambda p, t: coupled(p["a"], p["b"], t, price), start, args=(target,)))


def their_pytree(target, price):
    sums = block_diag(*np.ones((3, 4)))
    return by_slsqp(lambda w: coupled(w[:4], w[4:].reshape(2, 4), target, price), sums)


def our_bounds(c, lower, upper, total):
    return flat(mj.solve_qp(Q.astype(c.dtype), c, domain=mj.Simplex(lower, upper, total)))


def our_rows(Q, c, A, upper):
    return flat(mj.solve_qp(Q, c, constraints=mj.Constraint(A, upper=upper)))


def their_rows(Q, c, A, upper):
    return qp_by_slsqp(Q, c, slack=lambda w: upper - A @ w)


def our_ball(target, centre, size):
    ball = mj.Constraint(lambda w: ((w - centre) ** 2).sum(), upper=size)
    return flat(mj.minimize(distance, uniform(target), args=(target,), constraints=ball))


def their_ball(target, centre, size):
    def slack(w):
        return size - ((w - centre) ** 2).sum()

    return by_slsqp(lambda w: distance(w, target), np.ones(4), slack=slack)


def our_regression(X, y, upper):
    start, domain = (uniform(y), uniform(y, (2,))), (None, mj.Box(upper=upper))
    return flat(mj.minimize(lambda p: regression(*p, X, y), start, domain=domain))


def their_regression(X, y, upper):
    bounds = {"lower": np.repeat([0, -np.inf], [4, 2]), "upper": np.r_[np.ones(4), upper]}
    return by_slsqp(lambda p: regression(p[:4], p[4:], X, y), np.repeat([1, 0], [4, 2]), **bounds)


def our_game(A, c, cap):
    domain = None, mj.Simplex(upper=cap)
    return flat(mj.minimax(payoff, uniform(c), uniform(c), args=(A, c), domain=domain))


def their_game(A, c, cap):
    """Projected gradient steps, against the best reply."""
    x, capped = UNIFORM, mj.Simplex(upper=float(cap))
    for _ in range(100):
        y = bounded_projection(A @ x, capped)
        x = sorted_projection(x - (y @ A + c + x) / 4)
    return np.r_[x, y, payoff(x, y, A, c)]


def our_calibration(prior, q, A, totals):
    rows = mj.Constraint(A, totals, totals)
    return mj.geometry.project(prior, mj.links.Tsallis(q), constraints=rows)


def their_calibration(prior, q, A, totals):
    def divergence(w):
        return np.sum(w ** (2 - q) / (2 - q) - prior ** (1 - q) * w) / (1 - q)

    return by_slsqp(divergence, np.ones(4), lower=1e-3, equal=lambda w: A @ w - totals)[:-1]


KINDS = {
    "vector": Kind({"Q": Q, "c": C}, lambda Q, c: flat(mj.solve_qp(Q, c)), qp_by_slsqp),
    "matrix": Kind(
        {"targets": np.array([TARGET, C]), "start": np.ones((2, 4))}, our_matrix, their_matrix
    ),
    "pytree": Kind({"target": TARGET + 0.1, "price": C}, our_pytree, their_pytree),
    "bounds": Kind(
        {"c": C, "lower": np.full(4, 0.05), "upper": 0.4, "total": 1.1},
        our_bounds,
        lambda c, **bounds: qp_by_slsqp(Q, c, **bounds),
    ),
    "rows": Kind({"Q": Q, "c": C, "A": ROWS, "upper": np.array([0.3, 2])}, our_rows, their_rows),
    "convex constraint": Kind(
        {"target": TARGET, "centre": UNIFORM, "size": 0.04}, our_ball, their_ball
    ),
    "free parameter": Kind(
        {
            "X": np.vstack([Q, ROWS]),
            "y": np.r_[Q @ TARGET, 0.4, 0.6] + 3,
            "upper": np.array([9, 1]),
        },
        our_regression,
        their_regression,
    ),
    "game": Kind({"A": Q / 2, "c": C, "cap": 0.35}, our_game, their_game),
    "calibration": Kind(
        {"prior": np.arange(1, 5) / 10, "q": 0.5, "A": ROWS, "totals": np.array([0.3, 0.5])},
        our_calibration,
        their_calibration,
    ),
}
