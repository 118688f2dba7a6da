"""Batches of QPs in float32, and their solution by mirrorjax and by qpax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mirrorjax as mj

TOLERANCES = np.float32([1e-3, 1e-4, 1e-5, 1e-6, 1e-7])
ACCURACY = 1e-4  # Of a value, relative to its fall from the uniform point; and of a constraint.
SHARE = 0.99  # Of the instances that must be that accurate.
AUDITED = 200  # Instances, which are solved again on the host in float64.
CAP, FACTORS, ROWS = 0.05, 10, 5


class Batch(NamedTuple):
    Q: Any  # One for all, or one each.
    c: Any
    A: Any = None  # With caps, and the rows Aw ≤ b.
    b: Any = None

    @property
    def axes(self):
        return Batch(0 if self.Q.ndim == 3 else None, 0, None, None)


def _unmixing(rng, count, n):
    """Least squares on one dictionary, whose atoms are mixed sparsely."""
    atoms = rng.uniform(size=(2 * n + 100, n))
    mixes = rng.dirichlet(np.full(n, 3 / n), count)
    signals = mixes @ atoms.T + 0.01 * rng.normal(size=(count, len(atoms)))
    return Batch(atoms.T @ atoms / len(atoms), -signals @ atoms / len(atoms))


def _portfolios(rng, count, n):
    """A factor model's variance, less a mean return."""
    loadings = rng.normal(0.3, 0.3, (count, n, FACTORS))
    Q = loadings @ loadings.mT / FACTORS + rng.uniform(0.1, 0.5, (count, n, 1)) * np.eye(n)
    return Batch(Q, -0.05 * rng.normal(size=(count, n)))


def cases(quick):
    """Each batch, with the target for qpax's time in ours."""
    rng = np.random.default_rng(0)
    if quick:
        found = {"one Q": (_unmixing(rng, 8, 4), "")}
    else:
        plain = _portfolios(rng, 4096, 100)
        sectors = np.eye(ROWS)[np.arange(100) % ROWS].T
        found = {
            "tiny, one Q": (_unmixing(rng, 100_000, 12), "≥ 10"),
            "one Q": (_unmixing(rng, 4096, 200), "≥ 10"),
            "a Q each": (plain, "≥ 10"),
            "a Q each, caps and rows": (plain._replace(A=sectors, b=np.full(ROWS, 0.22)), "≥ 3"),
        }
    in_float32 = functools.partial(jax.tree.map, lambda x: jnp.asarray(x, jnp.float32))
    return {name: (in_float32(batch), target) for name, (batch, target) in found.items()}


def _ours(one, tol=None):
    if one.A is None:
        return mj.solve_qp(one.Q, one.c, tol=tol).weights
    rows = mj.Constraint(one.A, upper=one.b)
    return mj.solve_qp(
        one.Q, one.c, tol=tol, domain=mj.Simplex(upper=CAP), constraints=rows
    ).weights


@jax.jit
def by_mirrorjax(batch, tol):
    return jax.vmap(_ours, (batch.axes, None))(batch, tol)


@jax.jit
def by_qpax(batch, tol):
    import qpax

    def solve(one):
        n = len(one.c)
        G, h = -jnp.eye(n), jnp.zeros(n)
        if one.A is not None:
            G, h = jnp.vstack([G, -G, one.A]), jnp.concatenate([h, h + CAP, one.b])
        return qpax.solve_qp(one.Q, one.c, jnp.ones((1, n)), jnp.ones(1), G, h, solver_tol=tol)[0]

    with jax.default_matmul_precision("highest"):
        return jax.vmap(solve, (batch.axes,))(batch)


def _audited(batch):
    batch = jax.tree.map(lambda x: np.asarray(x, float), batch)
    for i in range(min(len(batch.c), AUDITED)):
        yield batch._replace(Q=batch.Q[i] if batch.Q.ndim == 3 else batch.Q, c=batch.c[i])


def _value(one, w):
    return w @ (one.Q @ w / 2 + one.c)


def optimum(batch):
    return [_value(one, np.asarray(_ours(one), float)) for one in _audited(batch)]


def _is_right(one, w, least):
    misses = [-w.min(), abs(w.sum() - 1)]
    if one.A is not None:
        misses += [w.max() - CAP, np.max(one.A @ w - one.b)]
    fall = _value(one, np.full(len(w), 1 / len(w))) - least
    return np.max(misses) <= ACCURACY and _value(one, w) - least <= ACCURACY * abs(fall)


def loosest(solve, batch, optima):
    """The loosest call that is accurate, or else the most accurate, and its share."""
    tried = []
    for tol in TOLERANCES:
        weights = np.asarray(solve(batch, tol)[:AUDITED], float)
        right = np.mean(list(map(_is_right, _audited(batch), weights, optima)))
        tried.append((functools.partial(solve, batch, tol), right))
        if right >= SHARE:
            break
    return max(tried, key=lambda pair: pair[1])
