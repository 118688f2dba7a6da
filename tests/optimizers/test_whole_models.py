"""`spectral` and `adaptive` on many simplices that share a loss, alone or beside Adam."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from bench.helpers import models
from bench.helpers.training import softmax_adam
from tests.optimizers import coupled
from tests.optimizers.test_untuned import path
from tests.reference import bounded_projection, sorted_projection

pytestmark = pytest.mark.usefixtures("exact_gradients")
slow = pytest.mark.slow
UNIFORM = functools.partial(np.full, fill_value=0.25)


def decayed(steps, **options):
    return mj.adaptive(optax.linear_schedule(1.0, 0.0, steps), **options)


def losses(optimizer, loss, start, steps):
    iterates, _ = path(optimizer, lambda w, _: jax.grad(loss)(w), start, steps)
    return np.asarray(jax.vmap(loss)(iterates))


def excess_losses(case, run):
    """Along a run, over the first. The optimum is bounded below by a Frank–Wolfe gap."""
    iterates, values = run(case)
    bound = max(map(case.lower_bound, iterates[99::50]))
    return (values - bound) / (values[0] - bound)


@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize(
    ("precision", "bounded"),
    [
        ("float32", False),
        ("float64", False),
        pytest.param("float32", True, marks=slow),
        pytest.param("float64", True, marks=slow),
    ],
)
def test_spectral_converges_on_a_convex_loss_and_stays_there(precision, bounded):
    run = coupled.runner(lambda domain: mj.spectral(domain=domain), 1500)
    for seed in range(1000, 1024):
        excess = excess_losses(coupled.draw(seed, precision, bounded), run)
        converged = np.flatnonzero(excess < 1e-5)
        assert converged.size and converged[0] < 750, seed
        assert excess[750:].max() < 1e-4, seed


@slow
@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize(("precision", "bounded"), [("float32", True), ("float64", False)])
def test_adaptive_converges_on_a_convex_loss_and_stays_there(precision, bounded):
    run = coupled.runner(lambda domain: decayed(1500, domain=domain), 1500)
    reference = coupled.runner(lambda domain: mj.spectral(domain=domain), 500)
    for seed in range(1000, 1024):
        case = coupled.draw(seed, precision, bounded)
        values = run(case)[1]
        best = np.nanmin(reference(case)[1])  # The test above certifies such values.
        assert values[-150:].max() - best < 1e-2 * (values[0] - best), seed


@slow
def test_rows_coupled_by_their_column_sums():
    targets = np.array([2, 1.2, 0.8])

    def loss(W):
        return jnp.sum((W.sum(0) - targets) ** 2) + 0.1 * jnp.sum((W - np.eye(4, 3)) ** 2)

    # Projected gradient steps at 1 / L, in NumPy.
    W = start = np.full((4, 3), 1 / 3)
    for _ in range(2000):
        gradient = 2 * (W.sum(0) - targets) + 0.2 * (W - np.eye(4, 3))
        W = np.array([sorted_projection(row) for row in W - gradient / 8.2])
    assert_allclose(losses(mj.spectral(), loss, start, 1500)[100:], loss(W), rtol=1e-12)


@slow
@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [(mj.spectral(), 1e-5), (decayed(1000), 1e-3)],
    ids=["spectral", "adaptive"],
)
def test_a_topic_model_reaches_the_value_of_em_and_is_never_infinite(optimizer, tolerance, rng):
    documents = rng.dirichlet(np.full(4, 0.5), 60) @ rng.dirichlet(np.full(50, 0.2), 4)
    counts = np.array([rng.multinomial(100, p) for p in documents], float)
    T, P = start = rng.dirichlet(np.ones(4), 60), rng.dirichlet(np.ones(50), 4)

    def loss(params):  # As a user writes it: an exact zero would give 0 · log 0.
        return -jnp.sum(counts * jnp.log(params[0] @ params[1]))

    for _ in range(3000):
        ratios = counts / (T @ P)
        T, P = T * (ratios @ P.T) + 1e-100, P * (T.T @ ratios) + 1e-100
        T, P = T / T.sum(1, keepdims=True), P / P.sum(1, keepdims=True)
    values = losses(optimizer, loss, start, 1000)
    assert np.isfinite(values).all()
    assert values[-100:].max() < loss((T, P)) * (1 + tolerance)


@slow
@pytest.mark.usefixtures("loose_promotion")
def test_leaves_of_any_shape_dtype_and_domain_share_one_loss():
    columns = np.array([4.5, 3, 2, 0.5])

    def loss(p):
        total = p["rows"].sum(0) + p["capped"] + p["narrow"].sum((0, 1))
        ridge = sum(jnp.sum(x**2) for x in jax.tree.leaves(p))
        return 50 * jnp.sum((total - columns) ** 2) + ridge

    start = {"rows": UNIFORM((3, 4)), "capped": UNIFORM(4), "empty": np.zeros((0, 4))}
    start["narrow"] = UNIFORM((2, 3, 4), dtype="float32")
    domain = dict.fromkeys(start) | {"capped": mj.Simplex(upper=0.3)}
    iterates, _ = path(mj.spectral(domain=domain), lambda p, _: jax.grad(loss)(p), start, 300)
    # The nine uncapped rows are equal at the optimum. So minimize over them and the other in turn.
    capped = UNIFORM(4)
    for _ in range(2000):
        row = sorted_projection((columns - capped) / (9 + 1 / 50))
        capped = bounded_projection((columns - 9 * row) / (1 + 1 / 50), domain["capped"])
    assert iterates["narrow"].dtype == "float32"
    assert_allclose(iterates["narrow"][-1, 1, 2], row, atol=2e-3)
    assert_allclose(iterates["capped"][-1], capped, atol=2e-3)


@slow
def test_unrelated_rows_of_any_scale_all_converge(dtype, rng):
    A = (rng.normal(size=(16, 20, 6)) * rng.uniform(1, 4, (16, 1, 6))).astype(dtype)
    solution = rng.dirichlet(np.ones(6), 16).astype(dtype)
    scales = np.logspace(-12, 12, 16, dtype=dtype)[:, None]

    def gradient(W, _):
        return scales * jnp.einsum("imn,imk,ik->in", A, A, W - solution)

    iterates, _ = path(mj.spectral(), gradient, np.full((16, 6), 1 / 6, dtype), 600)
    assert abs(iterates[300:] - solution).max() < 1e-4


def mixture_run(ours, batch, rate, steps):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(8, 2))[rng.integers(8, size=400)] + 0.1 * rng.normal(size=(400, 2))
    model, points = models.gaussian_mixture(points, 8), jnp.asarray(points)
    optimizer = optax.partition({"weights": ours, "free": optax.adam(rate)}, ("weights", "free"))

    def run(key):
        def gradient(params, t):
            rows = jax.random.randint(jax.random.fold_in(key, t), (64,), 0, 400)
            return jax.grad(lambda p: model.loss(*p, points[rows] if batch else points))(params)

        params = jax.tree.map(
            lambda x: x[-1], path(optimizer, gradient, model.start(key), steps)[0]
        )
        return model.loss(*params, points), jnp.sum(params[0] < 0.01)

    return np.mean(jax.lax.map(run, jax.random.split(jax.random.key(0), 6)), 1)


@slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize(
    ("ours", "batch", "rate", "steps"),
    [
        pytest.param(decayed(1000), True, 0.03, 1000, id="adaptive"),
        pytest.param(decayed(10_000), True, 0.002, 10_000, id="adaptive beside a slow Adam"),
        pytest.param(mj.spectral(), False, 0.03, 1000, id="spectral"),
    ],
)
def test_components_survive_while_adam_trains_their_means(ours, batch, rate, steps):
    loss, dead = mixture_run(ours, batch, rate, steps)
    their_loss, their_dead = mixture_run(softmax_adam(rate), batch, rate, steps)
    assert loss < their_loss + 0.05
    assert dead <= their_dead + 0.5


@slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize(
    ("schedule", "noise", "steps"),
    [
        (optax.exponential_decay(1, 1000, 0.95), 0, 60),
        (optax.cosine_decay_schedule(1, 30_000), 0, 60),
        (optax.exponential_decay(1, 1000, 0.95), 0.01, 600),
        (lambda t: (1 + t / 1000) ** -0.5, 0.01, 600),
    ],
)
def test_adaptive_keeps_no_reserve_that_it_does_not_need(schedule, noise, steps):
    """None if the others leave its gradient alone, and a short one if the decay has no end."""

    def gradient(params, t):
        error = noise * jax.random.normal(jax.random.key(t), 3)
        return params[0] - jnp.array([0.9, 0.5, -0.4]) + error, params[1] - 1

    parts = {"weights": mj.adaptive(schedule), "free": optax.adam(0.01)}
    optimizer = optax.partition(parts, ("weights", "free"))
    (w, _), _ = path(optimizer, gradient, (jnp.full(3, 1 / 3), jnp.zeros(())), 1000)
    assert abs(w[steps:] - np.array([0.7, 0.3, 0])).max() < 1e-3 + 2 * noise


@slow
@pytest.mark.usefixtures("default_jax")
def test_adaptive_keeps_its_reserve_beside_an_optimizer_that_warms_up():
    def gradient(params, _):
        return params[0] - jnp.array([0.9, 0.5, -0.4]) * (1 + params[1]), params[1] - 1

    parts = {"weights": mj.adaptive(), "free": optax.adam(optax.linear_schedule(0, 1e-3, 1000))}
    optimizer = optax.partition(parts, ("weights", "free"))
    (w, _), _ = path(optimizer, gradient, (jnp.full(3, 1 / 3), jnp.zeros(())), 100)
    assert w.min() > 0.2  # Nearly two thirds of its start.


@slow
@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize("frozen_steps", [0, 100])
def test_spectral_beside_adam_fits_weights_and_an_intercept(frozen_steps, rng):
    A, solution = rng.normal(size=(100, 4)) + np.arange(4), np.array([0.5, 0.3, 0.2, 0])
    b = A @ solution + 3
    adam = optax.adam(lambda t: 0.05 * (t >= frozen_steps))
    optimizer = optax.partition({"weights": mj.spectral(), "free": adam}, ("weights", "free"))
    gradient = jax.grad(lambda p: jnp.mean((A @ p[0] + p[1] - b) ** 2))
    (w, intercept), _ = path(optimizer, lambda p, _: gradient(p), (UNIFORM(4), np.zeros(())), 1500)
    assert_allclose([*w[-1], intercept[-1]], [*solution, 3], atol=5e-3)


@slow
@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_spectral_converges_after_an_average_of_gradients(precision):
    counts = np.array([1, 3, 10, 30, 100, 300], precision)
    optimizer = optax.chain(mj.center_gradients(), optax.ema(0.9), mj.spectral())
    iterates, _ = path(optimizer, lambda w, _: -counts / w, np.full(6, 1 / 6, precision), 2000)
    assert abs(iterates[1000:] - counts / counts.sum()).max() < 1e-4


@functools.cache
def stepper():
    @jax.jit
    def step(w, state, g):
        updates, state = mj.spectral().update(g, state, w)
        return optax.apply_updates(w, updates), state

    return step


@pytest.mark.parametrize("steps", [1, 2, 3, 4, 5, 50])
def test_a_change_from_outside_wins(steps):
    """The loss has a second minimum, with a ridge between the two."""
    near, far = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.94, 0.02, 0.02, 0.02])

    def gradient(w):
        return np.arange(1.0, 5) * (w - np.where(w[:, :1] > 0.5, far, near))

    w = UNIFORM((2, 4))
    state = mj.spectral().init(w)
    for _ in range(steps):
        w, state = stepper()(w, state, gradient(w))
    w = w.at[0].set(np.array([0.85, 0.05, 0.05, 0.05]))
    for _ in range(40):
        w, state = stepper()(w, state, gradient(w))
        assert w[0, 0] > 0.5
    assert_allclose(w, [far, near], atol=1e-6)


@pytest.mark.parametrize("failures", [1, 100])
def test_only_a_gradient_that_stays_infinite_gives_nan_and_only_in_its_own_row(failures):
    target, w = np.array([0.1, 0.2, 0.3, 0.4]), UNIFORM((2, 4))
    state = mj.spectral().init(w)
    for t in range(150):
        poison = np.array([[np.inf if 4 <= t < 4 + failures else 0], [0.0]])
        w, state = stepper()(w, state, np.arange(1.0, 5) * (w - target) + poison)
    assert_allclose(w, [target + (np.nan if failures > 1 else 0), target], atol=1e-9)


def test_a_quadratic_gets_exact_zeros():
    targets, w = np.array([[0.9, 0.5, -0.4, -1], [-1, 0.2, 0.3, 0.6]]), UNIFORM((2, 4))
    state = mj.spectral().init(w)
    for _ in range(20):
        w, state = stepper()(w, state, w - targets)
    assert_array_equal(w == 0, targets < 0)
