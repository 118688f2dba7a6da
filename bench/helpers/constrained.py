"""Seeded random convex problems with constraints, feasible or not, and their audit by Clarabel.

Rows are drawn around a point of the domain whose weights are exact in float32. So it is known
whether they can be met, even where they leave no interior.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import mirrorjax as mj
from bench.helpers import families

ROWS = 8  # Fewer are padded with rows that have no bounds, so that one program serves all.
ACCURACY = {"float32": 1e-4, "float64": 1e-7}  # The second is as far as Clarabel can be trusted.


def _groups(rng, n, count):
    return np.eye(count)[np.append(np.arange(count), rng.integers(count, size=n - count))].T


def _sectors(rng, point, dtype):
    G, mean = _groups(rng, len(point), 5), dtype(rng.normal(0.1, 0.1, len(point)))
    below, above = rng.uniform(0, 0.1, (2, 5))
    lower, upper = np.append(G @ point - below, mean @ point), np.append(G @ point + above, np.inf)
    upper[-1] = rng.choice([np.inf, lower[-1]])
    return np.vstack([G, mean]), lower, upper


def _raw_units(rng, point, dtype):
    units, offsets = 10 ** rng.uniform(-4, 6, (4, 1)), rng.integers(4, size=(4, 1))
    A = dtype(units * (rng.normal(size=(4, len(point))) + offsets))
    return A, A @ point, A @ point


def _inequalities(rng, point, dtype):
    A = dtype(rng.normal(size=(ROWS, len(point))))
    return A, np.full(ROWS, -np.inf), A @ point + rng.choice([1e-3, 0.1], ROWS)


def _redundant(rng, point, dtype):
    """Groups that add up to the total, a row twice, and the sum itself."""
    G, a = _groups(rng, len(point), 4), dtype(rng.normal(size=len(point)))
    A = np.vstack([G, a, -2 * a, np.ones_like(a)])
    return A, A @ point, A @ point


def _empty_group(rng, point, dtype):
    A = np.vstack([point == 0, _groups(rng, len(point), 3)])
    return A, np.append(rng.choice([0, -np.inf]), A[1:] @ point - 0.05), A @ point + [0, 1, 1, 1]


def _top(rng, point, dtype):
    """The largest return that the simplex attains."""
    mean = dtype(rng.normal(0.1, 0.1, (1, len(point))))
    return mean, mean.max(1), rng.choice([np.inf, mean.max()], 1)


def _conflict(rng, point, dtype):
    """Three upper bounds, and a lower bound on a positive combination of their rows."""
    A, lower, upper = _inequalities(rng, point, dtype)
    A, y = np.round(A * 256) / 256, rng.integers(1, 4, 3)  # So that the combination is exact.
    upper = A @ point + 0.1
    A[3], upper[3] = y @ A[:3], np.inf
    lower[3] = y @ upper[:3] + 10 ** rng.uniform(-3, 0)
    return A, lower, upper


def _contradiction(rng, point, dtype):
    A, lower, _ = _redundant(rng, point, dtype)
    lower[rng.integers(len(A))] += 10 ** rng.uniform(-3, 0)
    return A, lower, lower


def _out_of_reach(rng, point, dtype):
    mean, lower, _ = _top(rng, point, dtype)
    return mean, lower + 10 ** rng.uniform(-4, 0), [np.inf]


FEASIBLE = {
    "sectors": _sectors,
    "raw units": _raw_units,
    "inequalities": _inequalities,
    "redundant": _redundant,
    "empty group": _empty_group,
    "top return": _top,
    "ellipsoid": _sectors,
}
INFEASIBLE = {
    "conflict": _conflict,
    "contradiction": _contradiction,
    "out of reach": _out_of_reach,
    "far ellipsoid": _sectors,
}
NAMES = (*FEASIBLE, *INFEASIBLE)
UNBOUNDED = ("short", "box")  # Kinds of domain.
LONG_ONLY = ("empty group", "top return", "out of reach")  # These rely on weights of at least 0.

# Each loss of (w, A, b, c), in JAX and in CVXPY; and the family that draws its data.
LOSSES = {
    "least squares": (
        lambda w, A, b, c: jnp.sum((A @ w - b) ** 2),
        lambda w, A, b, c: cp.sum_squares(A @ w - b),
    ),
    "linear": (lambda w, A, b, c: w @ c, lambda w, A, b, c: w @ c),
    "entropy": (
        lambda w, A, b, c: w @ c + b[0] * jnp.sum(xlogy(w, w)),
        lambda w, A, b, c: w @ c - b[0] * cp.sum(cp.entr(w)),
    ),
    "mixture": (lambda w, A, b, c: -b @ jnp.log(A @ w), lambda w, A, b, c: -b @ cp.log(A @ w)),
}
SIGNED = ("least squares", "linear", "quadratic")  # The last goes to `solve_qp`.


def _loss(w, index, factor, *data):
    return factor * jax.lax.switch(index, [pair[0] for pair in LOSSES.values()], w, *data)


def _distance(B, centre, w):
    return jnp.sum((B @ (w - centre)) ** 2)


class Case(NamedTuple):
    name: str
    loss: str
    factor: np.ndarray
    data: tuple
    w0: np.ndarray
    domain: mj.Simplex | mj.Box
    rows: tuple  # A, lower and upper.
    ellipsoid: tuple  # B, a centre, and the bound on ‖B(w − centre)‖².
    compiled: bool  # Whether a quadratic is kept from the host.

    def solve(self):
        B, centre, square = self.ellipsoid
        constraints = [mj.Constraint(*self.rows)]
        if square < np.inf:
            distance = jax.tree_util.Partial(_distance, B, centre)
            constraints.append(mj.Constraint(distance, upper=square))
        if self.loss == "quadratic":
            data = families.placed(self.data, self.compiled)
            return mj.solve_qp(*data, domain=self.domain, constraints=constraints)
        args = np.int32(list(LOSSES).index(self.loss)), self.factor, *self.data
        return mj.minimize(_loss, self.w0, args=args, domain=self.domain, constraints=constraints)


def _domain(rng, point, kind):
    n = len(point)
    if kind == "standard":
        return mj.Simplex(np.zeros(n), np.full(n, np.inf))
    upper = np.where(rng.random(n) < 0.3, np.inf, np.maximum(point, 1 / n) * rng.uniform(1.1, 3, n))
    if kind == "capped":
        return mj.Simplex(np.zeros(n), upper)
    lower = np.where(rng.random(n) < 0.5, -np.inf, 0)
    return mj.Simplex(lower, upper) if kind == "short" else mj.Box(lower, upper)


def _data(rng, n, loss, factor, unbounded):
    A, b, c = families.FAMILIES["least squares" if loss == "quadratic" else loss].draw(rng, n)
    if unbounded:  # Of full rank. Rounding a singular A would put the optimum a million away.
        A = A + 0.01 * A.std(0) * rng.normal(size=A.shape)
    return (factor * A.T @ A, -factor * A.T @ b) if loss == "quadratic" else (A, b, c)


def draw(seed, n, dtype, kind="standard"):
    """`kind` is "standard", "capped", "short" or "box". The last two are unbounded."""
    rng, unbounded = np.random.default_rng(seed), kind in UNBOUNDED
    names = [name for name in NAMES if kind == "standard" or name not in LONG_ONLY]
    name = names[seed % len(names)]
    loss = str(rng.choice(SIGNED if unbounded else [*LOSSES, "quadratic"]))
    point = rng.multinomial(4096, rng.dirichlet(np.ones(n))) + 1
    if name == "empty group":
        point[: n // 3] = 0
    point = np.floor(point / point.sum() * 2**16) / 2**16
    point[-1] += 1 - point.sum()

    A, lower, upper = (FEASIBLE | INFEASIBLE)[name](rng, point, dtype)
    spare = ROWS - len(A)
    rows = (
        np.vstack([A, np.zeros((spare, n))]),
        *(
            np.append(bound, np.full(spare, none))
            for bound, none in ((lower, -np.inf), (upper, np.inf))
        ),
    )
    B, centre, square = rng.normal(size=(n, n)) / n**0.5, point, np.inf
    if name == "ellipsoid":
        square = 10 ** rng.uniform(-3, 0) / n
    elif name == "far ellipsoid":  # A ball that stops short of the first sector's upper limit.
        B, centre = np.eye(n), point + A[0] * 0.2 / A[0].sum()
        square = rng.uniform(0.1, 0.98) * (A[0] @ centre - upper[0]) ** 2 / A[0].sum()

    factor, domain = 10 ** rng.uniform(-6, 6), _domain(rng, point, kind)
    data = _data(rng, n, loss, factor, unbounded)
    w0 = np.full(n, 1 / n) if rng.integers(2) or kind != "standard" else rng.dirichlet(np.ones(n))
    arrays = factor, data, w0, domain, rows, (B, centre, square)
    return Case(
        name, loss, *jax.tree.map(lambda x: np.asarray(x, dtype), arrays), rng.random() < 0.5
    )


def _by_clarabel(case):
    """The optimum: ∞ if nothing is feasible, −∞ if there is no end, and NaN if Clarabel fails."""
    data, domain, (A, lower, upper), (B, centre, square) = jax.tree.map(
        lambda x: x.astype(float), (case.data, case.domain, case.rows, case.ellipsoid)
    )
    w, size = cp.Variable(len(case.w0)), np.maximum(abs(A).max(1), 1e-300)
    A, lower, upper = A / size[:, None], lower / size, upper / size
    equal, identity = lower == upper, np.eye(w.size)
    rows = [A[equal] @ w == lower[equal]] if equal.any() else []
    sides = [(A[~equal], upper[~equal]), (-A[~equal], -lower[~equal])]
    sides += [(identity, domain.upper), (-identity, -domain.lower)]
    rows += [M[b < np.inf] @ w <= b[b < np.inf] for M, b in sides if np.any(b < np.inf)]
    rows += [cp.sum(w) == 1] * isinstance(domain, mj.Simplex)
    rows += [cp.norm(B @ (w - centre)) <= square**0.5] if square < np.inf else []
    if case.loss == "quadratic":
        Q, c = (x / float(case.factor) for x in data)
        loss = cp.quad_form(w, Q, assume_PSD=True) / 2 + c @ w
    else:
        loss = LOSSES[case.loss][1](w, *data)
    problem = cp.Problem(cp.Minimize(loss), rows)
    for tol in (1e-12, 1e-10, 1e-8):
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
        if problem.status in ("optimal", "infeasible", "unbounded"):
            return float(case.factor) * problem.solution.opt_val
    return np.nan


def _misses(case, w):
    """Whether the weights break a bound, or a row by more than rounding."""
    (A, lower, upper), (B, centre, square), domain = case.rows, case.ellipsoid, case.domain
    allowed, values = 64 * np.finfo(case.w0.dtype).eps, A @ w
    slack = allowed * (abs(A) @ (abs(w) + 1 / len(w)))
    good = np.all((w >= domain.lower) & (w <= domain.upper))
    good &= np.all((values >= lower - slack) & (values <= upper + slack))
    good &= isinstance(domain, mj.Box) or abs(w.sum() - 1) <= allowed * abs(w).sum()
    moved = B @ (w - centre)
    size = 2 * abs(moved @ B) @ abs(w) + np.sum((abs(B) @ (abs(w) + 1 / len(w))) ** 2) / len(w)
    return not (good and moved @ moved <= square + allowed * size)


def faults(case, solution):
    """Whether the result is "wrong", "unconverged", or "unchecked" because Clarabel failed."""
    status, w = mj.Status(int(solution.status)), np.asarray(solution.weights, float)
    if status in (mj.Status.STALLED, mj.Status.STEP_LIMIT):
        return {"unconverged"}
    plain = families.Case(case.loss, case.factor, case.data, case.w0, None)
    if case.name == "top return":
        # One vertex is feasible. Clarabel would gain from its tolerance where slopes are infinite.
        optimum = plain.evaluate(np.eye(len(w))[case.rows[0][0].argmax()])[0]
    else:
        optimum = _by_clarabel(case)
    if case.name in INFEASIBLE:
        return set() if status == mj.Status.INFEASIBLE and not np.isfinite(optimum) else {"wrong"}
    if solution.value == -np.inf or optimum == -np.inf:
        return (
            set() if solution.value == optimum else {"unchecked" if np.isnan(optimum) else "wrong"}
        )
    if status != mj.Status.CONVERGED or _misses(case, w):
        return {"wrong"}
    if not optimum < np.inf:
        return {"unchecked"}
    value, g, _ = plain.evaluate(w)
    # An optimum near 0 has no relative accuracy, in either solver.
    eps, start = np.finfo(case.w0.dtype).eps, plain.evaluate(case.w0.astype(float))[0]
    near_zero = 64 * eps * abs(w) @ abs(g) + max(eps, 1e-11) * (abs(start) + float(case.factor))
    allowed = max(ACCURACY[case.w0.dtype.name] * abs(optimum), near_zero)
    if abs(value - optimum) <= allowed:
        return set()
    # A slightly lower value, at weights that meet the constraints, shows that Clarabel fell short.
    beaten = 0 < optimum - value <= ACCURACY["float64"] * (abs(start) + float(case.factor))
    return {"unchecked" if beaten else "wrong"}
