"""Seeded convex losses of a matrix whose rows are simplices. One compiled loop serves them all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logsumexp, xlogy

import mirrorjax as mj
from bench.helpers.families import frank_wolfe_gap, random_domain

ROWS, COLUMNS, SAMPLES = 12, 5, 30


class Data(NamedTuple):
    costs: np.ndarray  # Rows by columns.
    X: np.ndarray  # Samples by rows, each sample on the simplex.
    Y: np.ndarray  # Samples by columns, likewise.
    coupling: np.ndarray
    factor: np.ndarray


def _columns(W, d):
    return d.coupling * jnp.sum((W.sum(0) - ROWS * d.Y[0]) ** 2)


FAMILIES = {
    "transport": lambda W, d: jnp.sum(d.costs * W) + _columns(W, d),
    "ridge": lambda W, d: jnp.sum((W - d.costs) ** 2) + _columns(W, d),
    "smoothing": lambda W, d: jnp.sum(d.costs * W) + d.coupling * jnp.sum(jnp.diff(W, axis=0) ** 2),
    "regression": lambda W, d: jnp.sum((d.X @ W - d.Y) ** 2),
    "smooth maximum": lambda W, d: logsumexp((d.X @ W - d.Y) * 10),
    # These are defined for positive weights only.
    "likelihood": lambda W, d: -jnp.sum(d.Y * jnp.log(d.X @ W)),
    "entropic transport": lambda W, d: jnp.sum(d.costs * W + xlogy(W, W) / 10) + _columns(W, d),
    "barrier": lambda W, d: _columns(W, d) - jnp.sum(d.costs**4 * jnp.log(W)),
}
SIGNED = 5  # How many of the families, from the first, take negative weights.


def loss(W, family, data):
    return data.factor * jax.lax.switch(family, list(FAMILIES.values()), W, data)


class Case(NamedTuple):
    family: np.ndarray
    data: Data
    start: np.ndarray
    domain: mj.Simplex | None

    def lower_bound(self, W):
        """On the optimum: the loss less the Frank–Wolfe gap, in float64.

        It is taken a hair inside W, since a weight of no account can have a steep logarithm.
        """
        W = (1 - 1e-7) * np.float64(W) + 1e-7 * np.float64(self.start)
        wide = jax.tree.map(np.float64, self.data)
        value, g = jax.device_get(_value_and_gradient(W, self.family, wide))
        if self.domain is None:
            return value - np.sum(W * g) + g.min(1).sum()
        rows = [jax.tree.map(lambda x, i=i: np.float64(x[i]), self.domain) for i in range(ROWS)]
        return value - sum(map(frank_wolfe_gap, W, g, rows))


_value_and_gradient = jax.jit(jax.value_and_grad(loss))


def draw(seed, dtype, bounded):
    rng, family = np.random.default_rng(seed), seed % len(FAMILIES)
    data = Data(
        costs=rng.random((ROWS, COLUMNS)),
        X=rng.dirichlet(np.full(ROWS, 10 ** rng.uniform(-1, 0)), SAMPLES),
        Y=rng.dirichlet(np.ones(COLUMNS), SAMPLES),
        coupling=10 ** rng.uniform(-1, 1),
        factor=10 ** rng.uniform(-6, 6),
    )
    start, domain = rng.dirichlet(np.full(COLUMNS, rng.choice([1, 1e6])), ROWS), None
    if bounded:
        domains = [random_domain(rng, COLUMNS, family < SIGNED) for _ in range(ROWS)]
        domain = jax.tree.map(lambda *x: np.array(x, dtype), *domains)
        widths = np.minimum(domain.upper - domain.lower, 3) * np.float64(1)
        spare = (domain.total - domain.lower.sum(1, dtype=float)) / widths.sum(1)
        start = domain.lower + widths * spare[:, None]
    data = jax.tree.map(lambda x: np.asarray(x, dtype), data)
    return Case(np.int32(family), data, start.astype(dtype), domain)


def runner(make, steps):
    """case ↦ every iterate of `make(domain)`, and its loss in float64."""

    @jax.jit
    def run(case):
        optimizer, wide = make(case.domain), jax.tree.map(jnp.float64, case.data)

        def step(carry, _):
            W, state = carry
            updates, state = optimizer.update(jax.grad(loss)(W, case.family, case.data), state, W)
            value = loss(W.astype(float), case.family, wide)
            return (optax.apply_updates(W, updates), state), (W, value)

        return jax.lax.scan(step, (case.start, optimizer.init(case.start)), length=steps)[1]

    return lambda case: jax.device_get(run(case))
