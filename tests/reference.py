"""The paper's formulas as printed, in mpmath and NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize

from mirrorjax import links

mp.mp.dps = 120


class Stretched(links.Link):
    """A link of a user's own, with G alone."""

    gamma: float

    def G(self, t):
        return jnp.where(t < 0, -1, 1) * jnp.expm1(self.gamma * jnp.log1p(abs(t))) / self.gamma


def log_q(x, q):
    return mp.log(x) if q == 1 else (x ** (1 - q) - 1) / (1 - q)


def log_kappa(x, kappa):
    return mp.log(x) if kappa == 0 else (x**kappa - x**-kappa) / (2 * kappa)


def exp_kappa(x, kappa):
    return (mp.sqrt(1 + (kappa * x) ** 2) + kappa * x) ** (1 / kappa)


def three_parameter(x, k, r, lam):
    top = lam**k * x ** (r + k) - lam**-k * x ** (r - k) - lam**k + lam**-k
    return top / ((r + k) * lam**k - (r - k) * lam**-k)


def tempesta(phi):
    def log(x, a, sigma):
        return (phi(a * x**-sigma) - x**-sigma + 1 - phi(a)) / (sigma * (1 - a * mp.diff(phi, a)))

    return log


def super_exponential(x, alpha, gamma):
    return (1 - alpha) * (mp.exp(mp.lambertw(mp.log(x)).real / (gamma * (1 - alpha))) - 1)


def series(x, *a):
    return sum(c * mp.log(x) ** (k + 1) / (k + 1) for k, c in enumerate((1, *a)))


def stretched(x, gamma):
    return mp.sign(mp.log(x)) * ((1 + abs(mp.log(x))) ** gamma - 1) / gamma


class Family(NamedTuple):
    make: Callable  # The link, from its parameters.
    log: Callable  # Its logarithm, from a weight and the same parameters.
    example: tuple
    ranges: tuple  # A box of valid parameters.
    at_zero: float | None = -np.inf  # For the example. None if it is undefined there.
    least: float = 1e-30

    @property
    def link(self):
        return self.make(*self.example)


FAMILIES = {
    "natural": Family(links.Natural, mp.log, (), ()),
    "tsallis": Family(links.Tsallis, log_q, (0.25,), ((0, 1.99),), -4 / 3),
    "kaniadakis": Family(links.Kaniadakis, log_kappa, (0.5,), ((-1, 1),)),
    "euler": Family(
        links.Euler, lambda x, a, b: (x**a - x**b) / (a - b), (0.625, -0.125), ((0, 1), (-1, 0))
    ),
    "three_parameter": Family(
        links.ThreeParameter,
        three_parameter,
        (0.5, 0.25, 2.0),
        ((0.5, 0.7), (-0.5, 0.5), (0.1, 10)),
    ),
    "tempesta_sin": Family(
        lambda a, sigma: links.Tempesta(jnp.sin, a, sigma),
        tempesta(mp.sin),
        (0.25, 0.375),
        ((0.05, 0.7), (0.01, 0.4)),
        least=1e-6,  # Below, the phase a·w^−σ of the sine outruns float32.
    ),
    "tempesta_exp": Family(
        lambda a, sigma: links.Tempesta(jnp.exp, a, sigma),
        tempesta(mp.exp),
        (0.125, -0.5),
        ((0.02, 0.13), (-0.5, -0.05)),
        (2 - np.exp(0.125)) / (-0.5 * (1 - 0.125 * np.exp(0.125))),
    ),
    "super_exponential": Family(
        links.SuperExponential, super_exponential, (0.5, 1.5), ((0.1, 0.9), (1, 3)), None, 0.75
    ),
    "series": Family(
        lambda *a: links.Series(list(a)), series, (0.25, 0.125), ((-0.4, 0.4), (0.1, 0.5))
    ),
    "chain": Family(
        lambda q, kappa: links.Chain(links.Tsallis(q), links.Kaniadakis(kappa)),
        lambda x, q, kappa: log_q(exp_kappa(mp.log(x), kappa), q),
        (0.25, 0.5),
        ((0.05, 1.5), (0.05, 1)),
        -4 / 3,
    ),
    "stretched": Family(Stretched, stretched, (0.75,), ((0.3, 2),)),
}
PRIMAL = [name for name in FAMILIES if name != "super_exponential"]


