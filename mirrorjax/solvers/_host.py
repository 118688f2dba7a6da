"""A dense QP whose data are on the host is solved there, in float64, with nothing to compile.

    shift      take from Q what is constant on the simplex, so that none of its digits are lost
    solve      by DAQP, a dual active-set method (Arnström, Bemporad and Axehill, 2022)
    polish     put weights exactly on their bounds, and take Newton's step along that face
    judge      by the gap of `_points.examine`

Whatever is not certified so goes to the compiled solver, which also finds the reason.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.inputs import ARRAYS
from mirrorjax._plumbing.sharding import explicit_mesh
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax.geometry.internal import Simplex, fields
from mirrorjax.solvers._request import MAX_STEPS, Request
from mirrorjax.solvers._sizes import LARGE
from mirrorjax.solvers._solution import Solution, Status
from mirrorjax.solvers._solve import Callback, solve

_EPS = float(np.finfo(float).eps)
_ULPS = 64  # Of its terms, by which a certified gap or row may miss.
_TOLERANCE = 1e-12  # DAQP's, for a problem whose terms are of the size of 1.
_EQUALITY = 5  # DAQP's code for one.


class _QP(NamedTuple):
    """Minimize ½ wᵀQw + cᵀw + constant, with `lower` and `upper` for w and then for Aw.

    On a simplex, the first row of A is its sum.
    """

    Q: np.ndarray
    c: np.ndarray
    constant: float
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def solve_from_host(request: Request, callback: Callback) -> Solution:
    """As `solve`, for any quadratic."""
    if not isinstance(request.function, ARRAYS) or not _on_the_host((request.function, request.c)):
        return solve(request, callback)
    dtype = request.layout.dtypes[0]
    (domain,) = request.domains
    linear = not any(isinstance(block.fun, Traced) for block in request.blocks)
    suitable = linear and request.link is None and request.layout.size <= LARGE
    if suitable and _on_the_host(request):
        with np.errstate(all="ignore"):  # Bad data fail the verdict.
            solution = _solved(jax.device_get(request))
        if solution is not None and callback is not None:
            callback(int(solution.steps), float(solution.value), float(solution.gap))
        if solution is not None:
            return jax.device_put(solution)

    narrowing = request.function.dtype.itemsize > dtype.itemsize
    if not narrowing or not isinstance(domain, Simplex | None) or not _on_the_host(domain):
        return solve(request, callback)
    Q, c, constant = _shifted(request)
    told = callback and (lambda steps, value, gap: callback(steps, value + constant, gap))
    solution = solve(dataclasses.replace(request, function=Q, c=c), told)
    return solution._replace(value=solution.value + dtype.type(constant))


def _on_the_host(tree: Any) -> bool:
    """Whether it can be read at no cost, and its owner has asked for no device."""
    if is_traced(tree) or explicit_mesh(tree) is not None:
        return False
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(not x.committed and x.device.platform == "cpu" for x in arrays)


def _shifted(request: Request) -> tuple[np.ndarray, np.ndarray, float]:
    """Q, c and a constant, with the vertex p as the origin: Qᵢⱼ becomes (eᵢ − eₚ)ᵀQ(eⱼ − eₚ)."""
    Q = np.asarray(request.function, float)
    Q = Q / 2 + Q.T / 2
    c = np.zeros(len(Q)) if request.c is None else np.asarray(request.c, float)
    _, _, *totals = fields(request.domains[0] or Simplex(), c.shape, (0,), np, float)
    if not totals:
        return Q, c, 0.0
    total = totals[0].item()
    p = np.argmin(abs(np.diag(Q)))  # It blurs the other entries least.
    edges = Q[p] - Q[p, p]
    constant = total * (total * Q[p, p] / 2 + c[p])
    return Q - Q[p] - edges[:, None], c - c[p] + total * edges, constant


def _posed(request: Request) -> _QP:
    n = request.layout.size
    lower, upper, *totals = fields(request.domains[0] or Simplex(), (n,), (0,), np, float)
    matrices = [np.ones((len(totals), n))]
    lowers, uppers = [lower, *totals], [upper, *totals]
    for block in request.blocks:
        A = block.fun.toarray() if isinstance(block.fun, Sparse) else block.fun
        matrices.append(np.asarray(A, float).reshape(-1, n))
        lowers.append(np.broadcast_to(np.asarray(block.lower, float), math.prod(block.shape)))
        uppers.append(np.broadcast_to(np.asarray(block.upper, float), math.prod(block.shape)))
    return _QP(*_shifted(request), *map(np.concatenate, (matrices, lowers, uppers)))


def _solved(request: Request) -> Solution | None:
    """The solution in NumPy arrays, if it is certified."""
    qp = _posed(request)
    dtype = request.layout.dtypes[0]
    eps = float(jnp.finfo(request.layout.dtype).eps)
    summed = isinstance(request.domains[0], Simplex | None)
    limit = MAX_STEPS if request.max_steps is None else int(request.max_steps)
    too_tight = request.tol is not None and request.tol < eps
    if too_tight or not all(np.isfinite(x).all() for x in (qp.Q, qp.c, qp.A)):
        return None
    # Forming Q can cost it a quarter of its digits.
    raw = abs(np.asarray(request.function, float))
    H = _definite(qp, summed, float(jnp.finfo(dtype).eps) ** 0.75 * np.diag(raw))
    found = None if H is None else _by_daqp(qp._replace(Q=H), request.w0, limit)
    if found is None:
        return None
    w, y, steps = found
    w, y = _polished(qp, w, y)

    terms = _EPS * (raw @ abs(w)) + eps * (abs(qp.Q @ w) + abs(qp.c)) + _EPS * (abs(y) @ abs(qp.A))
    row_terms = abs(qp.A) @ (abs(w) + np.mean(abs(w)))
    values = qp.A @ w
    misses = abs(values - np.clip(values, qp.lower[len(w) :], qp.upper[len(w) :]))
    certified = _gap(qp, summed, w, y) <= _ULPS * terms @ (abs(w) + _EPS)
    if not (certified and np.all(misses <= _ULPS * _EPS * row_terms)):
        return None

    weights = w.astype(dtype)
    value = np.asarray(w @ (qp.Q @ w / 2 + qp.c) + qp.constant, dtype)
    gap = np.asarray(_gap(qp, summed, weights.astype(float), y), dtype)
    prices = np.split(
        (0 - y[summed:]).astype(dtype), np.cumsum([math.prod(b.shape) for b in request.blocks])
    )
    multipliers = [x.reshape(block.shape) for x, block in zip(prices, request.blocks, strict=False)]
    status = np.int32(Status.CONVERGED)
    solution = Solution(
        [weights], value, gap, np.int32(steps), status, np.True_, multipliers=multipliers
    )
    return solution if np.isfinite(value) else None


def _definite(qp: _QP, summed: bool, doubt: np.ndarray) -> np.ndarray | None:
    """A positive semi-definite matrix that is Q on the domain, but for a `doubt` in its diagonal.

    None if there is none.
    """
    n = len(qp.c)
    H = qp.Q + summed * np.median(abs(np.diag(qp.Q))) / n  # This changes nothing on a simplex.
    try:
        np.linalg.cholesky(H)
    except np.linalg.LinAlgError:
        root = np.sqrt(doubt + doubt.min() + n * _EPS * abs(H).max() + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(H / np.outer(root, root))
        vectors *= root[:, None]
        return None if values[0] < -1 else (vectors * np.maximum(values, 0)) @ vectors.T
    return H


def _by_daqp(qp: _QP, w0: Any, limit: int) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The weights, the multipliers of the bounds and the rows, and the steps."""
    n = len(qp.c)
    unit = max(np.median(np.diag(qp.Q)), np.median(abs(qp.c))) or abs(qp.c).max() or 1.0
    sense = np.where(qp.lower == qp.upper, _EQUALITY, 0).astype(np.intc)
    start = None if w0 is None else np.array(w0[0], float)
    w, _, flag, info = daqp.solve(
        qp.Q / unit,
        qp.c / unit,
        qp.A,
        qp.upper,
        qp.lower,
        sense,
        primal_start=start,
        primal_tol=_TOLERANCE,
        iter_limit=limit + 2,
    )
    steps = max(info["iterations"] - 1, 0)
    return (w, unit * info["lam"], steps) if flag > 0 and steps <= limit else None


