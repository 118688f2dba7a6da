"""Judges a solution of one of the `families` against a float64 optimum found without mirrorjax."""

import clarabel
import jax
import numpy as np
import scipy.sparse

import mirrorjax as mj
from bench.helpers.families import frank_wolfe_gap

ACCURACY = {"float32": 1e-4, "float64": 1e-9}  # Of a converged value, relative to the optimum.
# The families whose minimizer is unique, and so has a derivative.
UNIQUE = ("entropy", "multinomial", "Poisson", "stiff penalty", "least squares", "quadratic")


def _bounds(case):
    domain, n = case.domain or mj.Simplex(upper=np.inf), len(case.w0)
    lower, upper = (np.broadcast_to(x, n).astype(float) for x in (domain.lower, domain.upper))
    return lower, upper, float(domain.total)


def _solve(M, b):
    try:
        return np.linalg.solve(M, b)
    except np.linalg.LinAlgError:  # Repeated rows can cancel even a ridge.
        return np.linalg.lstsq(M, b)[0]


def _by_barrier(case):
    """The logarithmic barrier method (Boyd and Vandenberghe, Convex Optimization, 11.3)."""
    lower, upper, total = _bounds(case)
    free, mass = lower < upper, total - lower.sum()
    width = np.minimum(upper - lower, mass)
    inner, start = lower + width * mass / width.sum(), case.w0.astype(float)
    start[free] += (total - start.sum()) / free.sum()
    w = start + (inner - start) * min(0.5 / abs(inner).max(), 0.5)
    w[free] += (total - w.sum()) / free.sum()  # Loose bounds leave their rounding error in `inner`.

    def slacks(w):
        return np.stack([w - lower, upper - w])[:, free]

    def rise(d, mu):
        """The change in the barrier function."""
        relative = np.stack([d, -d])[:, free] / slacks(w)
        if not (relative.min() > -1 and slacks(w + d).min() > 0):
            return np.inf
        return case.evaluate(w + d)[0] - value - mu * np.log1p(relative).sum()

    value, g, _ = case.evaluate(w)
    mu = first = np.ptp(g) + 1e-300
    while mu * len(w) > max(1e-13 * abs(value), 1e-32 * first):
        for _ in range(40):
            (value, g, H), (below, above) = case.evaluate(w), slacks(w)
            r = g[free] - mu / below + mu / above
            M = H[np.ix_(free, free)] + np.diag(mu / below**2 + mu / above**2)
            # The weight with the least curvature takes up the others' changes.
            p = np.argmin(abs(np.diag(M)))
            edges = np.delete(np.eye(len(r)) - np.eye(len(r))[p], p, 0)
            M, r, d = edges @ M @ edges.T, edges @ r, np.zeros_like(w)
            D = (abs(np.diag(M)) + 1e-300) ** -0.5
            y = D * _solve(D[:, None] * M * D + 1e-15 * np.eye(len(r)), -D * r)
            d[free], decrement = y @ edges, -r @ y
            lengths = (t for t in 0.5 ** np.arange(30) if rise(t * d, mu) < -0.01 * t * decrement)
            if decrement < 0.01 * mu or not (length := next(lengths, 0)):
                break
            w = w + length * d
        mu /= 30
    return w


def _by_clarabel(case):
    """A quadratic with trading costs, in the weights and in what is traded."""
    (A, b, held), (lower, upper, total) = (x.astype(float) for x in case.data), _bounds(case)
    n, eye, capped = len(held), np.eye(len(held)), np.isfinite(upper)
    rows = [[np.ones((1, n)), np.zeros((1, n))], [eye, -eye], [-eye, -eye], [-eye, 0 * eye]]
    rows = scipy.sparse.csc_matrix(np.block([*rows, [eye[capped], 0 * eye[capped]]]))
    limits = np.concatenate([[total], held, -held, -lower, upper[capped]])
    P = scipy.sparse.block_diag([np.triu(2 * A.T @ A), 0 * eye], "csc")
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(limits) - 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    costs = np.repeat([0, b[0]], n)
    return np.array(clarabel.DefaultSolver(P, costs, rows, limits, cones, settings).solve().x[:n])


def minimizer(case):
    return (_by_clarabel if case.name == "kink" else _by_barrier)(case)


