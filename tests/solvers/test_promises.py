"""What `minimize` and `solve_qp` promise, on seeded problems of many families and scales."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from bench.helpers import audit, families
from mirrorjax import Status

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("n", "dtype", "bounded"),
    [(12, "float64", False), (40, "float32", False), (12, "float32", True), (150, "float64", True)],
)
def test_convex_losses_converge_and_never_go_uphill(n, dtype, bounded):
    """They are never called non-convex and never give NaN, at any step limit."""
    for seed in range((4 if n < 100 else 1) * len(families.NAMES)):
        case = families.draw(seed, n, np.dtype(dtype), bounded)
        # Every limit is an array, so that all share one program.
        solutions = [case.solve(max_steps=np.int32(k)) for k in (0, 1, 3, 14, 20, 10_000)]
        for solution in solutions:
            assert audit.faults(case, solution) <= {"unconverged"}, (seed, case.name)
        if case.name in families.HARD:
            continue
        assert solutions[-1].converged, (seed, case.name)

        # A weight whose gradient is clearly on one side is exactly at that bound.
        w, domain = np.asarray(solutions[-1].weights, float), case.domain or mj.Simplex(0, np.inf)
        free, (_, g, H) = (w > domain.lower) & (w < domain.upper), case.evaluate(w)
        if free.any() and case.name not in ("entropy", "multinomial"):  # These allow no 0.
            rounding = np.finfo(dtype).eps * np.max(abs(H) @ abs(w))
            assert np.ptp(g[free]) <= 0.02 * abs(g).max() + 1e3 * rounding, (seed, case.name)


@slow
@pytest.mark.parametrize("seed", [3_003_299, 3_003_809])
def test_an_exact_fit_in_raw_units_is_not_called_converged_early(seed):
    case = families.draw(seed, 40, np.dtype("float32"), False)
    assert case.name == "raw units"
    assert audit.faults(case, case.solve()) <= {"unconverged"}


@slow
@pytest.mark.parametrize("seed", [3_008_842, 3_009_811])
def test_a_distant_optimum_within_loose_bounds_is_not_called_converged_early(seed):
    case = families.draw(seed, 12, np.dtype("float32"), True)
    assert case.name == "loose bounds"
    assert audit.faults(case, case.solve()) <= {"unconverged"}


def test_the_default_is_as_good_as_float32_allows_from_a_very_bad_centre():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = np.geomspace(3e3, 1e6, 30) * (1 + 0.1 * rng.normal(size=(40, 30)))
        b = A[:, :5] @ rng.dirichlet(np.ones(5)) + 100 * rng.normal(size=40)
        found, exact = (
            mj.solve_qp((A.T @ A).astype(t), (-A.T @ b).astype(t)) for t in ("float32", float)
        )
        errors = [np.sum((A @ np.asarray(s.weights, float) - b) ** 2) for s in (found, exact)]
        assert found.converged and errors[0] <= 1.001 * errors[1], seed


@slow
def test_an_explicit_tol_is_relative_to_the_gap_at_the_centre():
    for seed in range(44):
        case = families.draw(seed, 12, np.dtype(float), False, list(families.FAMILIES)[:11])
        solution, centre = case.solve(tol=1e-3), np.full(12, 1 / 12)
        gaps = [
            families.frank_wolfe_gap(w, case.evaluate(w)[1], mj.Simplex())
            for w in (np.asarray(solution.weights), centre)
        ]
        assert solution.converged and gaps[0] <= 1e-3 * gaps[1], (seed, case.name)


@slow
def test_a_loss_that_is_not_convex_is_reported_at_a_stationary_point(dtype):
    def loss(w, A):
        return w @ A @ w + jnp.sum(jnp.cos(5 * w))

    for seed in range(20):
        A = np.random.default_rng(seed).normal(size=(10, 10)) * (seed > 0)  # 0 starts at a maximum.
        solution = mj.minimize(loss, np.full(10, 0.1, dtype), args=(A.astype(dtype),))
        w = np.asarray(solution.weights, float)
        g = (A + A.T) @ w - 5 * np.sin(5 * w)
        assert solution.status == Status.NEGATIVE_CURVATURE and "stationary" in solution.message
        assert (
            float(solution.value) < loss(np.full(10, 0.1), A)
            and w @ g - g.min() < 500 * np.finfo(dtype).eps
        )


@slow
def test_weights_stay_inside_a_boundary_on_which_the_loss_is_undefined():
    c = np.array([0.0, 1, 1e4])
    solution = mj.minimize(lambda w: w @ (c + jnp.log(w)), np.full(3, 1 / 3))
    assert solution.converged and solution.weights[2] > 0
    assert_allclose(solution.weights, np.exp(-c) / np.exp(-c).sum(), atol=1e-14)
    assert_array_equal(mj.minimize(lambda w: w @ c, np.full(3, 1 / 3)).weights, [1, 0, 0])


@slow
def test_an_exact_fit_stops_at_the_rounding_error_of_a_gradient_that_cancels(rng):
    for rank in (2, 60):
        A = rng.normal(size=(60, rank)) @ rng.normal(size=(rank, 150)) + 1
        b = A @ rng.dirichlet(np.ones(150))
        case = families.draw(0, 150, np.dtype(float), True)
        domain = mj.Simplex(np.zeros(150), np.ones(150), np.array(1.0))
        case = case._replace(data=(A, b, 0 * A[0]), w0=np.full(150, 1 / 150), domain=domain)
        solution = case.solve(max_steps=np.int32(1000))
        assert not audit.faults(case, solution), rank
