"""With x64 off, NumPy's 64-bit data arrive as they are now, and unwrapped."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import Constraint, Simplex
from mirrorjax.geometry import project

pytestmark = pytest.mark.usefixtures("default_jax")
slow = pytest.mark.slow
UNIFORM, FIRST, SECOND = np.full(3, 1 / 3), np.array([0.5, 0.5, 0]), np.array([0, 0.25, 0.75])
BILLION = 10**9


def distance(w, target):
    return jnp.sum((w - target) ** 2)


def update(optimizer, g):
    return optimizer.update(g, optimizer.init(UNIFORM), UNIFORM)[0]


@slow
def test_a_loss_that_closes_over_an_array_leaves_no_old_copy_of_it():
    target = FIRST.copy()

    def loss(w):
        return distance(w, target)

    assert_allclose(mj.minimize(loss, UNIFORM).weights, FIRST, atol=1e-6)
    target[:] = SECOND
    assert_allclose(jnp.asarray(target), SECOND)
    for function, args in ((distance, (target,)), (lambda w: loss(w), ()), (loss, ())):
        assert_allclose(mj.minimize(function, UNIFORM, args=args).weights, SECOND, atol=1e-6)


READERS = {
    "project": project,
    "link": lambda x: mj.links.Tsallis(0).forward(x) + 1,
    "bounds": lambda x: project(UNIFORM, domain=Simplex(x, x)),
    "gradient": lambda x: UNIFORM - update(mj.geg(1.0, 0), x),
    "args": pytest.param(lambda x: mj.minimize(distance, UNIFORM, args=(x,)).weights, marks=slow),
    "c": pytest.param(lambda x: -mj.solve_qp(lambda w: w, x, domain=mj.Box()).weights, marks=slow),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_changed_array_is_read_again_though_jax_keeps_a_copy(read):
    x = np.array([0.5, 0.25, 0.25])
    keeper = jax.jit(lambda w: w + x)
    keeper(UNIFORM)
    x[:] = x[::-1].copy()
    assert_allclose(read(x), [0.25, 0.25, 0.5], atol=1e-6)


def test_large_integers_in_a_link_and_a_domain():
    sizes = np.array([1, 3, 6]) * BILLION
    assert_allclose(mj.links.Natural().forward(sizes), np.log(sizes), rtol=1e-6)
    assert_allclose(mj.links.Natural().forward(sizes.tolist()), np.log(sizes), rtol=1e-6)
    found = jax.jit(project)(np.zeros(3), domain=Simplex(upper=sizes, total=9 * BILLION))
    assert_allclose(found, np.array([1, 3, 5]) * BILLION, rtol=1e-6)


@slow
@pytest.mark.parametrize("form", [np.array, list, pd.Series, scipy.sparse.csr_array])
def test_large_integers_in_a_constraint(form):
    revenues = [0, BILLION, 3 * BILLION]
    rows = form([revenues] if form is scipy.sparse.csr_array else revenues)
    at_least = Constraint(rows, lower=25 * BILLION // 10)
    for solve in (project, jax.jit(project)):
        assert_allclose(solve(UNIFORM, constraints=at_least), [0, 0.25, 0.75], atol=1e-6)
    assert_allclose(mj.solve_qp(np.eye(3), constraints=at_least).weights, SECOND, atol=1e-6)


@slow
def test_large_integers_in_q_c_and_args():
    diagonal, c = np.array([3, 6, 6]) * BILLION, np.array([0, 0, 3]) * BILLION

    def loss(w, diagonal, c):
        return w @ (diagonal * w / 2 + c)

    solutions = [
        mj.solve_qp(np.diag(diagonal), c),
        mj.solve_qp(scipy.sparse.csr_array(np.diag(diagonal)), c),
        mj.minimize(loss, UNIFORM, args=(diagonal, pd.Series(c))),
    ]
    for solution in solutions:
        assert_allclose(solution.weights, [2 / 3, 1 / 3, 0], atol=1e-6)


@slow
def test_integers_that_fit_stay_integers():
    solution = mj.minimize(lambda w, picked: -w[picked[0]], UNIFORM, args=(np.array([2]),))
    assert_allclose(solution.weights, [0, 0, 1])
