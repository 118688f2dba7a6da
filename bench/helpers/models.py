"""Whole models, in which many simplices share one loss, some of them with free parameters."""

import codecs
import contextlib
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bench.helpers import datasets


class Model(NamedTuple):
    """`loss(weights, free, *data)` is a mean over the rows of its data, plus any penalty.

    `start(key)` draws the weights, a pytree with a simplex along each last axis, and the free
    parameters, which may be None.
    """

    loss: Callable
    data: tuple
    start: Callable
    convex: bool = False
    seeds: int = 16  # To average over, if its start or its gradients are random.


def _uniform(*shape):
    return jnp.full(shape, 1 / shape[-1])


def _random(key, *shape):
    """Near the uniform point, which is a saddle of a model whose components can be swapped."""
    return jax.random.dirichlet(key, jnp.full(shape[-1], 5.0), shape[:-1])


def _standardized(X):
    return (X - X.mean(0)) / X.std(0)


def _squared_distances(X, Y):
    return ((X[:, None] - Y[None]) ** 2).sum(-1)


def transition_matrix(values, states=10):
    """A Markov chain, by least squares on the share of the columns in each quantile, row by row."""
    edges = np.quantile(values, np.arange(1, states) / states)
    shares = np.eye(states)[np.searchsorted(edges, values)].mean(1)

    def loss(P, _, before, after):
        return jnp.mean(jnp.sum((before @ P - after) ** 2, -1))

    return Model(loss, (shares[:-1], shares[1:]), lambda _: (_uniform(states, states), None), True)


def hidden_markov(sequences, states=4):
    """The likelihood of rows of symbols, by the forward algorithm."""
    symbols = int(sequences.max()) + 1

    def loss(weights, _, sequences):
        def forward(belief, emitted):
            joint = belief * emitted
            evidence = joint.sum(-1, keepdims=True)
            return joint / evidence @ weights["transition"], jnp.log(evidence)

        first = jnp.broadcast_to(weights["initial"], (len(sequences), states))
        return -jnp.mean(jax.lax.scan(forward, first, weights["emission"].T[sequences.T])[1])

    def start(key):
        keys = jax.random.split(key)
        transition, emission = _random(keys[0], states, states), _random(keys[1], states, symbols)
        return {"initial": _uniform(states), "transition": transition, "emission": emission}, None

    # Its local minima lie so far apart that a mean of 16 is mostly luck.
    return Model(loss, (sequences,), start, seeds=64)


def transport(sources, targets):
    """A plan whose rows are exact and whose column sums are penalized. It samples features."""
    costs = (sources.T[:, :, None] - targets.T[:, None, :]) ** 2
    m, n = costs.shape[1:]

    def loss(plan, _, costs):
        return jnp.sum(costs.mean(0) * plan) + jnp.sum((plan.sum(0) - m / n) ** 2)

    return Model(loss, (costs / costs.mean(),), lambda _: (_uniform(m, n), None), True)


def smoothed_labels(X, labels, neighbours=5, known=5):
    """Class probabilities that vary little between neighbours, and fit every `known`th label."""
    nearest = np.argsort(_squared_distances(X, X), 1, kind="stable")[:, 1 : neighbours + 1]
    classes = int(labels.max()) + 1
    seen = np.eye(classes)[labels] * (np.arange(len(X)) % known == 0)[:, None]

    def loss(W, _, points, nearest, seen):
        roughness = jnp.sum((W[points][:, None] - W[nearest]) ** 2, (1, 2))
        misfit = -jnp.log(jnp.sum(seen * W[points], -1) + 1 - seen.sum(-1))
        return jnp.mean(roughness + misfit)

    data = np.arange(len(X)), nearest, seen
    return Model(loss, data, lambda _: (_uniform(len(X), classes), None), True)


