"""Seeded random programs over rank, scale, conditioning and degeneracy."""

import clarabel
import jax
import numpy as np
import pytest
import scipy.sparse

import mirrorjax as mj
from tests.reference import fw_gap


def random_program(seed, n):
    rng = np.random.default_rng(seed)
    rank = rng.choice([1, 3, n // 2, n, n])
    basis = np.linalg.qr(rng.normal(size=(n, rank)))[0] * np.logspace(0, -rng.uniform(0, 5), rank)
    if seed % 3 == 0:
        basis[-2:] = basis[:2]
    Q = basis @ basis.T
    if seed % 2:
        return Q, rng.normal(size=n) * 10 ** rng.uniform(-6, 1)
    # A planted optimum, with half of the other multipliers exactly 0.
    w = rng.dirichlet(np.ones(n)) * (np.arange(n) < rng.integers(1, n))
    return Q, (w == 0) * rng.integers(0, 2, n) * 10 ** rng.uniform(-6, 0) - Q @ w / w.sum()


def clarabel_value(Q, c):
    n, settings = len(c), clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    A = scipy.sparse.csc_matrix(np.vstack([np.ones(n), -np.eye(n)]))
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(n)]
    P = scipy.sparse.csc_matrix(np.triu(Q))
    w = np.maximum(clarabel.DefaultSolver(P, c, A, np.eye(n + 1)[0], cones, settings).solve().x, 0)
    w /= w.sum()
    return w @ Q @ w / 2 + c @ w, fw_gap(Q, c, w)


@jax.jit
def matrix_free(Q, c):
    return mj.solve_qp(lambda w: Q @ w, c)


@pytest.mark.parametrize(
    ("solve", "n"),
    [
        (mj.solve_qp, 95),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                (mj.solve_qp, 8),
                (jax.jit(mj.solve_qp), 60),
                (mj.solve_qp, 200),
                (matrix_free, 40),
            )
        ),
    ],
)
def test_value_is_within_both_certificates(solve, n, dtype):
    eps = np.finfo(dtype).eps
    for seed in range(60):
        Q, c = random_program(seed, n)
        factor = 10.0 ** (seed % 13 - 6)
        solution = solve((factor * Q).astype(dtype), (factor * c).astype(dtype))
        w, (value, peer_gap) = np.asarray(solution.weights, float), clarabel_value(Q, c)
        rounding = 32 * eps * w @ (abs(Q) @ w + abs(c))
        allowed = max(1e-12, 2 * eps) * fw_gap(Q, c, np.full(n, 1 / n)) + rounding

        assert w.min() >= 0 and abs(w.sum() - 1) <= 8 * eps, seed
        if dtype == np.float32 and solution.status == mj.Status.STALLED:
            allowed += float(solution.gap) / factor
        else:
            assert solution.converged, (seed, solution.message)
        # Newton's method may come to rest and prove the value by a sharper bound than the gap.
        at_rest = dtype == np.float32 and solve is matrix_free
        assert fw_gap(Q, c, w) <= allowed + at_rest * float(solution.gap) / factor, seed
        assert -peer_gap - rounding <= w @ Q @ w / 2 + c @ w - value <= allowed, seed
