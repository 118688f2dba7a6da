"""Seeded random convex problems over many families, scales and domains, each also in NumPy.

Every loss takes the same arrays, so that one compiled solver serves them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp, xlogy
from scipy.spatial.distance import cdist

import mirrorjax as mj

ROWS = 60


class Family(NamedTuple):
    draw: Callable  # (rng, n) ↦ A with ROWS rows, b with an entry per row, c with one per weight.
    loss: Callable  # (w, A, b, c) in JAX.
    audit: Callable  # The same ↦ the value, and the gradient and Hessian by hand, in NumPy.
    signed: bool = False  # Whether it is defined for negative weights.


def _sparse(rng, n):
    return rng.dirichlet(np.full(n, 10 ** rng.uniform(-1.5, 0.5)))


def _regression(rng, n):
    rank = rng.choice([2, n // 2 + 1, ROWS])
    A = rng.normal(size=(ROWS, rank)) @ rng.normal(size=(rank, n)) / rank**0.5 + rng.integers(3)
    A *= 10 ** rng.uniform(0, rng.uniform(0, 2.5), n)
    target = _sparse(rng, n) * (np.linalg.norm(A, axis=0) <= np.median(np.linalg.norm(A, axis=0)))
    noise = rng.choice([0, 0.01, 1]) * rng.normal(size=ROWS)
    return A, A @ target / max(target.sum(), 1e-300) + noise, np.zeros(n)


def _likelihoods(rng, n):
    x = rng.standard_t(4, ROWS) + rng.normal(size=ROWS)
    if rng.integers(2):
        logs = -((x[:, None] - np.linspace(x.min(), x.max(), n)) ** 2) / 2
    else:
        deviations = np.geomspace(1, 2 * abs(x).max(), n)
        logs = -((x[:, None] / deviations) ** 2) / 2 - np.log(deviations)
    return logs - logs.max(1, keepdims=True), rng.dirichlet(np.ones(ROWS)), np.zeros(n)


def _mixture(rng, n):
    logs, b, c = _likelihoods(rng, n)
    return np.exp(logs), b, c


def _counts(rng, n):
    A = rng.gamma(0.5, size=(ROWS, n)) * 10 ** rng.uniform(0, 2) + 1e-3
    return A, rng.poisson(A @ _sparse(rng, n)), np.zeros(n)


def _gaussian(rng, n):
    return rng.normal(size=(ROWS, n)), 10 ** rng.uniform(-2, 0) * np.ones(ROWS), rng.normal(size=n)


def _frequencies(rng, n):
    return *_gaussian(rng, n)[:2], rng.dirichlet(np.full(n, 0.5)) + 1e-6


def _regressors(rng, n):
    A, b, c = _gaussian(rng, n)
    A[:4] = np.vander(np.linspace(-1, 1, n), 4).T if rng.integers(2) else A[:4]
    return A, b, c


def _raw_units(rng, n):
    """Rows such as ages, flags and incomes, each in its own unit and far from 0."""
    units = 10 ** rng.uniform(-1, 4, ROWS) * (np.arange(ROWS) < rng.choice([5, 20, ROWS]))
    A = units[:, None] * (rng.normal(size=(ROWS, n)) + rng.integers(4, size=(ROWS, 1)))
    return A, A @ _sparse(rng, n) + 0.3 * units * rng.normal(size=ROWS), np.zeros(n)


def _moments(rng, n):
    """Five covariates in their own units, less means that some weights attain; and a penalty."""
    Z = 10 ** rng.uniform(-1, 4, (ROWS, 1)) * rng.normal(size=(ROWS, n))
    Z -= (Z @ rng.dirichlet(np.ones(n)))[:, None]
    return Z, np.full(ROWS, 10 ** rng.uniform(-1, 4)), np.zeros(n)


def _trading(rng, n):
    """Returns, a cost for each unit traded, and the weights that are held."""
    A = (rng.normal(size=(ROWS, n)) + rng.normal(size=(ROWS, 1))) * rng.uniform(1, 3, n) / ROWS**0.5
    return A, np.full(ROWS, 10 ** rng.uniform(-2, 0.5)), rng.dirichlet(np.full(n, 5.0))


def _information(w, A):
    return A[:4] * w[None] @ A[:4].T


def _gram(A, weights):
    return A.T * weights @ A


def _squares_audit(w, A, b, _):
    return np.sum((A @ w - b) ** 2), 2 * (A @ w - b) @ A, 2 * A.T @ A


def _mixture_audit(w, L, b, _):
    return -b @ np.log(L @ w), -(b / (L @ w)) @ L, _gram(L, b / (L @ w) ** 2)


def _poisson_audit(w, A, b, _):
    return np.sum(A @ w - b * np.log(A @ w)), (1 - b / (A @ w)) @ A, _gram(A, b / (A @ w) ** 2)


def _entropy_audit(w, _, b, c):
    return w @ c + b[0] * w @ np.log(w), c + b[0] * (1 + np.log(w)), np.diag(b[0] / w)


def _d_optimal_audit(w, A, *_):
    M = _information(w, A)
    K = A[:4].T @ np.linalg.solve(M, A[:4])
    return -np.linalg.slogdet(M)[1], -np.diag(K), K**2


def _a_optimal_audit(w, A, *_):
    inverse = np.linalg.inv(_information(w, A))
    B = inverse @ A[:4]
    return np.trace(inverse), -np.sum(B**2, 0), 2 * (A[:4].T @ B) * (B.T @ B)


def _maximum_audit(w, A, b, _):
    p = scipy.special.softmax(A @ w / b[0])
    return b[0] * scipy.special.logsumexp(A @ w / b[0]), p @ A, _gram(A - p @ A, p / b[0])


def _exponential_audit(w, A, *_):
    terms = np.exp(A[:8] @ w * 6)
    return np.sum(terms), 6 * terms @ A[:8], _gram(A[:8], 36 * terms)


def _penalty_audit(w, Z, b, _):
    misses = Z[:5] @ w
    g, H = 1 + np.log(w) + 2 * b[0] * misses @ Z[:5], np.diag(1 / w) + _gram(Z[:5], 2 * b[0])
    return w @ np.log(w) + b[0] * misses @ misses, g, H


def _trading_audit(w, A, b, c):
    value = np.sum((A @ w) ** 2) + b[0] * abs(w - c).sum()
    return value, 2 * (A @ w) @ A + b[0] * np.sign(w - c), 2 * A.T @ A


def _squares(w, A, b, c):
    return jnp.sum((A @ w - b) ** 2)


FAMILIES = {
    "least squares": Family(_regression, _squares, _squares_audit, signed=True),
    "mixture": Family(_mixture, lambda w, A, b, c: -b @ jnp.log(A @ w), _mixture_audit),
    "mixture in logarithms": Family(
        _likelihoods,
        lambda w, A, b, c: -b @ logsumexp(A + jnp.log(w)[None], axis=1),
        lambda w, A, b, c: _mixture_audit(w, np.exp(A), b, c),
    ),
    "Poisson": Family(
        _counts, lambda w, A, b, c: jnp.sum(A @ w - b * jnp.log(A @ w)), _poisson_audit
    ),
    "multinomial": Family(
        _frequencies,
        lambda w, A, b, c: -c @ jnp.log(w),
        lambda w, A, b, c: (-c @ np.log(w), -c / w, np.diag(c / w**2)),
    ),
    "entropy": Family(
        _gaussian, lambda w, A, b, c: w @ c + b[0] * jnp.sum(xlogy(w, w)), _entropy_audit
    ),
    "D-optimal design": Family(
        _regressors, lambda w, A, b, c: -jnp.linalg.slogdet(_information(w, A))[1], _d_optimal_audit
    ),
    "A-optimal design": Family(
        _regressors,
        lambda w, A, b, c: jnp.trace(jnp.linalg.inv(_information(w, A))),
        _a_optimal_audit,
    ),
    "smooth maximum": Family(
        _gaussian, lambda w, A, b, c: b[0] * logsumexp(A @ w / b[0]), _maximum_audit, signed=True
    ),
    "exponential": Family(
        _gaussian, lambda w, A, b, c: jnp.sum(jnp.exp(A[:8] @ w * 6)), _exponential_audit
    ),
    "linear": Family(
        _gaussian,
        lambda w, A, b, c: w @ c,
        lambda w, A, b, c: (w @ c, c, np.diag(0 * c)),
        signed=True,
    ),
    "raw units": Family(_raw_units, _squares, _squares_audit, signed=True),
    "loose bounds": Family(_regression, _squares, _squares_audit, signed=True),
    "stiff penalty": Family(
        _moments,
        lambda w, Z, b, c: jnp.sum(xlogy(w, w)) + b[0] * jnp.sum((Z[:5] @ w) ** 2),
        _penalty_audit,
    ),
    "kink": Family(
        _trading,
        lambda w, A, b, c: jnp.sum((A @ w) ** 2) + b[0] * jnp.sum(abs(w - c)),
        _trading_audit,
        signed=True,
    ),
}


def _normal_equations(rng, n):
    A, b, _ = _regression(rng, n)
    return A.T @ A, -A.T @ b


def _energy_distance(rng, n):
    """Convex on the simplex only, and singular there, since rows repeat."""
    points = rng.normal(size=(n, 4))[rng.integers(n // 2 + 1, size=n)]
    return -cdist(points, points), cdist(points, rng.normal(0.3, size=(20, 4))).mean(1)


QUADRATICS = {"quadratic": _normal_equations, "repeated rows": _energy_distance}
NAMES = (*FAMILIES, *QUADRATICS)
HARD = ("raw units", "loose bounds", "stiff penalty", "kink")  # These may rightly stall.


def loss(w, family, factor, *data):
    branches = [x.loss for x in FAMILIES.values()]
    return factor * jax.lax.switch(family, branches, w, *data)


def random_domain(rng, n, signed=True):
    """Bounds that differ by weight, with some caps infinite and some weights fixed."""
    total = rng.choice([1, 1, 3, 0]) if signed else 1
    inner = total * rng.dirichlet(np.full(n, 5.0))
    below = rng.uniform(0.2, 2, n) / n * rng.choice([0.3, 1, 3])
    lower = inner - below if signed else np.maximum(inner - below, 0)
    upper = np.where(rng.random(n) < 0.2, np.inf, inner + rng.uniform(0.1, 2, n) / n)
    fixed = (rng.random(n) < 0.1) & (np.arange(n) > 1)
    return mj.Simplex(np.where(fixed, inner, lower), np.where(fixed, inner, upper), float(total))


def frank_wolfe_gap(w, g, domain):
    """By a sort, which fills the cheapest weights to their caps."""
    lower, upper = np.broadcast_arrays(
        domain.lower, np.inf if domain.upper is None else domain.upper, w
    )[:2]
    order, mass = np.argsort(g), domain.total - np.sum(lower, dtype=float)
    widths = np.minimum(upper.astype(float) - lower, mass)[order]
    filled = np.clip(mass - (np.cumsum(widths) - widths), 0, widths)
    price = g[order][np.flatnonzero(filled)[-1]] if filled.any() else 0
    return ((w - lower)[order] - filled) @ (g[order] - price)


def placed(data, compiled):
    """Arrays that are committed to a device go to the compiled solver."""
    return jax.device_put(data, jax.devices()[0]) if compiled else data


class Case(NamedTuple):
    name: str
    factor: float
    data: tuple
    w0: np.ndarray
    domain: mj.Simplex | None
    compiled: bool = False  # Whether a quadratic is kept from the host.

    def solve(self, **options):
        if self.name in QUADRATICS:
            return mj.solve_qp(*placed(self.data, self.compiled), domain=self.domain, **options)
        args = np.int32(list(FAMILIES).index(self.name)), self.factor, *self.data
        return mj.minimize(loss, self.w0, args=args, domain=self.domain, **options)

    def evaluate(self, w, dtype=float):
        """The value, gradient and Hessian, a hair inside a bound of 0 if the loss ends there."""
        w, data = w.astype(dtype), [x.astype(dtype) for x in self.data]
        if self.name in QUADRATICS:
            return w @ (data[0] @ w / 2 + data[1]), data[0] @ w + data[1], data[0]
        if not FAMILIES[self.name].signed:
            w = np.where(w == 0, 64 * np.finfo(self.w0.dtype).tiny ** 0.5, w).astype(dtype)
        with np.errstate(all="ignore"):
            found = FAMILIES[self.name].audit(w, *data)
            return tuple(float(self.factor) * np.asarray(x, float) for x in found)


def _loose_domain(rng, n):
    """All weights, or a few, with a lower bound that stands for none."""
    loose = rng.random(n) < rng.choice([0.1, 1])
    return mj.Simplex(np.where(loose, -(10 ** rng.uniform(2, 6)), 0), np.full(n, np.inf), 1.0)


def draw(seed, n, dtype, bounded, names=NAMES):
    rng, name = np.random.default_rng(seed), names[seed % len(names)]
    data = (QUADRATICS[name] if name in QUADRATICS else FAMILIES[name].draw)(rng, n)
    factor = 10 ** rng.uniform(-6, 6)
    domain, w0 = None, np.full(n, 1 / n) if rng.integers(2) else rng.dirichlet(np.ones(n))
    if name in QUADRATICS:
        data, w0 = [factor * x for x in data], np.full(n, 1 / n)
    if name == "loose bounds":
        domain = jax.tree.map(lambda x: np.asarray(x, dtype), _loose_domain(rng, n))
    elif bounded:
        domain = random_domain(rng, n, name in QUADRATICS or FAMILIES[name].signed)
        domain = jax.tree.map(lambda x: np.asarray(x, dtype), domain)
        w0 = np.asarray(mj.geometry.project(w0.astype(dtype), domain=domain))
    data = tuple(np.asarray(x, dtype) for x in data)
    return Case(name, np.asarray(factor, dtype), data, w0.astype(dtype), domain, seed % 2 == 1)