def topics(counts, k):
    """Probabilistic latent semantic analysis of a table of documents by words."""
    counts = counts[:, counts.any(0)] / counts.sum(1).mean()

    def loss(weights, _, documents, counts):
        fitted = weights["mixes"][documents] @ weights["topics"]
        return -jnp.mean(jnp.sum(counts * jnp.log(jnp.where(counts > 0, fitted, 1)), -1))

    def start(key):
        keys, (m, n) = jax.random.split(key), counts.shape
        return {"mixes": _random(keys[0], m, k), "topics": _random(keys[1], k, n)}, None

    return Model(loss, (np.arange(len(counts)), counts), start)


def archetypes(X, k):
    """Each point as a mix of k archetypes, each of which is a mix of the points."""

    def loss(weights, _, points, rows):
        fitted = weights["mixes"][points] @ (weights["archetypes"] @ X)
        return jnp.mean((fitted - rows) ** 2)

    def start(key):
        keys = jax.random.split(key)
        return {
            "mixes": _random(keys[0], len(X), k),
            "archetypes": _random(keys[1], k, len(X)),
        }, None

    return Model(loss, (np.arange(len(X)), X), start)


def gaussian_mixture(X, k):
    """With diagonal covariances, from means that know nothing of the data."""

    def loss(weights, free, X):
        scales = 0.05 + jnp.exp(free["scales"])  # With no floor the likelihood is unbounded.
        logs = jax.scipy.stats.norm.logpdf(X[:, None], free["means"], scales).sum(-1)
        top = jax.lax.stop_gradient(logsumexp(logs, -1, keepdims=True))
        return -jnp.mean(jnp.log(jnp.exp(logs - top) @ weights) + top[:, 0])

    def start(key):
        means = jax.random.normal(key, (k, X.shape[1]))
        return _uniform(k), {"means": means, "scales": jnp.zeros_like(means)}

    return Model(loss, (X,), start)


def mixture_of_experts(X, labels, experts=4, cells=16):
    """Linear classifiers in Flax. A table routes each k-means cell of inputs to a mix of them."""
    import flax.linen as nn
    from sklearn.cluster import KMeans

    layer = nn.DenseGeneral((experts, int(labels.max()) + 1), param_dtype=jnp.result_type(float))
    cell = KMeans(cells, n_init=1, random_state=0).fit_predict(X)

    def loss(routes, free, X, cell, labels):
        beliefs = nn.softmax(layer.apply(free, X))[jnp.arange(len(X)), :, labels]
        decay = 1e-3 * jnp.sum(free["params"]["kernel"] ** 2)
        return decay - jnp.mean(jnp.log(jnp.sum(routes[cell] * beliefs, -1)))

    return Model(
        loss, (X, cell, labels), lambda key: (_uniform(cells, experts), layer.init(key, X))
    )


def _zen_of_python(length=12):
    """Its letters and spaces as rows of symbols."""
    with contextlib.redirect_stdout(io.StringIO()):
        import this

    text = re.sub("[^a-z]+", " ", codecs.decode(this.s, "rot13").lower())
    symbols = np.unique(list(text), return_inverse=True)[1]
    return symbols[: len(symbols) // length * length].reshape(-1, length)


def all_models():
    """By name, on data that ship with Python or scikit-learn, and on daily prices."""
    from sklearn.datasets import load_digits, load_wine
    from sklearn.decomposition import PCA

    pixels, digits = (x[:500] for x in load_digits(return_X_y=True))
    components = _standardized(PCA(4, svd_solver="full").fit_transform(pixels))
    models = {
        "transition matrix": transition_matrix(datasets.price_relatives("djia")),
        "transport": transport(pixels[:30], pixels[30:60]),
        "smoothed labels": smoothed_labels(pixels[:200], digits[:200], known=7),
        "hidden Markov model": hidden_markov(_zen_of_python()),
        "topics": topics(pixels[:100], 6),
        "archetypes": archetypes(_standardized(load_wine().data), 4),
        "Gaussian mixture": gaussian_mixture(components, 10),
        "mixture of experts": mixture_of_experts(components, digits),
    }
    return {name: x._replace(data=tuple(map(jnp.asarray, x.data))) for name, x in models.items()}
