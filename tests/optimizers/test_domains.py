"""Optimizers under bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from bench.helpers.families import random_domain
from mirrorjax import geometry, links
from tests.optimizers.test_untuned import path
from tests.reference import bounded_projection


def adam(domain):
    step = mj.mirror_step(links.Tsallis(0), domain=domain)
    return optax.chain(
        mj.center_gradients(domain=domain), optax.adam(optax.linear_schedule(0.02, 0.0, 2000)), step
    )


RULES = {
    "dmd": lambda domain: mj.dmd(0.5, domain=domain),
    "eg": lambda domain: mj.eg(1.0, domain=domain),
    "geg": lambda domain: mj.geg(0.5, domain=domain),
    "dual mmd": lambda domain: mj.mmd(0.5, link=links.Dual(links.Tsallis(0.25)), domain=domain),
    "spectral": lambda domain: mj.spectral(domain=domain),
    "adaptive": lambda domain: mj.adaptive(optax.linear_schedule(1.0, 0.0, 2000), domain=domain),
    "adam": adam,
}


@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "dmd" else pytest.mark.slow) for x in RULES]
)
def test_every_iterate_is_inside_and_the_last_is_the_optimum(name, rng):
    domains = [random_domain(rng, 8, signed=i % 2) for i in range(12)]
    domain = jax.tree.map(lambda *x: np.array(x, "float32"), *domains)
    targets = rng.normal(size=(12, 8)).astype("float32") / 4 + domain.total[:, None] / 8
    widths = np.minimum(domain.upper - domain.lower, 3)
    spare = (domain.total - domain.lower.sum(1)) / widths.sum(1)
    start = geometry.project(domain.lower + widths * spare[:, None], domain=domain)

    iterates = np.asarray(path(RULES[name](domain), lambda w, _: w - targets, start, 2000)[0])
    assert (iterates >= domain.lower).all() and (iterates <= domain.upper).all()
    assert abs(iterates.sum(-1) - domain.total).max() < 1e-5
    assert_allclose(iterates[-1], list(map(bounded_projection, targets, domains)), atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_rounding_never_lands_outside(dtype, rng):
    optimizer, g = (
        mj.geg(1.0, domain=mj.Simplex(0.01, 0.7)),
        jnp.asarray(rng.normal(size=(500, 4)), dtype),
    )
    iterates, _ = path(optimizer, lambda w, t: g[t], jnp.full(4, 0.25, dtype), 500)
    assert iterates.dtype == dtype and iterates.min() >= 0.01 and iterates.max() <= 0.7


class Layer(NamedTuple):
    a: Any
    b: Any


@pytest.mark.parametrize("tree", [dict, Layer])
def test_a_dict_has_a_domain_for_each_leaf_of_any_tree(tree):
    params = tree(a=np.full(4, 0.25), b={"value": np.full(2, 0.5)})
    optimizer = mj.eg(9.0, domain={"a": mj.Simplex(upper=0.4), "b": None})
    grads = tree(a=np.array([-1.0, 0, 0, 0]), b={"value": np.array([-9.0, 0])})
    new = optax.apply_updates(params, optimizer.update(grads, optimizer.init(params), params)[0])
    assert_allclose(np.hstack(jax.tree.leaves(new)), [0.4, 0.2, 0.2, 0.2, 1, 0], atol=1e-12)


@pytest.mark.parametrize("others", [{}, {"free": mj.Simplex()}, {"free": {"bias": None}}])
def test_a_part_that_is_masked_needs_no_domain(others):
    params = {"w": np.full(2, 0.5), "free": {"bias": np.zeros(3)}}
    ours = mj.eg(9.0, domain={"w": mj.Simplex(upper=0.6)} | others)
    optimizer = optax.masked(ours, {"w": True, "free": False})
    grads = params | {"w": np.array([-1.0, 0])}
    assert_allclose(optimizer.update(grads, optimizer.init(params), params)[0]["w"], [0.1, -0.1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda: mj.dmd(1.0, domain=mj.Simplex(upper=0.6)).init(np.array([0.3, 0.7])),
            ValueError,
            "geometry.project",
        ),
        (
            lambda: mj.spectral(domain=mj.Simplex(upper=0.25)).init(np.full(2, 0.5)),
            ValueError,
            r"sums to 0\.5.*total of 1",
        ),
        (lambda: mj.eg(1.0, projection=None, domain=mj.Simplex()), ValueError, "projection=None"),
        (lambda: mj.eg(1.0, domain={"v": None}).init({"w": 1.0}), ValueError, r"none for \['w'"),
        (
            lambda: mj.eg(1.0, domain={"w": None, "v": None}).init({"w": np.ones(1)}),
            ValueError,
            "the weights have no.*'v'",
        ),
        (lambda: mj.adaptive(domain=(0, 1)), TypeError, "Simplex"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
