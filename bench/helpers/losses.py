"""Smooth losses on the simplex, for racing optimizers and solvers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from bench.helpers import datasets
from mirrorjax import scqp


class Loss(NamedTuple):
    """`function(w, *data)`. If `sampled`, it is a mean over the rows of its data."""

    function: Callable
    data: tuple
    n: int
    sampled: bool = False

    def __call__(self, w):
        return self.function(w, *self.data)

    @property
    def uniform(self):
        return jnp.full(self.n, 1 / self.n)


def quadratic(w, Q, c):
    return w @ (Q @ w / 2 + c)


def least_squares(w, A, b):
    return jnp.mean((A @ w - b) ** 2)


def log_loss(w, L, weights):
    """A mixture's negative log-likelihood, or Kelly's loss. The weights average 1."""
    return -jnp.mean(weights * jnp.log(L @ w))


def poisson(w, A, counts):
    return jnp.mean(A @ w - counts * jnp.log(A @ w))


def logistic(w, A, labels):
    return jnp.mean(jax.nn.softplus(-labels * (A @ w)))


def multinomial(w, frequencies):
    return -frequencies @ jnp.log(w)


def entropic(w, costs):
    return w @ costs + 0.1 * jnp.sum(xlogy(w, w))


def d_optimal(w, V):
    return -jnp.linalg.slogdet(V.T @ (w[:, None] * V))[1]


def planted(w, problem):
    return problem.loss(w)


def _rows(function, A, *columns):
    columns = columns or (np.ones(len(A)),)
    return Loss(function, tuple(map(jnp.asarray, (A, *columns))), A.shape[1], sampled=True)


def real_mixture(name):
    L, weights = datasets.mixture(name)
    return _rows(log_loss, L, weights * len(L))


def scale_mixture(rows, n):
    """Heavy-tailed effects, measured with unit noise, under a grid of normal scales."""
    rng = np.random.default_rng(0)
    x = rng.standard_t(4, rows) * (rng.random(rows) < 0.5) + rng.normal(size=rows)
    deviations = np.hypot(1, np.append(0, np.geomspace(0.1, 2 * abs(x).max(), n - 1)))
    L = np.exp(-((x[:, None] / deviations) ** 2) / 2) / deviations
    return _rows(log_loss, L / L.max(1, keepdims=True))


def location_mixture(rows, n):
    rng = np.random.default_rng(0)
    x = rng.standard_t(4, rows) + rng.normal(size=rows)
    return _rows(log_loss, np.exp(-((x[:, None] - np.linspace(x.min(), x.max(), n)) ** 2) / 2))


def _sparse(rng, n, k):
    return rng.permutation(np.append(rng.dirichlet(np.ones(k)), np.zeros(n - k)))


def all_losses():
    """By name. The synthetic ones each have a generator of their own, seeded with 0."""

    def regression(rng, k):
        A = rng.normal(size=(2000, 100)) + 0.5 * rng.normal(size=(2000, 1))
        return _rows(least_squares, A, A @ _sparse(rng, 100, k) + 0.1 * rng.normal(size=2000))

    def counts(rng):
        A = 20 * rng.gamma(0.5, size=(1000, 100))
        return _rows(poisson, A, rng.poisson(A @ _sparse(rng, 100, 15)).astype(float))

    def classes(rng):
        A = 5 * rng.normal(size=(2000, 50))
        labels = np.sign(A @ _sparse(rng, 50, 10) + rng.logistic(size=2000))
        return _rows(logistic, A, labels)

    def dense(name):
        Q, c = datasets.dense_problems()[name]
        return Loss(quadratic, (jnp.asarray(Q), jnp.asarray(c)), len(c))

    def plant(n, **settings):
        return Loss(planted, (scqp.planted(jax.random.key(0), n, **settings),), n)

    def rng():
        return np.random.default_rng(0)

    return {
        "planted, n = 1,000": plant(1000),
        "planted, n = 10,000": plant(10_000),
        "port2": dense("port2"),
        "port5": dense("port5"),
        "Proposition 99": _rows(least_squares, *(x.to_numpy() for x in datasets.proposition_99())),
        "sparse regression": regression(rng(), 10),
        "dense regression": regression(rng(), 100),
        "logistic": classes(rng()),
        "Kelly, nyse-o": _rows(log_loss, datasets.price_relatives("nyse-o")),
        "Kelly, djia": _rows(log_loss, datasets.price_relatives("djia")),
        "Poisson": counts(rng()),
        "multinomial": Loss(multinomial, (jnp.asarray(rng().dirichlet(np.full(200, 0.5))),), 200),
        "entropy": Loss(entropic, (jnp.asarray(rng().uniform(size=200)),), 200),
        "design": Loss(d_optimal, (jnp.asarray(rng().normal(size=(300, 8))),), 300),
        "location mixture": location_mixture(2000, 40),
        **{name: real_mixture(name) for name in datasets.MIXTURES},
    }
