"""`project` under linear constraints, against published answers and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import mirrorjax as mj
from bench.helpers import surveys
from mirrorjax import links
from mirrorjax.geometry import project

N = 12
COLUMNS = ["age", "educ", "married", "nodegree", "re74"]


@pytest.fixture
def rows(rng):
    """A prior, three rows, and values that positive weights give them."""
    A = rng.normal(size=(3, N))
    return rng.dirichlet(np.full(N, 5.0)), A, A @ rng.dirichlet(np.full(N, 3.0))


def equal(A, b):
    return mj.Constraint(A, b, b)


def by_slsqp(prior, q, A, lower, upper, cap=1.0):
    def divergence(w):
        if q == 1:
            return w @ np.log(w / prior), np.log(w / prior) + 1
        a = 1 - q
        potential = -np.log(w) if q == 2 else w ** (a + 1) / (a * (a + 1))
        return np.sum(potential - w * prior**a / a), (w**a - prior**a) / a

    sides = [np.r_[1.0, bound] for bound in (lower, upper)]
    M, same = np.vstack([np.ones(N), A]), sides[0] == sides[1]
    groups = [
        scipy.optimize.LinearConstraint(M[x], sides[0][x], sides[1][x])
        for x in (same, ~same)
        if x.any()
    ]
    options = {"ftol": 1e-15, "maxiter": 1000}
    bounds = [(1e-9, cap)] * N
    return scipy.optimize.minimize(
        divergence, prior, jac=True, bounds=bounds, constraints=groups, options=options
    ).x


def test_entropy_balancing_in_float32_agrees_with_slsqp(rows):
    prior, A, b = (x.astype(np.float32) for x in rows)
    w = project(prior, links.Natural(), constraints=equal(A, b))
    assert w.dtype == np.float32
    assert_allclose(w, by_slsqp(rows[0], 1, rows[1], rows[2], rows[2]), atol=1e-6)


@pytest.mark.slow
def test_job_training_in_its_own_units_across_q(data, dtype):
    controls, treated = data.job_training()
    A, b = controls[COLUMNS].T.to_numpy(dtype), treated[COLUMNS].mean().to_numpy(dtype)
    prior = np.full(len(controls), 1 / len(controls), dtype)
    balanced = jax.vmap(lambda q: project(prior, links.Tsallis(q), constraints=equal(A, b)))
    w = balanced(jnp.array([0, 1, 2], dtype))
    assert w.dtype == dtype
    w = np.asarray(w, float)
    assert_allclose(1 / np.sum(w**2, 1), [264.881, 252.121, 184.864], rtol=2e-5)
    effects = treated.re78.mean() - w @ controls.re78.to_numpy()
    assert_allclose(effects, [902.881, 853.317, 822.538], rtol=2e-5)
    assert np.sum(w == 0, 1).tolist() == [83, 0, 0]


def test_a_conflict_names_its_rows_and_no_others(rows):
    prior, A, b = rows
    table = pd.DataFrame([*A, A[0] + A[2]], ["age", "income", "height", "sum"])
    with pytest.raises(ValueError, match="infeasible") as error:
        project(prior, constraints=equal(table, np.append(b, b[0] + b[2] + 0.01)))
    named = [name for name in table.index if repr(name) in str(error.value)]
    assert named == ["age", "height", "sum"]


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        (mj.Constraint(np.ones((N, 2)), 0), ValueError, r"constraints.fun has shape.*Transpose"),
        ([mj.Constraint(np.ones((2, N)), [0, 0, 0])], ValueError, r"constraints\[0\].lower has"),
        ({"type": "eq"}, TypeError, "must be a Constraint"),
        (mj.Constraint(lambda w: (w[0], w[1]), 0), ValueError, "must return one array"),
    ],
)
def test_malformed_constraints_are_named(rows, constraint, error, message):
    with pytest.raises(error, match=message):
        project(rows[0], constraints=constraint)


@pytest.mark.slow
def test_inequalities_and_caps_agree_with_slsqp(rows):
    prior, A, b = rows
    lower, upper = b + np.array([0, 0.02, -np.inf]), b + np.array([0, 0.3, -0.02])
    qs, domain = [0.0, 0.5, 1.0, 1.5, 2.0], mj.Simplex(upper=0.12)

    def projected(q):
        constraint = mj.Constraint(A, lower, upper)
        return project(prior, links.Tsallis(q), domain=domain, constraints=constraint)

    for q, w in zip(qs, jax.vmap(projected)(jnp.array(qs)), strict=True):
        assert_allclose(w, by_slsqp(prior, q, A, lower, upper, 0.12), atol=1e-6)
        assert w.max() == 0.12


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [links.Tsallis(1.0), links.Kaniadakis(0.5), links.Dual(links.Tsallis(0.25))], ids=repr
)
def test_any_link_moves_along_the_rows_alone(rows, link):
    prior, A, b = rows
    w = project(prior, link, constraints=equal(A, b))
    assert_allclose(np.r_[A @ w, w.sum()], np.r_[b, 1], atol=1e-14)
    span, free = np.vstack([np.ones(N), A]).T, np.asarray(w > 0)
    moved = np.asarray(link.forward(w) - link.forward(prior))[free]
    assert_allclose(span[free] @ np.linalg.lstsq(span[free], moved)[0], moved, atol=1e-11)


@pytest.mark.slow
def test_a_batch_of_targets_gives_nan_for_the_impossible_ones_alone(rows):
    prior, A, b = rows
    targets = np.stack([b, A.max(1) + 1, b * np.nan, A @ prior])
    w = jax.vmap(lambda b: project(prior, links.Natural(), constraints=equal(A, b)))(targets)
    assert np.isnan(w[1:3]).all()
    assert_allclose(w[0], by_slsqp(prior, 1, A, b, b), atol=1e-7)
    assert_allclose(w[3], prior, rtol=1e-13)


@pytest.mark.slow
def test_redundant_rows_an_empty_group_and_a_prior_of_zero(dtype):
    groups, prior = np.eye(3, dtype=dtype)[np.arange(N) % 3].T, np.arange(N, dtype=dtype)
    shares = np.array([0.25, 0.75, 0], dtype)
    w = project(prior, links.Natural(), constraints=equal(groups, shares))
    assert_allclose(w, prior * ((shares / (groups @ prior)) @ groups), atol=8 * np.finfo(dtype).eps)
    assert w[0] == 0


@pytest.mark.slow
def test_sparse_matrices_functions_and_labels_mean_the_same(rows):
    prior, A, b = rows
    expected, labels = by_slsqp(prior, 0, A, b, b), [f"unit {i}" for i in range(N)]
    for fun in (scipy.sparse.csr_array(A), lambda w: A @ w):
        assert_allclose(project(prior, constraints=equal(fun, b)), expected, atol=1e-7)
    table, goals = pd.DataFrame(A, list("abc"), labels), pd.Series(b, list("abc"))
    reordered = equal(table.iloc[:, ::-1], goals[::-1])
    assert_allclose(project(pd.Series(prior, labels), constraints=reordered), expected, atol=1e-7)
    for fun, upper in ((lambda w: w @ w, 0.085), (lambda w: (w > 0).sum(), 5)):
        with pytest.raises(ValueError, match="must be linear"):
            project(prior, constraints=mj.Constraint(fun, upper=upper))


@pytest.mark.slow
def test_a_matrix_holds_for_each_simplex_and_a_function_couples_them(rows, rng):
    prior, A, b = rows
    priors = np.stack([prior, prior[::-1]])
    w = project(priors.T, axis=0, constraints=equal(A, b))
    assert_allclose(w.T, [by_slsqp(x, 0, A, b, b) for x in priors], atol=1e-7)

    # With given sums of the columns too, it is the fixed point of Sinkhorn's scaling.
    K, columns = rng.uniform(0.1, 1, (3, 4)), np.array([0.5, 0.5, 1, 1])
    plan = project(K, links.Natural(), constraints=equal(lambda P: P.sum(0), columns))
    for _ in range(200):
        K = K * columns / K.sum(0)
        K /= K.sum(1, keepdims=True)
    assert_allclose(plan, K, rtol=1e-12)


@pytest.mark.slow
def test_derivatives_match_finite_differences(rows):
    prior, A, b = rows

    @jax.jit
    def projected(prior, q, A, b, cap):
        constraint = mj.Constraint(A, b, b + np.array([0, 0.5, np.inf]))
        return project(
            prior, links.Tsallis(q), domain=mj.Simplex(upper=cap), constraints=constraint
        )

    check_grads(projected, (prior, 1.5, A, b, 0.11), 1, eps=1e-6)


@pytest.mark.slow
@pytest.mark.cpu
def test_many_weights_need_a_few_copies_of_the_matrix(rng):
    n, dtype = 50_000, np.float32
    A, b = rng.normal(100, 1, (20, n)).astype(dtype), np.full(20, 100.1, dtype)
    prior = np.full(n, 1 / n, dtype)
    run = jax.jit(lambda A: project(prior, links.Natural(), constraints=equal(A, b)))
    compiled = run.lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * A.nbytes
    w = np.asarray(compiled(A), float)
    assert_allclose(A @ w / w.sum(), b, atol=1e-4)
    assert_allclose(w.sum(), 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
def test_empirical_likelihood_holds_where_a_few_weights_are_a_thousand_times_the_rest():
    X, target = surveys.survey(100_000)
    w = surveys.project(X, target, 2.0)().astype(float)
    assert w.max() > 1000 * np.median(w)
    assert_allclose(w @ X, target, atol=2e-6)


@pytest.mark.slow
def test_a_game_s_equilibrium_is_found_though_the_set_has_no_interior(rng, dtype):
    n = 30
    B = rng.normal(size=(30, n, n)).astype(dtype)
    games, uniform = B - B.swapaxes(1, 2), np.full(n, 1 / n, dtype)
    solve = jax.vmap(
        lambda A: project(uniform, links.Natural(), constraints=mj.Constraint(A, upper=0))
    )
    for A, w in zip(games.astype(float), np.asarray(solve(games), float), strict=True):
        assert (A @ w).max() < 100 * np.finfo(dtype).eps
        if dtype == np.float64:
            exact = scipy.optimize.linprog(np.zeros(n), A, np.zeros(n), np.ones((1, n)), 1).x
            assert_allclose(w, exact, atol=1e-8)


@pytest.mark.slow
def test_rows_hold_to_rounding_though_the_link_s_origin_is_far_away(rows):
    prior, A, b = rows
    w = project(prior, links.Natural(), domain=mj.Simplex(-1000), constraints=equal(A, b))
    assert_allclose(A @ w, b, atol=2e-14)


def test_a_link_without_an_origin_draws_a_warning():
    with pytest.warns(UserWarning, match="link has no effect.*Euclidean"):
        w = project([-1.0, 2.0], links.Natural(), domain=mj.Box(upper=1))
    assert w.tolist() == [-1, 1]
