"""Kinds of problem that mislead a solver, against Clarabel."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import mirrorjax as mj
from tests.solvers.test_bounds import clarabel_value

pytestmark = pytest.mark.slow
KINDS = [
    "norm at its kink",
    "nearly equal columns",
    "rows far from zero",
    "turnover limit",
    "flat row at the start",
    "sharp loss with a floor",
    "return at a cvar",
    "least absolute deviations",
]


@pytest.mark.parametrize("name", KINDS)
def test_it_converges_to_the_optimum_or_stalls_at_a_kink(name, dtype, loose_promotion):
    from bench.helpers import pitfalls  # It needs CVXPY, which the quick tests do without.

    allowed = {"unconverged"} if "kink" in name else set()
    for seed in range(8):
        outcome = pitfalls.KINDS[name](np.random.default_rng(seed), dtype.type)
        assert pitfalls.faults(outcome) <= allowed, seed


@pytest.mark.parametrize(
    ("precision", "domain", "seeds"),
    [
        (np.float64, "box", [3_002_431, 3_002_435, 3_002_451, 3_002_499]),
        (np.float32, "short", [3_002_248, 3_002_304]),
    ],
)
def test_an_unbounded_domain_leads_to_the_optimum_or_to_a_proof(precision, domain, seeds):
    """An undamped step goes so far out in these that rounding hides whether the rows are met."""
    from bench.helpers import constrained

    for seed in seeds:
        case = constrained.draw(seed, 20, precision, domain)
        assert not constrained.faults(case, case.solve()), (seed, case.name)


def test_the_best_position_within_a_ball_from_no_position():
    ball = mj.Constraint(lambda w: w @ w, upper=0.02)
    found = mj.minimize(
        lambda w: -w[0], jnp.zeros(2), domain=mj.Simplex(-1, 1, 0), constraints=ball
    )
    assert found.converged
    assert_allclose([found.value, found.multipliers], [-0.1, -2.5], rtol=1e-9)


def test_many_sparse_rows_stay_sparse(rng):
    """Each row caps one weight, so that Clarabel can take them as a domain."""
    n, m = 2000, 100
    Q, c = scipy.sparse.diags_array(rng.uniform(1, 2, n)), rng.normal(size=n) / 100
    capped = np.argsort(c)[:m]
    A = scipy.sparse.csr_array((np.full(m, 2.0), (np.arange(m), capped)), (m, n))
    upper = np.where(np.isin(np.arange(n), capped), 0.004, np.inf)
    expected = clarabel_value(Q.toarray(), c, mj.Simplex(np.zeros(n), upper))

    def solve(least):
        rows = mj.Constraint(A, upper=0.008), mj.Constraint(A.sum(0), lower=np.float64(least))
        return mj.solve_qp(Q.tocsr(), c, constraints=rows)

    assert solve(0).converged
    assert_allclose(solve(0).value, expected, rtol=1e-8)
    assert solve(0.81).status == mj.Status.INFEASIBLE


def test_sparse_rows_that_overlap_and_repeat(rng):
    """The optimum is planted: c is whatever meets the optimality conditions there."""
    n, m = 2000, 100
    A = scipy.sparse.random_array((m, n), density=0.015, rng=rng, data_sampler=rng.normal)
    A = scipy.sparse.vstack([A, 3 * A])
    Q = scipy.sparse.diags_array(rng.uniform(1, 2, n))
    held = rng.random(n) < 0.5
    w = held * rng.uniform(1, 2, n)
    w /= w.sum()
    c = (~held * rng.uniform(1, 2, n) + rng.normal(size=2 * m) @ A) / n - Q @ w

    solution = mj.solve_qp(Q, c, constraints=mj.Constraint(A, A @ w, A @ w))
    assert solution.converged
    assert_allclose(solution.weights, w, rtol=1e-8, atol=0)
