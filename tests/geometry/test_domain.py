"""Projections onto bounded simplices."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from bench.helpers.families import random_domain
from mirrorjax import geometry, links
from tests.reference import bounded_projection

LINKS = {
    "euclidean": (None, lambda w: w, lambda y: y),
    "natural": (links.Natural(), np.log, np.exp),
    "tsallis": (links.Tsallis(0.5), np.sqrt, lambda y: np.maximum(y, 0) ** 2),
    "dual": (links.Dual(links.Natural()), np.exp, lambda y: np.log(np.maximum(y, 1))),
    "euler": (
        links.Euler(0.5, -0.5),
        lambda w: np.sinh(np.log(w) / 2),
        lambda y: np.exp(2 * np.arcsinh(y)),
    ),
}


@pytest.mark.parametrize(
    "name",
    ["euclidean", "natural", *(pytest.param(x, marks=pytest.mark.slow) for x in list(LINKS)[2:])],
)
def test_random_domains(name, dtype, rng):
    link, *functions = LINKS[name]
    domains = [random_domain(rng, 9, signed=i % 2) for i in range(40)]
    y = rng.uniform(0.01, 0.6, (40, 9))
    batch = jax.tree.map(lambda *x: np.array(x, dtype), *domains)
    found = np.asarray(geometry.project(y.astype(dtype), link, domain=batch))
    expected = np.array([bounded_projection(*x, *functions) for x in zip(y, domains, strict=True)])
    assert found.dtype == dtype
    assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)
    for bound in (batch.lower, batch.upper):
        held = expected.astype(dtype) == bound
        assert held.any() and (found[held] == bound[held]).all()


def test_edges(dtype):
    def project(y, *fields):
        return geometry.project(np.array(y, dtype), domain=mj.Simplex(*fields))

    assert_array_equal(project(np.arange(30), 0, 1 / 30), np.full(30, 1 / 30, dtype))
    assert_array_equal(project(np.arange(30), 1 / 30), np.full(30, 1 / 30, dtype))
    assert_array_equal(project(np.arange(30), 0, 0.05), (np.arange(30) >= 10) * dtype.type(0.05))
    assert_allclose(project([3, 0, 0], -1, [np.inf, 1, 1], 0), [2, -1, -1])
    assert_allclose(project([1e30, 1e30, -1e30], 0.1, 0.6), [0.45, 0.45, 0.1], rtol=1e-6)
    assert_allclose(project([1e30, 0.1, 0], 0, 0.6), [0.6, 0.25, 0.15], rtol=1e-6)
    assert_allclose(project([0.3, 0.2, 0], -1e6, [0.1, 1e6, 1e6], 0), [0.1, 0.05, -0.15], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "order"),
    [(None, 2), (links.Tsallis(0.5), 2)],
)
def test_derivatives(link, order):
    project = jax.jit(lambda y, *fields: geometry.project(y, link, domain=mj.Simplex(*fields)))
    y = np.array([0.9, 0.3, 0.25, 0.2, 0.001])
    check_grads(project, (y, np.full(5, 0.05), np.full(5, 0.4), 1.0), order=order, eps=1e-6)


def test_a_traced_empty_domain_fails_alone():
    domains = mj.Simplex(np.array([0, 0, 0.6, 0.3]), np.array([0.6, 0.4, 1, 0.2]))
    project = jax.vmap(
        lambda d: geometry.project(np.array([1.0, 0]), domain=d), (mj.Simplex(0, 0, None),)
    )
    assert_allclose(project(domains), [[0.6, 0.4], *[[np.nan] * 2] * 3])


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"lower": 0.75}, ValueError, r"lower sums to 1\.5.*total of 1"),
        ({"upper": [0.25, 0.5]}, ValueError, r"upper sums to 0\.75"),
        ({"lower": [0.5, 0], "upper": [0.25, 1]}, ValueError, r"index \(0,\)"),
        ({"lower": np.nan}, ValueError, "NaN"),
        ({"total": np.inf}, ValueError, "finite"),
        ({"upper": [1, 1, 1]}, ValueError, r"upper has shape \(3,\)"),
        ({"total": "one"}, TypeError, "total"),
        ({"upper": pd.Series([1, 1], ["b", "c"])}, ValueError, r"upper has labels.*\['c'\]"),
    ],
)
def test_bad_domains(fields, error, words):
    with pytest.raises(error, match=words):
        geometry.project(pd.Series([0.5, 0.5], ["a", "b"]), domain=mj.Simplex(**fields))
