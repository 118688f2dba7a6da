"""Answers, statuses and inputs of the solvers. Sizes recur, because each new one compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import Status, links, scqp
from tests.reference import FAMILIES, PRIMAL, fw_gap, sorted_projection

SMALL = np.array([[4.0, 1.0], [1.0, 2.0]])


def covariance(rng, n=95, observations=30):
    returns = rng.normal(size=(observations, n)) + rng.normal(size=(observations, 1))
    returns[:, 1] = returns[:, 0]
    return np.cov(returns.T), 0.1 * rng.normal(size=n)


def test_small_cases():
    solution = mj.solve_qp(SMALL)
    assert_allclose([*solution.weights, solution.value], [0.25, 0.75, 0.875])
    assert solution.converged and solution.message.startswith("Converged")
    assert_array_equal(mj.solve_qp(np.eye(3), [0.0, 0, 5]).weights, [0.5, 0.5, 0])
    assert_array_equal(mj.solve_qp(np.zeros((3, 3)), [2.0, 1, 5]).weights, [0, 1, 0])
    assert mj.solve_qp(np.zeros((3, 3)), np.zeros(3)).converged
    assert mj.solve_qp(np.eye(3), np.zeros(3)).steps == 0


@pytest.mark.slow
def test_one_variable():
    solution = mj.solve_qp([[3.0]], [1.0])
    assert (solution.weights, solution.value, solution.converged) == (1, 2.5, True)


@pytest.mark.slow
def test_warm_starts(rng):
    Q, c = covariance(rng)
    cold = mj.solve_qp(Q, c)
    again, nearby = (mj.solve_qp(Q, x, w0=cold.weights) for x in (c, 1.01 * c))
    assert again.converged and again.steps == 0
    assert nearby.converged and nearby.steps < cold.steps
    dusty = mj.solve_qp(Q, c, w0=cold.weights + 1e-16)
    assert_array_equal(dusty.weights > 0, cold.weights > 0)


def test_singular_covariance_at_any_scale(rng, dtype):
    Q, c = covariance(rng)
    first, start = None, fw_gap(Q, c, np.full(95, 1 / 95))
    for factor in (1, 1e-25, 3.7, 1e25):
        solution = mj.solve_qp((factor * Q).astype(dtype), (factor * c).astype(dtype))
        first = solution.weights if first is None else first
        assert solution.converged and solution.weights.dtype == solution.value.dtype == dtype
        assert fw_gap(Q, c, solution.weights) <= start * (1e-5 if dtype == "float32" else 1e-12)
        assert_allclose(solution.weights, first, atol=200 * np.finfo(dtype).eps)
        assert_array_equal(solution.weights == 0, first == 0)


@pytest.mark.slow
def test_a_nan_instance_is_flagged_alone_and_holds_up_nothing(rng):
    Q, c = covariance(rng)
    cs = np.stack([c, np.where(np.arange(95) == 7, np.nan, c), 0 * c, 50 * c])
    batch = jax.vmap(lambda c: mj.solve_qp(Q, c))(cs)
    assert_array_equal(batch.status, [0, Status.NON_FINITE, 0, 0])
    assert batch.steps[1] == 0 and np.isnan(batch.weights[1]).all()
    assert "NaN" in batch.message[1]
    for i in (0, 2, 3):
        assert_allclose(batch.value[i], mj.solve_qp(Q, cs[i]).value, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(37,), (2, 19), (19, 2)])
def test_a_batch_of_several_blocks_equals_single_solves(rng, shape):
    problems = [covariance(rng, 12, 20) for _ in range(np.prod(shape))]
    solve = mj.solve_qp
    for _ in shape:
        solve = jax.vmap(solve)
    batch = solve(*(np.reshape(x, shape + x[0].shape) for x in zip(*problems, strict=True)))
    singles = [jax.jit(mj.solve_qp)(Q, c) for Q, c in problems]
    assert_allclose(batch.weights.reshape(-1, 12), [s.weights for s in singles], atol=1e-12)
    assert_array_equal(batch.steps.ravel(), [s.steps for s in singles])


@pytest.mark.slow
@pytest.mark.parametrize("n", [12, 60])
def test_an_answer_does_not_depend_on_the_rest_of_its_batch(n, rng):
    """Q is singular and the optima are not unique. The companions need Newton's method, or fail."""
    A = rng.normal(size=(4, n))
    cs = (
        -(rng.dirichlet(np.ones(n), 20) + rng.choice([0, 1], (20, 1)) * rng.normal(size=(20, n)))
        @ A.T
        @ A
    )
    Qs = np.stack([A.T @ A] * 20)
    solve = jax.jit(jax.vmap(mj.solve_qp))
    alone = jax.block_until_ready(solve(Qs, cs))  # JAX may read NumPy's memory after it returns.
    Qs[::2], cs[0] = Qs[::2] - np.eye(n), np.nan
    mixed = solve(Qs, cs)
    assert alone.converged.all() and not mixed.converged[::2].any()
    for before, after in zip(alone, mixed, strict=True):
        assert_array_equal(before[1::2], after[1::2])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "upper"), [(32, None), (23, 0.2)])
