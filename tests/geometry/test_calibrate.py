"""`calibrate`, against closed forms, proportional fitting and CVXPY."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import mirrorjax as mj
from bench.helpers import margins
from mirrorjax import links
from mirrorjax.geometry import calibrate, project
from tests import reference

N = 40


@pytest.fixture
def sample(rng):
    """Unequal design weights, rows for the count, an age and an income, and their totals."""
    design = rng.lognormal(4, 0.7, N)
    A = np.stack([np.ones(N), rng.uniform(18, 80, N), rng.lognormal(10, 0.6, N)])
    return design, A, A @ (design * rng.uniform(0.5, 1.7, N))


@pytest.fixture
def people(rng):
    regions, sexes = rng.choice(["north", "south", "west"], N), rng.choice(["f", "m"], N)
    return pd.DataFrame({"region": regions, "sex": sexes}, [f"id {i}" for i in range(N)])


def equal(A, b):
    return mj.Constraint(A, b, b)


def regression_weights(design, A, totals):
    return design * (1 + np.linalg.solve((A * design) @ A.T, totals - A @ design) @ A)


def by_cvxpy(design, q, A, lower, upper, ratio):
    import cvxpy as cp

    g = cp.Variable(len(design))
    distances = {
        0: cp.square(g - 1),
        0.5: cp.power(g, 1.5) / 1.5 - g,
        1: -cp.entr(g) - g,
        2: g - cp.log(g),
    }
    size = abs(A) @ design
    values = (A * design / size[:, None]) @ g
    rows = [values >= lower / size, values <= upper / size, g >= ratio[0], g <= ratio[1]]
    problem = cp.Problem(cp.Minimize(design / design.mean() @ distances[q]), rows)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return design * g.value


def test_the_regression_estimator_has_its_closed_form_and_its_negative_weights(sample):
    design, A, totals = sample
    totals = totals * [1, 1.3, 0.8]
    expected = regression_weights(design, A, totals)
    assert expected.min() < 0
    w = calibrate(design, equal(A, totals), links.Tsallis(0), ratio=(-np.inf, np.inf))
    assert_allclose(w, expected, rtol=1e-11)
    assert calibrate(design, equal(A, totals), links.Tsallis(0)).min() == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": [1.0, -1.0]}, ValueError, "weights must be finite and at least 0"),
        ({"weights": [1.0, np.nan]}, ValueError, "weights must be finite"),
        ({"weights": 1.0}, ValueError, "one weight for each unit"),
        ({"weights": [1.0, 1.0, 1.0]}, ValueError, "a column for each of 3 weights"),
        ({"constraints": []}, ValueError, "constraints is empty"),
        ({"link": 0.5}, TypeError, "link must be a Link"),
        ({"ratio": 2}, TypeError, "ratio must be a pair"),
        ({"ratio": (2, 0.5)}, ValueError, "ratio needs lower ≤ upper"),
        ({"ratio": (0, [2, 2, 2])}, ValueError, "ratio has bounds of shapes"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        calibrate(**{"weights": [1.0, 2.0], "constraints": equal([1, 1], 4)} | arguments)


@pytest.mark.slow
def test_every_estimator_agrees_with_cvxpy(sample, dtype):
    design, A, totals = sample
    qs, lower, upper = [0, 0.5, 1, 2], totals * [1, 1.04, 0.5], totals * [1, 1.2, 0.95]

    def run(q, low, high):
        rows = mj.Constraint(*(x.astype(dtype) for x in (A, lower, upper)))
        return calibrate(design.astype(dtype), rows, links.Tsallis(q), ratio=(low, high))

    across_q = jax.jit(jax.vmap(run, (0, None, None)))
    for ratio in np.array([(0, 100), (0.7, 1.4)], dtype):
        weights = across_q(np.array(qs, dtype), *ratio)
        assert weights.dtype == dtype
        for q, w in zip(qs, weights, strict=True):
            assert_allclose(w, by_cvxpy(design, q, A, lower, upper, ratio), rtol=5e-5)
    assert_allclose((np.asarray(weights) / design).max(1), 1.4, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["euler", "tempesta_exp", "dual"])
def test_any_link_of_the_ratio_is_linear_in_the_rows(sample, name):
    design, A, totals = sample
    link, formula = reference.link_and_formula(name)
    A, totals = A[1:], totals[1:]  # With no row for the count, f(1) matters.
    w = np.asarray(calibrate(design, equal(A, totals), link))
    assert_allclose(A @ w, totals, rtol=1e-13)
    moved = reference.evaluate(formula, w / design) - reference.evaluate(formula, 1 + 1e-30)
    assert_allclose(np.linalg.lstsq(A.T, moved)[0] @ A, moved, atol=1e-11)


@pytest.mark.slow
def test_replicates_keep_their_zeros_and_a_bad_one_spoils_no_other(sample, rng):
    design, A, totals = sample
    replicates = design * rng.multinomial(N, np.full(N, 1 / N), 3)
    replicates[2, 0] = -1
    # A unit that is left out may lie far beyond the link's pole.
    A[2, np.flatnonzero(replicates[0] == 0)[:2]] = 1e9, -1e9
    run = jax.vmap(lambda d: calibrate(d, equal(A, totals), links.Tsallis(2)))
    w, kept = np.asarray(run(replicates)), replicates[0] > 0
    expected = by_cvxpy(replicates[0, kept], 2, A[:, kept], totals, totals, (0, 100))
    assert_allclose(w[0, kept], expected, rtol=1e-5)
    assert not w[0, ~kept].any()
    assert np.isnan(w[2]).all()


@pytest.mark.slow
def test_derivatives_match_finite_differences(sample):
    design, A, totals = sample
    size = (A @ design)[:, None]

    @jax.jit
    def run(design, q, A, totals, cap):
        rows = [equal(A[:2], totals[:2]), mj.Constraint(A[2], upper=0.8 * totals[2])]
        return calibrate(design, rows, links.Tsallis(q), ratio=(0.2, cap))

    arguments = design / 60, 2.0, 60 * N * A / size, N * totals / size[:, 0], 1.8
    assert_allclose((run(*arguments) / arguments[0]).max(), 1.8)
    check_grads(run, arguments, 1, eps=1e-6)


@pytest.mark.slow
def test_every_form_of_dummies_gives_proportional_fitting(people, rng):
    design = pd.Series(rng.uniform(1, 9, N), people.index)
    dummies, sparse = pd.get_dummies(people), pd.get_dummies(people, sparse=True)
    totals = pd.Series([100, 60, 90, 130, 120], dummies.columns)
    codes = [pd.Categorical(people[name]).codes for name in people]
    parts = np.split(totals.to_numpy(), [3])
    expected = margins.proportional_fitting(codes, design.to_numpy(), parts, 1e-14)

    matrix = scipy.sparse.csr_array(dummies.to_numpy(float).T)
    for table in (dummies, dummies.T, sparse, sparse.T, sparse[::-1], dummies[::-1].T):
        assert_allclose(calibrate(design, equal(table, totals[::-1])), expected, rtol=1e-12)
    for fun in (matrix, BCOO.from_scipy_sparse(matrix)):
        rows = equal(fun, totals.to_numpy())
        assert_allclose(calibrate(design, rows), expected, rtol=1e-12)
    # A dropped category leaves some people with fewer entries. Here they are traced too.
    dropped = [equal(matrix[1:3], parts[0][1:]), equal(matrix[3:].toarray(), parts[1])]
    dropped.append(equal(scipy.sparse.csr_array((1, N)), 0))
    assert_allclose(jax.jit(calibrate)(design.to_numpy(), dropped), expected, rtol=1e-12)


@pytest.mark.slow
def test_a_conflict_names_the_margins_by_their_labels(people):
    dummies = pd.get_dummies(people.assign(adult=True))
    totals = {"adult": 250, "region_north": 100, "sex_f": 130, "sex_m": 121}
    with pytest.raises(ValueError, match="infeasible") as error:
        calibrate(np.ones(N), equal(dummies, totals))
    assert [name for name in totals if repr(name) in str(error.value)] == [
        "adult",
        "sex_f",
        "sex_m",
    ]
    with pytest.raises(ValueError, match=r"'region_north'.*cannot be met.*ratio"):
        calibrate(np.ones(N), equal(dummies, {"region_north": 100}), ratio=(0.5, 2))


@pytest.mark.slow
@pytest.mark.cpu
def test_dummies_never_become_dense():
    codes, *_ = margins.population(50_000, 0, variables=2, levels=200)
    table = pd.DataFrame({i: pd.Categorical(x) for i, x in enumerate(codes)})
    dummies, sparse = pd.get_dummies(table), pd.get_dummies(table, sparse=True)
    totals, design = pd.Series(1.0, dummies.columns), np.ones(len(table))
    for form in (dummies, dummies.T, sparse):
        tracemalloc.start()
        run = jax.jit(lambda design, form=form: calibrate(design, equal(form, totals)))
        lowered = run.lower(design)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < dummies.size  # A byte for each.
    assert lowered.compile().memory_analysis().temp_size_in_bytes < dummies.size


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("function", ["calibrate", "project"])
def test_small_margins_are_met_in_float32(function, rng):
    n, levels = 100_000, 400
    shares = 1 / np.arange(1, levels + 1)
    codes = [rng.choice(levels, n, p=shares / shares.sum()), np.sort(rng.integers(2, size=n))]
    true = np.exp(rng.normal(0, 2, levels)[codes[0]] + codes[1])
    totals = [np.bincount(x, true / true.sum()) for x in codes]
    assert totals[0].min() < 1e-5
    rows, design = equal(margins.one_hot(codes, levels).T, np.concatenate(totals)), np.ones(n) / n
    if function == "calibrate":
        w = calibrate(design, rows)
    else:
        w = project(design, links.Natural(), constraints=rows)
    assert margins.miss(codes, np.asarray(w, float), totals) < 1e-6


@pytest.mark.slow
def test_a_year_beside_margins_in_float32_and_in_any_unit_of_weight(rng):
    n = 5000
    groups, year = np.eye(4)[rng.integers(4, size=n)].T, rng.integers(2000, 2020, n)
    A, design = np.vstack([groups, year, rng.lognormal(10, 1, n)]), rng.uniform(1, 5, n)
    totals = A @ (design * (1 + (year - 2010) / 30))
    single = [x.astype(np.float32) for x in (A, totals)]
    expected = regression_weights(design, *(x.astype(float) for x in single))
    for scale in (1e-5, 1, 1e5):
        w = calibrate((scale * design).astype(np.float32), equal(*single), links.Tsallis(0))
        assert_allclose(w, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_weights_scale_matters_if_no_row_fixes_their_sum(sample):
    design, A, totals = sample
    design, A, totals = 1e4 * design, A[1:], totals[1:]
    w = calibrate(design, equal(A, totals), links.Tsallis(0), ratio=(-np.inf, np.inf))
    assert_allclose(w, regression_weights(design, A, totals), rtol=1e-10)
    # Rows that all but fix the sum: a start from the mean ratio would give other weights.
    A[0] = 1 + 1e-5 * A[0]
    totals[0] = totals[1] / np.average(A[1], weights=design)
    w = calibrate(design, equal(A, totals), links.Tsallis(0), ratio=(-np.inf, np.inf))
    assert_allclose(w, regression_weights(design, A, totals), rtol=1e-8)
