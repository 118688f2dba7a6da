"""A dense QP in NumPy.

DAQP, a dual active-set method (Arnström, Bemporad and Axehill, 2022), finds the optimal face.
Newton's steps along it polish the answer, which is then judged by the gap of `_points.examine`.
"""

from typing import NamedTuple

import daqp
import numpy as np

_EPS = float(np.finfo(float).eps)
_GAP_ULPS = 32, 2  # By which a certified gap may miss 0, in float64 and in the answer's dtype.
_ROW_ULPS = 4  # By which a row may miss its bound.
_TOLERANCE = 1e-12  # For weights and rows, in a problem whose terms are of the size of 1.
_TOLERANCES = {"primal_tol": _TOLERANCE, "eta_prox": _TOLERANCE, "dual_tol": 4 * _EPS}
_POLISHES = 4  # The most. Each takes out the error of the last, and holds what that one clipped.
_EQUALITY = 5  # DAQP's code for one.


class QP(NamedTuple):
    """Minimize ½ wᵀQw + cᵀw, with `lower` and `upper` for w and then for Aw."""

    Q: np.ndarray
    c: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    summed: bool  # Whether the first row of A is the sum of a simplex.
    sizes: np.ndarray  # Of the entries that Q was made from.


def solve(
    qp: QP, start: np.ndarray | None, limit: int, eps: float
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The weights, the rows' multipliers and the steps, if they are certified to this precision."""
    n = len(qp.c)
    if not all(np.isfinite(x).all() for x in (qp.Q, qp.c, qp.A)):
        return None
    # A constant changes nothing on a simplex, and makes Q definite off the simplex too.
    constant = qp.summed * np.median(abs(np.diag(qp.Q))) / n
    # Forming Q can cost it a quarter of its digits.
    H = _semidefinite(qp.Q + constant, eps**0.75 * np.diag(qp.sizes))
    if H is None:
        return None
    unit = max(np.median(np.diag(H)), np.median(abs(qp.c))) or abs(qp.c).max() or 1.0
    kinds = np.where(qp.lower == qp.upper, _EQUALITY, 0).astype(np.intc)
    options = _TOLERANCES | {"primal_start": start, "iter_limit": limit + 2}
    data = H / unit, qp.c / unit, qp.A, qp.upper, qp.lower, kinds
    w, _, flag, found = daqp.solve(*data, **options)
    steps = max(found["iterations"] - 1, 0)
    if flag <= 0 or steps > limit:
        return None

    qp = qp._replace(Q=H - constant)
    held = (found["lam"] != 0) | (qp.lower == qp.upper)
    y = unit * found["lam"][n:]
    for done in range(_POLISHES):
        w, y = _polished(qp, w, y, held)
        if done and _is_certified(qp, w, y, eps):
            return w, y, steps
    return None


def _semidefinite(Q: np.ndarray, doubt: np.ndarray) -> np.ndarray | None:
    """Q without its negative eigenvalues, if a `doubt` in its diagonal explains them."""
    try:
        np.linalg.cholesky(Q)
    except np.linalg.LinAlgError:
        root = np.sqrt(doubt + doubt.min() + len(Q) * _EPS * abs(Q).max() + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(Q / np.outer(root, root))
        vectors *= root[:, None]
        return None if values[0] < -1 else Q - (vectors * np.minimum(values, 0)) @ vectors.T
    return Q


def _polished(
    qp: QP, w: np.ndarray, y: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The optimum with these bounds `held`, and with any other that a weight has reached."""
    n = len(w)
    x = np.r_[w, qp.A @ w]
    bound = np.where(x - qp.lower < qp.upper - x, qp.lower, qp.upper)
    free = ~held[:n] & (abs(w - bound[:n]) > _TOLERANCE * abs(w).max())
    active = held[n:]
    w = np.where(free, w, bound[:n])

    Q = qp.Q[np.ix_(free, free)]
    A = qp.A[np.ix_(active, free)]
    K = np.block([[Q, A.T], [A, np.zeros((len(A), len(A)))]])
    precise = w.astype(np.longdouble)  # Where that is wider, the answer is right to its last digit.
    g = qp.Q[free] @ precise + qp.c[free] + y.astype(np.longdouble) @ qp.A[:, free]
    residual = np.r_[g, qp.A[active] @ precise - bound[n:][active]].astype(float)
    # Scaled so, the directions that least squares takes for flat are flat to rounding.
    curvature = np.diag(Q) + _EPS**0.5 * qp.sizes.max(1)[free] + np.diag(qp.sizes)[free]
    D = np.where(curvature > 0, curvature, curvature.max(initial=0) or 1) ** -0.5
    lengths = np.linalg.norm(A * D, axis=1)
    D = np.r_[D, 1 / np.where(lengths > 0, lengths, 1)]
    step = D * np.linalg.lstsq(D[:, None] * K * D, -D * residual, rcond=None)[0]

    w[free] += step[: len(Q)]
    y = y.copy()
    y[active] += step[len(Q) :]
    # A multiplier must have the sign of the bound that its row rests on.
    signed = (np.where(y > 0, qp.upper[n:], qp.lower[n:]) == bound[n:]) & active
    return np.clip(w, qp.lower[:n], qp.upper[:n]), np.where(signed, y, 0)


def _is_certified(qp: QP, w: np.ndarray, y: np.ndarray, eps: float) -> bool:
    n = len(w)
    values = qp.A @ w
    misses = abs(values - np.clip(values, qp.lower[n:], qp.upper[n:]))
    met = np.all(misses <= _ROW_ULPS * _EPS * (abs(qp.A) @ (abs(w) + np.mean(abs(w)))))
    in_float64 = _EPS * (qp.sizes @ abs(w) + abs(y) @ abs(qp.A))
    in_answer = eps * (abs(qp.Q @ w) + abs(qp.c))
    allowed = (_GAP_ULPS[0] * in_float64 + _GAP_ULPS[1] * in_answer) @ abs(w)
    return bool(met and gap(qp, w, y) <= allowed)


def gap(qp: QP, w: np.ndarray, y: np.ndarray) -> float:
    n = len(w)
    g = qp.Q @ w + qp.c + y @ qp.A
    radius = abs(w) + (np.mean(abs(w)) if qp.summed else 1)
    lower = np.where(qp.lower[:n] > -np.inf, qp.lower[:n], w - radius)
    if qp.summed:  # The cheapest weights are filled to their caps, and the last one sets the price.
        mass = qp.lower[n] - lower.sum()
        upper = np.minimum(qp.upper[:n], lower + mass)
        order = np.argsort(g)
        last = np.searchsorted(np.cumsum((upper - lower)[order]), mass)
        g -= g[order[min(last, n - 1)]]
    else:
        upper = np.where(qp.upper[:n] < np.inf, qp.upper[:n], w + radius)
    slack = np.where(y != 0, qp.A @ w - np.where(y > 0, qp.upper[n:], qp.lower[n:]), 0)
    return abs(g @ (w - np.where(g < 0, upper, lower))) + abs(y[qp.summed :] @ slack[qp.summed :])
