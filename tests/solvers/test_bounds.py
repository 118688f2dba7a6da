"""`solve_qp` under bounds, and its paths for batches, kernels and many sizes."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from bench.helpers.families import frank_wolfe_gap, random_domain
from tests.reference import fw_gap
from tests.solvers.test_against_clarabel import random_program

slow = pytest.mark.slow


def clarabel_value(Q, c, domain):
    n, settings, capped = len(c), clarabel.DefaultSettings(), np.isfinite(domain.upper)
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    A = scipy.sparse.csc_matrix(np.vstack([np.ones(n), -np.eye(n), np.eye(n)[capped]]))
    b = np.concatenate([[domain.total], -domain.lower, domain.upper[capped]])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(b) - 1)]
    P = scipy.sparse.csc_matrix(np.triu(Q))
    return clarabel.DefaultSolver(P, c, A, b, cones, settings).solve().obj_val


FORMS = {
    "dense": mj.solve_qp,
    "jitted": jax.jit(mj.solve_qp),
    "function": lambda Q, c, domain: mj.solve_qp(lambda w: Q @ w, c, domain=domain),
    "sparse": lambda Q, c, domain: mj.solve_qp(
        scipy.sparse.coo_array(Q + 1e-300), c, domain=domain
    ),
    "link": lambda Q, c, domain: mj.solve_qp(Q, c, link=mj.links.Natural(), domain=domain),
}


@pytest.mark.parametrize(
    ("form", "n"),
    [
        ("dense", 12),
        *(
            pytest.param(*x, marks=slow)
            for x in [
                ("jitted", 100),
                ("dense", 200),
                ("function", 40),
                ("sparse", 12),
                ("link", 12),
            ]
        ),
    ],
)
def test_against_clarabel_on_random_domains(form, n, rng):
    for seed in range(30):
        (Q, c), domain = random_program(seed, n), random_domain(rng, n, signed=seed % 4)
        solution = FORMS[form](Q, c, domain=domain)
        w, margin = (
            np.asarray(solution.weights),
            np.minimum(solution.weights - domain.lower, domain.upper - solution.weights),
        )
        assert solution.converged, (seed, solution.message)
        assert margin.min() >= 0 and abs(w.sum() - domain.total) < 1e-13, seed
        assert frank_wolfe_gap(w, Q @ w + c, domain) < 1e-12 * (1 + abs(c).max()), seed
        assert_allclose(solution.value, clarabel_value(Q, c, domain), atol=1e-8, err_msg=seed)


@slow
@pytest.mark.parametrize(
    ("number", "lower", "upper", "variance", "capped"),
    [
        (1, 0.01, 0.1, 7.770193591e-04, 6),
        (2, 0, 0.05, 1.495595634e-04, 12),
        (5, 0, 0.05, 3.544002569e-04, 17),
        (5, -0.02, 0.05, 1.064685642e-04, 34),
    ],
)
def test_capped_portfolios(number, lower, upper, variance, capped, data):
    solution = mj.solve_qp(data.portfolio(number)[0], domain=mj.Simplex(lower, upper))
    assert solution.converged and np.sum(solution.weights == upper) == capped
    assert_allclose(2 * solution.value, variance, rtol=1e-8)


@slow
@pytest.mark.parametrize("nu", [None, 0.1])
def test_one_class_svm(nu):
    from sklearn.svm import OneClassSVM

    from bench.helpers.workloads import kernel

    K = kernel("digits", 1100)
    svm, expected = (
        OneClassSVM(kernel="precomputed", nu=nu or 1 / 1100, tol=1e-9).fit(K),
        np.zeros(1100),
    )
    expected[svm.support_] = svm.dual_coef_[0] / svm.dual_coef_.sum()
    skew = np.triu(np.random.default_rng(0).normal(size=K.shape))
    for Q in (K, K + 0.01 * (skew - skew.T)):  # A matrix stands for its symmetric part.
        solution = mj.solve_qp(Q, domain=nu and mj.Simplex(upper=1 / (nu * 1100)))
        assert solution.converged
        assert_allclose(solution.weights, expected, atol=1e-6)
    K[5, 900] = np.nan
    assert (
        mj.solve_qp(K, domain=nu and mj.Simplex(upper=1 / (nu * 1100))).status
        == mj.Status.NON_FINITE
    )


def test_edges():
    def weights(*fields):
        solution = mj.solve_qp(np.eye(3), [0.0, 1, 2], domain=mj.Simplex(*fields))
        assert solution.converged
        return solution.weights

    assert_array_equal(weights(0, 1 / 3), [1 / 3] * 3)
    assert_array_equal(weights(0, None, 0), [0, 0, 0])
    assert_allclose(weights(-5, np.inf, 0), [1, 0, -1], atol=1e-14)
    assert_array_equal(weights([0, 0, 0.25], [1, 1, 0.25]), [0.75, 0, 0.25])
    assert_array_equal(
        weights(*zip((0, 0.5), (0, None), (0.25, None), strict=True)), [0.5, 0.25, 0.25]
    )
    with pytest.raises(ValueError, match=r"geometry\.project"):
        mj.minimize(jnp.sum, [0.25, 0.75], domain=mj.Simplex(upper=0.6))


@slow
def test_an_empty_domain_in_a_batch_is_flagged_alone(rng):
    A, c = rng.normal(size=(9, 6)), 3 * rng.normal(size=6)

    @jax.jit
    def solve(*fields):
        return mj.solve_qp(A.T @ A, c, domain=mj.Simplex(*fields))

    fields = np.full(6, -0.05), np.full(6, 0.4), 1.0
    batch = jax.vmap(solve)(np.array([-0.05, 0, 0.2]), np.array([0.4, 0.1, 1]), np.ones(3))
    w = np.asarray(batch.weights[0])
    assert (w == 0.4).any() and (w == -0.05).any()
    assert_array_equal(batch.status, [0, mj.Status.NON_FINITE, mj.Status.NON_FINITE])
    assert frank_wolfe_gap(w, A.T @ A @ w + c, mj.Simplex(*fields)) < 1e-12


@slow
@pytest.mark.parametrize(("n", "rank"), [(7, 7), (40, 10)])
def test_a_large_batch_with_one_q(n, rank, rng):
    A = rng.normal(size=(rank, n))
    Q, sizes = A.T @ A, np.geomspace(1e-3, 10, 300)[:, None]
    cs = -(1 / n + sizes * rng.normal(size=(300, n))) @ Q
    cs[17, 0] = np.nan
    batch = jax.vmap(lambda c: mj.solve_qp(Q, c))(cs)
    assert_array_equal(np.flatnonzero(~batch.converged), [17])
    gaps = [fw_gap(Q, c, w) / abs(c).max() for c, w in zip(cs, batch.weights, strict=True)]
    assert np.nanmax(gaps) < 1e-12
