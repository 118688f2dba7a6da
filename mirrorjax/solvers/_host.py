"""A dense QP whose data are on the host is solved there, in float64, with nothing to compile.

Whatever `_host_qp` cannot certify goes to the compiled solver, which also finds the reason.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.inputs import ARRAYS
from mirrorjax._plumbing.sharding import explicit_mesh
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import Box, Simplex, fields
from mirrorjax.solvers import _host_qp
from mirrorjax.solvers._request import MAX_STEPS, Request
from mirrorjax.solvers._sizes import LARGE
from mirrorjax.solvers._solution import Solution, Status
from mirrorjax.solvers._solve import Callback, solve


def solve_quadratic(request: Request, callback: Callback) -> Solution:
    """As `solve`."""
    Q = request.function
    (domain,) = request.domains
    dtype = request.layout.dtypes[0]
    if not isinstance(Q, ARRAYS) or not _on_the_host((Q, request.c, domain)):
        return solve(request, callback)

    linear = not any(isinstance(block.fun, Traced) for block in request.blocks)
    rows = sum(math.prod(block.shape) for block in request.blocks)
    small = max(request.layout.size, rows) <= LARGE
    if linear and small and request.link is None and _on_the_host(request):
        with np.errstate(all="ignore"):  # Bad data fail the verdict.
            solution = _solved(jax.device_get(request))
        if solution is not None:
            if callback is not None:
                callback(int(solution.steps), float(solution.value), float(solution.gap))
            return jax.device_put(solution)

    if Q.dtype.kind != "f" or Q.dtype.itemsize <= dtype.itemsize or isinstance(domain, Box):
        return solve(request, callback)
    # The data are about to be rounded. What is constant on the simplex must not take their digits.
    Q, c, constant = _shifted(request)
    told = callback and (lambda steps, value, gap: callback(steps, value + constant, gap))
    solution = solve(dataclasses.replace(request, function=Q, c=c), told)
    return solution._replace(value=solution.value + dtype.type(constant))


def _on_the_host(tree: Any) -> bool:
    """Whether it can be read at no cost, and its owner has asked for no device."""
    if is_traced(tree) or explicit_mesh(tree) is not None:
        return False
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(not x.committed and next(iter(x.devices())).platform == "cpu" for x in arrays)


def _domain(request: Request) -> list[np.ndarray]:
    """The lower and upper bounds, and a simplex's total."""
    return fields(request.domains[0] or Simplex(), (request.layout.size,), (0,), np, float)


def _shifted(request: Request) -> tuple[np.ndarray, np.ndarray, float]:
    """Q, c and a constant, with a vertex p as the origin: Qᵢⱼ becomes (eᵢ − eₚ)ᵀQ(eⱼ − eₚ)."""
    half = np.asarray(request.function, float) / 2
    Q = half + half.T
    c = np.zeros(len(Q)) if request.c is None else np.asarray(request.c, float)
    _, _, *totals = _domain(request)
    if not totals:
        return Q, c, 0.0
    total = totals[0].item()
    p = np.argmin(abs(np.diag(Q)))  # It takes the fewest digits from the others.
    edges = Q[p] - Q[p, p]
    constant = total * (total * Q[p, p] / 2 + c[p])
    return Q - Q[p] - edges[:, None], c - c[p] + total * edges, constant


def _solved(request: Request) -> Solution | None:
    """The solution in NumPy arrays, if it is certified."""
    n = request.layout.size
    dtype = request.layout.dtypes[0]
    eps = float(jnp.finfo(dtype).eps)
    if request.tol is not None and request.tol < jnp.finfo(request.layout.dtype).eps:
        return None

    lower, upper, *totals = _domain(request)
    matrices = [np.ones((len(totals), n))]
    lowers = [lower, *totals]
    uppers = [upper, *totals]
    for block in request.blocks:
        A = block.fun.on_host().toarray() if isinstance(block.fun, Sparse) else block.fun
        matrices.append(np.reshape(A, (-1, n)))
        lowers.append(np.broadcast_to(block.lower, len(matrices[-1])))
        uppers.append(np.broadcast_to(block.upper, len(matrices[-1])))
    Q, c, constant = _shifted(request)
    A, lower, upper = (np.concatenate(x, dtype=float) for x in (matrices, lowers, uppers))
    qp = _host_qp.QP(Q, c, A, lower, upper, bool(totals), abs(np.asarray(request.function, float)))

    start = None if request.w0 is None else np.array(request.w0[0], float)
    limit = MAX_STEPS if request.max_steps is None else int(request.max_steps)
    if (found := _host_qp.solve(qp, start, limit, eps)) is None:
        return None
    w, y, steps = found
    weights = w.astype(dtype)
    value = np.asarray(w @ (Q @ w / 2 + c) + constant, dtype)
    gap = np.asarray(_host_qp.gap(qp, weights.astype(float), y), dtype)
    if not np.isfinite(value):
        return None
    prices = np.split((0 - y).astype(dtype), np.cumsum(list(map(len, matrices))))[1:-1]
    multipliers = [x.reshape(block.shape) for x, block in zip(prices, request.blocks, strict=True)]
    status = np.int32(Status.CONVERGED)
    return Solution(
        [weights], value, gap, np.int32(steps), status, np.True_, multipliers=multipliers
    )
