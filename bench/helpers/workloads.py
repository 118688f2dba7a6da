"""The quadratic programs that people bring to specialist solvers."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel


def unmixing(n, count, bands=200):
    """Smooth spectra, as columns, and noisy pixels that mix them."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, bands)
    bumps = np.exp(-(((grid[:, None] - np.linspace(0, 1, 40)) / 0.04) ** 2))
    spectra = bumps @ rng.uniform(size=(40, n)) / 3
    pixels = spectra @ rng.dirichlet(np.full(n, 0.3), count).T
    return spectra, pixels + 0.01 * rng.normal(size=pixels.shape)


def digit_coding(n, count):
    """A dictionary of n of scikit-learn's digits, as columns, and others to code over it."""
    images = load_digits().data[np.random.default_rng(0).permutation(1797)].T / 16
    return images[:, :n], images[:, -count:]


def kernel(name, n):
    """An RBF kernel matrix, at scikit-learn's default width."""
    rng = np.random.default_rng(0)
    points = load_digits().data[:n] if name == "digits" else rng.normal(size=(n, 10))
    return rbf_kernel(points, gamma=1 / (points.shape[1] * points.var()))


def coreset(n):
    """Weights on n Gaussian points in 10 dimensions that best match 200 others."""
    points = np.random.default_rng(0).normal(size=(n + 200, 10))
    K = rbf_kernel(points, gamma=1 / 20)
    return K[:n, :n].copy(), -K[:n, n:].mean(1)
