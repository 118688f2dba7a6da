"""`scqp.quadratic`, static axes, and optimizers from elsewhere."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links, scqp

KEY = jax.random.key(3)
slow = pytest.mark.slow


def drawn(rng, n=12, scale=1.0):
    """Its gradient's level is far from 0, and its matrix is not symmetric."""
    A, B = rng.normal(size=(2, n, n))
    return scale * (A @ A.T / n + 0.1 * np.eye(n) + B - B.T), scale * (rng.normal(size=n) / 3 + 50)


def metrics_by_numpy(Q, c, w):
    Q, c, w = (Q + Q.T) / 2, np.asarray(c, float), np.asarray(w, float) / np.sum(w, dtype=float)
    best = scipy.optimize.minimize(
        lambda x: (x @ Q @ x / 2 + (c - c.mean()) @ x) / Q.max(),
        w,
        method="SLSQP",
        bounds=[(0, 1)] * len(c),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-15,
    ).x
    best /= best.sum()
    value, optimum = (x @ Q @ x / 2 + c @ x for x in (w, best))
    g, support = Q @ w + c, set(np.flatnonzero(best > 1e-6))
    largest = set(np.argsort(-w)[: len(support)])
    return (
        (value - optimum) / max(1, abs(optimum)),
        (w @ g - g.min()) / max(1, abs(value)),
        len(support & largest) / len(support | largest),
    )


FORMS = {
    "dense": lambda Q: Q,
    "table": pandas.DataFrame,
    "sparse": scipy.sparse.csr_array,
    "function": lambda Q: lambda w: jnp.dot((Q + Q.T) / 2, w),
}


@slow
@pytest.mark.parametrize("scale", [1e-4, 1e3])
@pytest.mark.parametrize("form", FORMS)
def test_the_metrics_are_true(form, scale, dtype, rng):
    Q, c = (x.astype(dtype) for x in drawn(rng, scale=scale))
    problem = scqp.quadratic(FORMS[form](Q), c)
    trace = jax.jit(lambda problem: scqp.run(mj.eg(0.5 / scale), problem, 10))(problem)
    assert trace.fw_gap.dtype == dtype
    found = [trace.primal_gap[-1], trace.fw_gap[-1], trace.iou[-1]]
    assert_allclose(found, metrics_by_numpy(Q.astype(float), c, trace.weights), rtol=1e-3)


@slow
@pytest.mark.parametrize("kind", ["one", "batch", "one Q", "function", "planted", "one planted"])
def test_a_sweep_of_given_problems_equals_single_runs(kind, rng):
    Qs, cs = map(np.stack, zip(*(drawn(rng) for _ in range(5)), strict=True))
    if kind == "planted":
        given = jax.vmap(lambda key: scqp.planted(key, 12))(jax.random.split(KEY, 5))
    elif kind == "one planted":
        given = scqp.planted(KEY, 12)
    else:
        forms = {"batch": Qs, "function": FORMS["function"](Qs[0])}
        given = scqp.quadratic(forms.get(kind, Qs[0]), cs[0] if kind == "one" else cs)
    single, qs = given.c.ndim == 1, np.array([0.2, 0.5, 0.9])
    options = {"tol": 0, "snr_db": 60, "memory": 50_000, "instances": 5 if single else 1}
    result = scqp.sweep(mj.geg, KEY, given, 7, learning_rate=0.1, q=qs, **options)

    def alone(q, problem, instance):
        key = jax.random.split(jax.random.fold_in(KEY, instance))[1]
        return scqp.run(mj.geg(0.1, q), problem, 7, key=key, snr_db=60).primal_gap[-1]

    over_instances = jax.vmap(alone, (None, None if single else 0, 0))
    expected = jax.jit(jax.vmap(over_instances, (0, None, None)))(qs, given, np.arange(5))
    assert_allclose(result.primal_gap, expected, rtol=1e-9)
    if kind == "batch":
        assert_allclose(given.solution[3], mj.solve_qp(Qs[3], cs[3]).weights, atol=1e-12)


@slow
def test_a_problem_with_no_certified_solution_is_refused():
    with pytest.raises(ValueError, match="no certified solution"):
        scqp.quadratic(-np.eye(3), np.arange(3.0))
    with pytest.raises(ValueError, match="for problem 1"):
        scqp.quadratic(np.stack([np.eye(3), -np.eye(3)]), np.arange(3.0))
    trace = jax.jit(lambda Q: scqp.run(mj.eg(1.0), scqp.quadratic(Q, np.ones(3)), 2))(-np.eye(3))
    assert np.isnan([trace.primal_gap, trace.iou]).all()