def cases(names, quick=("natural", "tsallis", "euler")):
    """The names as test parameters. Each costs compilations, so most are marked slow."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def link_and_formula(name):
    """A family's example, or a dual link for "dual"; and its mirror map as a plain function."""
    if name == "dual":
        return links.Dual(links.Tsallis(0.25)), lambda w: (1 + 0.75 * w) ** (4 / 3)
    family = FAMILIES[name]
    return family.link, lambda w: family.log(w, *family.example)


def evaluate(function, *arrays):
    """`function` in mpmath at every broadcast element of the arrays."""
    each = np.frompyfunc(lambda *x: float(function(*map(mp.mpf, x))), len(arrays), 1)
    return np.asarray(each(*(np.asarray(x, float) for x in arrays)), float)


def bisect(f, y, low, high, steps=200):
    """The x in [low, high] with f(x) = y, for an increasing f. An end if there is none."""
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if f(middle) < y else (low, middle)
    return (low + high) / 2


def tsallis_step(rule, w, g, rate, q, centre=True):
    """One step along the last axis in float64, before normalization."""
    a, u = 1 - q, -rate * (g - centre * np.sum(w * g, -1, keepdims=True))
    if rule == "eg":
        return w * np.exp(u)
    if rule == "mmd":
        return np.maximum(w + u * w**q, 0)
    primal = np.maximum(w**a + a * u, 0) ** (1 / a)
    if rule == "geg":
        return primal
    z = (1 + a * w) ** (1 / a) + u
    return np.where(z > 0, np.maximum((np.abs(z) ** a - 1) / a, 0), primal)


def sorted_projection(y):
    """The Euclidean projection of a vector onto the simplex."""
    ordered = np.sort(y)[::-1]
    return np.maximum(y - np.max((np.cumsum(ordered) - 1) / np.arange(1, len(y) + 1)), 0)


def fw_gap(Q, c, w):
    w = np.asarray(w, float)
    g = Q @ w + c
    return w @ (g - g.min())


def bounded_projection(y, domain, forward=lambda w: w, inverse=lambda y: y):
    """The Bregman projection onto a `Simplex`, by bisection on its one multiplier."""
    origin = np.minimum(domain.lower, 0)

    def weights(shift):
        return np.clip(origin + inverse(forward(y - origin) + shift), domain.lower, domain.upper)

    return weights(bisect(lambda shift: weights(shift).sum(), domain.total, -100.0, 100.0, 100))


def game_value(A, lower=0.0, cap=1.0):
    """min over x, max over y of xᵀAy by HiGHS, with a lower bound on x and a cap on y."""
    m, n = A.shape
    cost = np.r_[np.zeros(m), 1, np.full(n, cap)]
    rows = np.c_[A.T, -np.ones(n), -np.eye(n)], np.zeros(n), [np.arange(m + 1 + n) < m], [1]
    bounds = [(lower, None)] * m + [(None, None)] + [(0, None)] * n
    return scipy.optimize.linprog(cost, *rows, bounds).fun


def entmax(z, q, lower=0.0, upper=np.inf, total=1.0):
    """Along the last axis, by bisection in extended precision. It takes no row that is all −∞."""
    z = np.asarray(z, np.longdouble)
    a, kept = 1 - np.longdouble(q), z > -np.inf
    # The logits beside the level must stay exact, and under caps that is far from the largest.
    z = z - np.median(np.where(kept, z, z.max(-1, keepdims=True)), -1, keepdims=True)

    def weights(level):
        with np.errstate(all="ignore"):
            y = z - level
            w = np.exp(np.log1p(np.maximum(a * y, -1)) / a if a else y)
        return np.where(kept, np.clip(w, lower, upper), 0)

    low, high = (np.full_like(z[..., :1], x) for x in (-1e7, 1e7))
    for _ in range(90):
        middle = (low + high) / 2
        above = weights(middle).sum(-1, keepdims=True) > total
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return weights(high).astype(float)
