"""Seeded random convex problems over many families, scales and domains, and their audit in NumPy.

Every loss takes the same arrays, so that one compiled solver serves them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp, xlogy

import mirrorjax as mj

ROWS = 60


class Family(NamedTuple):
    draw: Callable  # (rng, n) ↦ A with ROWS rows, b with an entry per row, c with one per weight.
    loss: Callable  # (w, A, b, c) in JAX.
    audit: Callable  # The same ↦ the value and the hand-derived gradient, in NumPy.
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


def _information(w, A):
    return A[:4] * w[None] @ A[:4].T


def _mixture_audit(w, L, b, _):
    return -b @ np.log(L @ w), -(b / (L @ w)) @ L


def _d_optimal_audit(w, A, *_):
    M = _information(w, A)
    return -np.linalg.slogdet(M)[1], -np.sum(A[:4] * np.linalg.solve(M, A[:4]), 0)


def _a_optimal_audit(w, A, *_):
    inverse = np.linalg.inv(_information(w, A))
    return np.trace(inverse), -np.sum((inverse @ A[:4]) ** 2, 0)


FAMILIES = {
    "least squares": Family(
        _regression,
        lambda w, A, b, c: jnp.sum((A @ w - b) ** 2),
        lambda w, A, b, c: (np.sum((A @ w - b) ** 2), 2 * (A @ w - b) @ A),
        signed=True,
    ),
    "mixture": Family(_mixture, lambda w, A, b, c: -b @ jnp.log(A @ w), _mixture_audit),
    "mixture in logarithms": Family(
        _likelihoods,
        lambda w, A, b, c: -b @ logsumexp(A + jnp.log(w)[None], axis=1),
        lambda w, A, b, c: _mixture_audit(w, np.exp(A), b, c),
    ),
    "Poisson": Family(
        _counts,
        lambda w, A, b, c: jnp.sum(A @ w - b * jnp.log(A @ w)),
        lambda w, A, b, c: (np.sum(A @ w - b * np.log(A @ w)), (1 - b / (A @ w)) @ A),
    ),
    "multinomial": Family(
        _frequencies,
        lambda w, A, b, c: -c @ jnp.log(w),
        lambda w, A, b, c: (-c @ np.log(w), -c / w),
    ),
    "entropy": Family(
        _gaussian,
        lambda w, A, b, c: w @ c + b[0] * jnp.sum(xlogy(w, w)),
        lambda w, A, b, c: (w @ c + b[0] * w @ np.log(w), c + b[0] * (1 + np.log(w))),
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
        _gaussian,
        lambda w, A, b, c: b[0] * logsumexp(A @ w / b[0]),
        lambda w, A, b, c: (
            b[0] * scipy.special.logsumexp(A @ w / b[0]),
            scipy.special.softmax(A @ w / b[0]) @ A,
        ),
        signed=True,
    ),
    "exponential": Family(
        _gaussian,
        lambda w, A, b, c: jnp.sum(jnp.exp(A[:8] @ w * 6)),
        lambda w, A, b, c: (np.sum(np.exp(A[:8] @ w * 6)), 6 * np.exp(A[:8] @ w * 6) @ A[:8]),
    ),
    "linear": Family(
        _gaussian, lambda w, A, b, c: w @ c, lambda w, A, b, c: (w @ c, c), signed=True
    ),
}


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


class Case(NamedTuple):
    name: str
    factor: float
    data: tuple
    w0: np.ndarray
    domain: mj.Simplex | None

    def solve(self, **options):
        if self.name == "quadratic":
            return mj.solve_qp(*self.data, domain=self.domain, **options)
        args = np.int32(list(FAMILIES).index(self.name)), self.factor, *self.data
        return mj.minimize(loss, self.w0, args=args, domain=self.domain, **options)

    def evaluate(self, w, dtype=float):
        """The value and gradient, a hair inside a bound of 0."""
        w = np.where(w == 0, 64 * np.finfo(self.w0.dtype).tiny ** 0.5, w).astype(dtype)
        data = [x.astype(dtype) for x in self.data]
        if self.name == "quadratic":
            return w @ (data[0] @ w / 2 + data[1]), data[0] @ w + data[1]
        with np.errstate(all="ignore"):
            value, g = FAMILIES[self.name].audit(w, *data)
        return float(self.factor) * float(value), float(self.factor) * g.astype(float)

    def rounding(self, w):
        """How much the dtype blurs the value and the gap here, by trial."""
        dtype, rng, domain = self.w0.dtype, np.random.default_rng(0), self.domain or mj.Simplex()
        eps, (value, g), height = float(np.finfo(dtype).eps), self.evaluate(w), w - domain.lower
        trials = [self.evaluate(w * (1 + eps * rng.normal(size=len(w))), dtype) for _ in range(4)]
        held = height > 0
        noise = max(abs(x[1] - g)[held].max(initial=0) for x in trials) * height.sum()
        noise += eps * height @ abs(g)
        return max(abs(x[0] - value) for x in trials) + eps * abs(value) + noise, noise


def draw(seed, n, dtype, bounded, names=(*FAMILIES, "quadratic")):
    rng, name = np.random.default_rng(seed), names[seed % len(names)]
    family = FAMILIES["least squares" if name == "quadratic" else name]
    data, factor = family.draw(rng, n), 10 ** rng.uniform(-6, 6)
    if name == "quadratic":
        data = factor * data[0].T @ data[0], -factor * data[0].T @ data[1]
    domain, w0 = None, np.full(n, 1 / n) if rng.integers(2) else rng.dirichlet(np.ones(n))
    if bounded:
        domain = jax.tree.map(lambda x: np.asarray(x, dtype), random_domain(rng, n, family.signed))
        start = np.full(n, 1 / n) if name == "quadratic" else w0
        w0 = np.asarray(mj.geometry.project(start.astype(dtype), domain=domain))
    elif name == "quadratic":
        w0 = np.full(n, 1 / n)
    data = tuple(np.asarray(x, dtype) for x in data)
    return Case(name, np.asarray(factor, dtype), data, w0.astype(dtype), domain)


def faults(case, solution):
    """Which of "wrong", "uphill" and "unconverged" the result is."""
    w, domain = np.asarray(solution.weights, float), case.domain or mj.Simplex()
    eps, upper = np.finfo(case.w0.dtype).eps, np.inf if domain.upper is None else domain.upper
    inside = np.all((w >= domain.lower) & (w <= upper))
    inside &= abs(w.sum() - domain.total) <= 64 * eps * (abs(w).sum() + np.sum(abs(domain.lower)))
    if not inside or solution.status >= mj.Status.NON_FINITE:
        return {"wrong"}
    (value, g), (value_error, gap_error) = case.evaluate(w), case.rounding(w)
    gap, start = frank_wolfe_gap(w, g, domain), case.w0.astype(float)
    found = {
        "wrong": not abs(float(solution.value) - value) <= 64 * value_error
        or (solution.converged and not gap <= 64 * (gap_error + value_error)),
        "uphill": value - case.evaluate(start)[0] > 16 * (value_error + case.rounding(start)[0]),
        "unconverged": not solution.converged,
    }
    return {name for name, holds in found.items() if holds}