@pytest.mark.parametrize("options", [{"k": 2}, {"instances": 3}, {"dtype": "float32"}], ids=str)
def test_settings_that_contradict_a_given_problem(options):
    shapes = jax.eval_shape(jax.vmap(lambda key: scqp.planted(key, 9)), jax.random.split(KEY))
    batch = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*Leave"):
        scqp.sweep(mj.eg, KEY, batch, 5, learning_rate=1.0, **options)


@slow
@pytest.mark.usefixtures("loose_promotion")
def test_a_run_off_the_simplex_says_so():
    def sgd(learning_rate, projected):
        def update(g, w):
            new = w - learning_rate * g
            return (optax.projections.projection_simplex(new) if projected else new) - w

        return optax.stateless(update)

    grid = {"learning_rate": 1.0, "projected": {"no": False, "yes": True}}
    result = scqp.sweep(sgd, KEY, 200, 1000, **grid)
    assert list(result.status[:, 0]) == ["off simplex", "converged"]
    assert np.isnan([result.steps[0], result.fw_gap[0], result.primal_gap[0]]).all()


@slow
@pytest.mark.usefixtures("loose_promotion")
def test_static_axes_and_fixed_numbers():
    def decaying(T, q):
        return mj.geg(optax.cosine_decay_schedule(1.0, T), q)

    def swept(optimizer=decaying, **grid):
        return scqp.sweep(optimizer, KEY, 60, 20, tol=0, **grid)

    problem = scqp.planted(jax.random.split(jax.random.fold_in(KEY, 0))[0], 60)
    expected = scqp.run(decaying(50, 0.2), problem, 20).fw_gap[-1]
    assert_allclose(swept(T=50, q=[0.1, 0.2]).fw_gap[1], expected, rtol=1e-9)
    with pytest.raises(TypeError, match=r"static=\['T'\]"):
        swept(T=[10, 50], q=[0.1, 0.2])
    assert_allclose(swept(q=[0.1, 0.2], T=[10, 50], static=["T"]).fw_gap[1, 1], expected, rtol=1e-9)

    named = {"natural": links.Natural(), "q": links.Tsallis(0.2)}
    rate = optax.cosine_decay_schedule(1.0, 50)
    result = swept(mj.geg, learning_rate=rate, link=named, history=["fw_gap"])
    found = pickle.loads(pickle.dumps(result)).to_xarray()
    assert_allclose(found.fw_gap_history.sel(link="q", step=20), expected, rtol=1e-9)
    assert (found.attrs["optimizer"], found.attrs["n"], found.attrs["tol"]) == ("geg", 60, 0)
    assert list(result.to_pandas().link) == ["natural", "q"]


@slow
def test_numbers_named_store_and_static_go_to_the_optimizer():
    result = scqp.sweep(
        lambda store, static: mj.eg(store * static), KEY, 60, 5, store=2, static=[0, 1]
    )
    assert_array_equal(result.fw_gap, scqp.sweep(mj.eg, KEY, 60, 5, learning_rate=[0, 2]).fw_gap)


@slow
def test_an_equal_optimizer_compiles_nothing_and_a_changed_one_is_seen(compilations):
    def swept(kappa, steps):
        optimizer = functools.partial(mj.geg, link=links.Kaniadakis(kappa))
        return scqp.sweep(optimizer, KEY, 40, steps, learning_rate=[1.0], history=["fw_gap"])

    first = swept(0.4, 20)
    with compilations() as seen:
        again = swept(0.4, 90)
    assert not seen
    assert_array_equal(again.history["fw_gap"][..., 20], first.fw_gap)
    assert swept(0.5, 20).fw_gap != first.fw_gap


def test_an_optimizer_gets_the_value():
    problem = scqp.planted(KEY, 20)
    optimum = float(problem.loss(problem.solution))
    found = scqp.run(optax.polyak_sgd(1e9, f_min=optimum), problem, 1).weights
    w = np.full(20, 1 / 20)
    g = problem.grad(w)
    assert_allclose(found, w - (problem.loss(w) - optimum) / (g @ g) * g)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: scqp.planted(KEY, 10**12), ValueError, "n can be at most"),
        (lambda: scqp.planted(KEY, 10**9), MemoryError, "Lower n"),
        (lambda: scqp.run(mj.eg(1.0), scqp.planted(KEY, 20), 10**9), MemoryError, "Lower steps"),
        (lambda: scqp.run(mj.eg(1.0), scqp.planted(KEY, 20), 10**10), ValueError, "steps can be"),
        (lambda: scqp.sweep(mj.spectral, KEY, 20, 10**10), ValueError, "steps can be"),
        (lambda: scqp.sweep(mj.spectral, KEY, 10**12, 1), ValueError, "n can be at most"),
    ],
)
def test_sizes_out_of_reach_are_refused(call, error, words, monkeypatch):
    for module in ("_problem", "_run"):
        monkeypatch.setattr(f"mirrorjax.scqp.{module}.host_memory", lambda: 2**34)
    with pytest.raises(error, match=words):
        call()