def test_a_large_batch_widens_the_faces_that_fill(rng, n, upper):
    """Pivots alone must solve it: with Q near the identity, one for each weight that enters."""
    A = np.eye(n) + 0.01 * rng.normal(size=(n, n))
    Q, cs = A.T @ A, rng.normal(size=(128, n)) * np.geomspace(1e-3, 1, 128)[:, None]
    domain = upper and mj.Simplex(upper=upper)
    batch = jax.jit(jax.vmap(lambda c: mj.solve_qp(Q, c, domain=domain)))(cs)
    w, supports = np.asarray(batch.weights), np.count_nonzero(batch.weights, 1)
    assert supports.min() < 16 and supports.max() == n and batch.converged.all()
    assert np.all(np.asarray(batch.steps) <= supports + 8)
    # No weight that can fall has a larger gradient than one that can rise.
    g = w @ Q + cs
    falling, rising = np.where(w > 0, g, -np.inf), np.where(w < (upper or 2), g, np.inf)
    assert np.max(falling.max(1) - rising.min(1)) < 1e-13
    assert_allclose(w.sum(1), 1, rtol=1e-14)


@pytest.mark.slow
def test_the_program_for_accelerators_solves_a_batch(rng, monkeypatch):
    """No other test has 21 weights, so nothing here was traced for a CPU."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    targets = rng.normal(size=(128, 21)) * np.geomspace(1e-3, 1, 128)[:, None]

    def solve(target):
        cold = mj.solve_qp(np.eye(21), -target)
        return cold, mj.solve_qp(np.eye(21), -target[::-1], w0=cold.weights)

    cold, warm = jax.jit(jax.vmap(solve))(targets)
    expected = np.array([sorted_projection(target) for target in targets])
    assert_allclose(cold.weights, expected, atol=1e-13)
    assert_allclose(warm.weights, expected[:, ::-1], atol=1e-13)
    assert_array_equal(cold.steps, np.count_nonzero(expected, 1) - 1)


@pytest.mark.slow
def test_every_status_with_and_without_jit(rng):
    Q, c = (x.astype("float32") for x in covariance(rng))
    cases = [
        (Q, 1e-4, 999, Status.CONVERGED, "Converged"),
        (Q, 1e-4, 2, Status.STEP_LIMIT, "max_steps"),
        (Q, 1e-12, 999, Status.STALLED, "float64"),
        (Q + np.inf, 1e-4, 999, Status.NON_FINITE, "NaN"),
        (Q - 2 * np.eye(95, dtype="float32"), 1e-4, 999, Status.NEGATIVE_CURVATURE, "convex"),
    ]

    def solve(Q, tol, max_steps):
        return mj.solve_qp(Q, c, tol=tol, max_steps=max_steps)

    for *arguments, status, advice in cases:
        compiled = jax.jit(solve)(*arguments)
        assert compiled.steps <= 100  # The host's dual method takes a step for each weight at 0.
        for solution in (solve(*arguments), compiled):
            assert solution.status == status
            assert solution.converged == (status == Status.CONVERGED)
            assert solution.steps <= arguments[-1]
            assert advice in solution.message
    limited = solve(Q, 1e-4, 2)
    assert_allclose([limited.weights.sum(), limited.gap], [1, fw_gap(Q, c, limited.weights)], 1e-5)


@pytest.mark.slow
def test_negative_curvature_without_a_matrix(rng):
    A = rng.normal(size=(12, 12))
    assert mj.solve_qp(lambda w: (A + A.T) @ w, np.zeros(12)).status == Status.NEGATIVE_CURVATURE
    concave = mj.minimize(lambda w: -w @ w, rng.dirichlet(np.ones(12)))
    assert concave.status == Status.NEGATIVE_CURVATURE


@pytest.mark.parametrize(
    "Q",
    [
        SMALL.tolist(),
        pd.DataFrame(SMALL),
        pd.DataFrame(SMALL).astype("Int64"),
        np.array([[4.0, 3.0], [-1.0, 2.0]]),
        pytest.param(SMALL.astype(int), marks=pytest.mark.slow),
        pytest.param(jnp.asarray(SMALL, jnp.bfloat16), marks=pytest.mark.slow),
        pytest.param(scipy.sparse.csr_array(SMALL), marks=pytest.mark.slow),
        sparse.BCOO.fromdense(np.array([[4.0, 2.0], [0.0, 2.0]])),
    ],
    ids=lambda Q: type(Q).__name__,
)
def test_forms_of_q(Q):
    assert_allclose(np.asarray(mj.solve_qp(Q).weights, float), [0.25, 0.75])


@pytest.mark.slow
def test_planted_problems_without_a_matrix_compile_once(compilations, dtype):
    problems = [scqp.planted(jax.random.key(seed), 2000, dtype=dtype) for seed in range(3)]
    solutions = [mj.solve_qp(problems[0].matvec, problems[0].c)]
    with compilations() as seen:
        solutions += [mj.solve_qp(problem.matvec, problem.c) for problem in problems[1:]]
    assert not seen
    for problem, solution in zip(problems, solutions, strict=True):
        assert solution.converged and solution.steps < 300
        assert_array_equal(solution.weights > 0, problem.solution > 0)
        assert_allclose(
            solution.weights, problem.solution, rtol=1e-3 if dtype == "float32" else 1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        *(FAMILIES[x].link for x in PRIMAL[::2]),
        links.Dual(links.Tsallis(0.25)),
    ],
    ids=[*PRIMAL[::2], "dual"],
)
def test_any_link_gives_the_same_solution(link, rng):
    Q, c = covariance(rng, 20, 40)
    expected, found = mj.solve_qp(Q, c), mj.solve_qp(Q, c, link=link)
    assert found.converged
    assert_allclose(found.weights, expected.weights, atol=1e-9)
    assert_array_equal(found.weights == 0, expected.weights == 0)


@pytest.mark.slow
def test_minimize_with_an_infinite_gradient_at_the_boundary():
    costs = np.array([0.0, 5.0, 30.0])
    solution = mj.minimize(
        lambda w, c, name: w @ (c + jnp.log(w)),
        [0.5, 0.25, 0.25],
        args=(pd.Series(costs), "a static argument"),
        link=links.Natural(),
    )
    assert solution.converged
    assert_allclose(solution.weights, jax.nn.softmax(-costs), rtol=1e-6)


@pytest.mark.slow
def test_a_traced_start_off_the_simplex_is_flagged():
    starts = jnp.array([[0.5, 0.5], [0.5, 0.7], [-1.0, 2.0]])
    batch = jax.vmap(lambda w0: mj.minimize(lambda w: w @ SMALL @ w, w0))(starts)
    assert_array_equal(batch.status, [0, Status.NON_FINITE, Status.NON_FINITE])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mj.solve_qp(np.eye(3), np.ones(2)), ValueError, r"\(2,\).*\(3, 3\)"),
        (lambda: mj.solve_qp(np.eye(3), w0=[0.5, 0.5]), ValueError, r"\(2,\).*\(3, 3\)"),
        (lambda: mj.solve_qp(np.ones((2, 3)), np.ones(3)), ValueError, r"\(2, 3\).*\(3,\)"),
        (lambda: mj.solve_qp(np.ones((4, 2, 2))), ValueError, "vmap"),
        (lambda: mj.solve_qp(np.ones((0, 0))), ValueError, "non-empty"),
        (lambda: mj.solve_qp([[1, 2], [3]]), TypeError, "rectangular"),
        (lambda: mj.solve_qp(pd.DataFrame(SMALL), pd.Series([1, 2], [1, 0])), ValueError, "order"),
        (lambda: mj.solve_qp(1j * SMALL), TypeError, "real"),
        (lambda: mj.solve_qp(lambda w: w), ValueError, "Pass c"),
        (lambda: mj.solve_qp(lambda w: w[:1], np.ones(2)), ValueError, r"\(2,\).*\(1,\)"),
        (lambda: mj.solve_qp(SMALL, w0=[0.5, 0.6]), ValueError, "sum to 1"),
        (lambda: mj.solve_qp(SMALL, tol=-1), ValueError, "tol"),
        (lambda: mj.solve_qp(SMALL, max_steps=1.5), ValueError, "max_steps"),
        (lambda: mj.solve_qp(SMALL, link=links.SuperExponential(0.5, 1)), ValueError, "domain"),
        (lambda: mj.minimize(lambda w: w, [0.5, 0.5]), ValueError, r"shape \(\)"),
        (lambda: mj.minimize(jnp.vdot, [0.5, 0.5], args=np.ones(2)), TypeError, "tuple"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