def _polished(qp: _QP, w: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The optimum on the face that the multipliers mark, and those of its rows."""
    n = len(w)
    x = np.r_[w, qp.A @ w]
    bound = np.where(x - qp.lower < qp.upper - x, qp.lower, qp.upper)
    held = (multipliers != 0) | (qp.lower == qp.upper)
    held[:n] |= abs(w - bound[:n]) <= _TOLERANCE * abs(w).max()
    free, active = ~held[:n], held[n:]
    w = np.where(free, w, bound[:n])
    y = multipliers[n:]

    A = qp.A[active][:, free]
    K = np.block([[qp.Q[np.ix_(free, free)], A.T], [A, np.zeros((len(A), len(A)))]])
    residual = np.r_[(qp.Q @ w + qp.c + y @ qp.A)[free], (qp.A @ w - bound[n:])[active]]
    curvature = abs(np.diag(qp.Q))
    D = 1 / np.sqrt(np.where(curvature > 0, curvature, curvature.max() or 1))[free]
    D = np.r_[
        D,
        1
        / np.maximum(
            np.linalg.norm(A * D, axis=1), _EPS * np.linalg.norm(qp.A[active], axis=1) + 1e-300
        ),
    ]
    step = D * np.linalg.lstsq(D[:, None] * K * D, -D * residual, rcond=None)[0]
    w[free] += step[: free.sum()]
    y[active] += step[free.sum() :]
    y = np.where(np.isfinite(np.where(y > 0, qp.upper[n:], qp.lower[n:])), y, 0)
    return np.clip(w, qp.lower[:n], qp.upper[:n]), y


def _gap(qp: _QP, summed: bool, w: np.ndarray, y: np.ndarray) -> float:
    n = len(w)
    radius = abs(w) + (np.mean(abs(w)) if summed else 1)
    lower = np.where(qp.lower[:n] > -np.inf, qp.lower[:n], w - radius)
    upper = np.where(summed | (qp.upper[:n] < np.inf), qp.upper[:n], w + radius)
    g = qp.Q @ w + qp.c + y @ qp.A
    if summed:  # The cheapest weights are filled to their caps, and the last one sets the price.
        mass = qp.lower[n] - lower.sum()
        upper = np.minimum(upper, lower + mass)
        order = np.argsort(g)
        g -= g[order[min(np.searchsorted(np.cumsum((upper - lower)[order]), mass), n - 1)]]
    slack = np.where(y != 0, qp.A @ w - np.where(y > 0, qp.upper[n:], qp.lower[n:]), 0)
    return abs(g @ (w - np.where(g < 0, upper, lower))) + abs(y[summed:] @ slack[summed:])