def noise(case, w):
    """How far off NumPy is when it computes the value in the case's dtype, near these weights."""
    dtype, rng, value = case.w0.dtype, np.random.default_rng(0), case.evaluate(w)[0]
    eps = float(np.finfo(dtype).eps)
    # The sum is only right to rounding too, and nudges of single weights would average out in it.
    nudged = w * (1 + eps * (rng.normal(size=(8, len(w))) + rng.normal(size=(8, 1))))
    errors = [abs(case.evaluate(x, dtype)[0] - value) for x in nudged]
    return max(*errors, eps / 2 * abs(value))  # All eight can round to the same number.


def faults(case, solution):
    """Which of "wrong", "uphill" and "unconverged" the result is.

    An optimum is near 0 if it is within 32 times the noise in computing it, or if rounding the
    weights moves it, to first order, by more than the accuracy. There that much is allowed instead.
    """
    w, (lower, upper, total) = np.asarray(solution.weights, float), _bounds(case)
    dtype, start = case.w0.dtype, case.w0.astype(float)
    eps = float(np.finfo(dtype).eps)
    inside = np.all((w >= lower) & (w <= upper))
    inside &= abs(w.sum() - total) <= 64 * eps * (abs(w).sum() + abs(start).sum())
    if not inside or solution.status >= mj.Status.NON_FINITE:
        return {"wrong"}
    (value, g, _), blur = case.evaluate(w), 32 * noise(case, w)
    allowed = ACCURACY[dtype.name] * abs(value)
    wrong = not abs(float(solution.value) - value) <= max(allowed, blur)
    # NumPy's own gap, where it is small enough, is a proof and spares the search.
    if solution.converged and not frank_wolfe_gap(w, g, mj.Simplex(lower, upper, total)) <= allowed:
        best = minimizer(case)
        least, g, _ = case.evaluate(best)
        near_zero = max(blur * (abs(least) <= blur), 8 * eps * abs(best) @ abs(g))
        wrong |= not value - least <= max(allowed, near_zero)
    uphill = value - case.evaluate(start)[0] > blur + 32 * noise(case, start)
    found = {"wrong": wrong, "uphill": uphill, "unconverged": not solution.converged}
    return {name for name, holds in found.items() if holds}


def slope_error(case, rng):
    """The error in the weights' derivative along a random change of the data, over its size.

    The right one comes from the optimality conditions on the solution's face, in NumPy, with
    finite differences of the gradient. None if there is no such derivative, as the solution is
    not converged or not unique.
    """
    # Each entry changes in proportion to itself. A quadratic's matrix must stay symmetric.
    changes = [(x * rng.normal(size=x.shape)).astype(x.dtype) for x in case.data]
    changes = tuple((x + x.T) / 2 if case.name == "quadratic" else x for x in changes)
    _, slope, solution = jax.jvp(lambda *data: _weights(case, data), case.data, changes, True)
    w, (lower, upper, _) = np.asarray(solution.weights, float), _bounds(case)
    free = np.flatnonzero((w > lower) & (w < upper))
    if not solution.converged or len(free) < 2:
        return None

    def gradient(t):
        data = [
            x.astype(float) + t * dx.astype(float) for x, dx in zip(case.data, changes, strict=True)
        ]
        return case._replace(data=data).evaluate(w)[1][free]

    H = case.evaluate(w)[2][np.ix_(free, free)]
    p = np.argmin(np.diag(H))
    edges = np.delete(np.eye(len(free)) - np.eye(len(free))[p], p, 0)
    D = np.diag(edges @ H @ edges.T) ** -0.5
    edges *= D[:, None]
    if not np.linalg.cond(edges @ H @ edges.T) < np.finfo(case.w0.dtype).eps ** -0.5:
        return None
    h = 1e-3  # The five-point rule errs by h⁴.
    pull = (8 * (gradient(-h) - gradient(h)) - (gradient(-2 * h) - gradient(2 * h))) / (12 * h)
    right = np.zeros_like(w)
    right[free] = np.linalg.solve(edges @ H @ edges.T, edges @ pull) @ edges
    return abs(np.asarray(slope, float) - right).max() / max(abs(right).max(), 1e-3)


def _weights(case, data):
    solution = case._replace(data=data).solve()
    return solution.weights, solution
