"""What every optimizer must do inside optax and JAX."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links


def eg(learning_rate, q=None, axis=(-1,)):
    return mj.eg(learning_rate, axis=axis)


def sgd_then_mirror(learning_rate, q=0.25, axis=(-1,)):
    return optax.chain(optax.sgd(learning_rate), mj.mirror_step(links.Tsallis(q), axis=axis))


def spectral(learning_rate, q=0.25, axis=(-1,)):
    return mj.spectral(q, axis=axis)


def picking(learning_rate, q=None, axis=(-1,)):
    return mj.spectral(axis=axis)


def optimistic(learning_rate, q=0.25, axis=(-1,)):
    return mj.optimistic(q, axis=axis)


def adaptive(learning_rate, q=0.25, axis=(-1,)):
    return mj.adaptive(learning_rate, q, axis=axis)


def dual_averaging(learning_rate, q=0.25, axis=(-1,)):
    return mj.dual_averaging(learning_rate, q, axis=axis)


def adahedge(learning_rate, q=None, axis=(-1,)):
    return mj.dual_averaging(axis=axis)


def slow(make, **options):
    make = functools.partial(make, **options) if options else make
    return pytest.param(make, marks=pytest.mark.slow)


OPTIMIZERS = {"eg": eg, "geg": mj.geg, "dmd": mj.dmd}
OPTIMIZERS |= {"mmd": slow(mj.mmd), "mirror_step": slow(sgd_then_mirror)}
OPTIMIZERS |= {
    f"{f.__name__}_bregman": slow(f, projection="bregman") for f in (mj.geg, mj.dmd, mj.mmd)
}
OPTIMIZERS |= {"spectral": picking, "spectral_q": slow(spectral)}
OPTIMIZERS |= {"adaptive": slow(adaptive), "optimistic": slow(optimistic)}
OPTIMIZERS |= {"geg_capped": slow(mj.geg, domain=mj.Simplex(upper=1.0))}
OPTIMIZERS |= {"dual_averaging": slow(dual_averaging), "adahedge": slow(adahedge)}
FINDS_ITS_RATE = adahedge, picking, spectral, adaptive, optimistic
pytestmark = pytest.mark.parametrize("make", list(OPTIMIZERS.values()), ids=OPTIMIZERS)

START = np.array([0.125, 0.25, 0.125, 0.5])
TARGET = np.array([0.5, 0.25, 0.25, 0.0])


def step(optimizer, params, state, grads=None):
    if grads is None:
        grads = jax.tree.map(lambda w: w - TARGET.astype(w.dtype), params)
    updates, state = optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def train(optimizer, params=START, steps=4, state=None):
    start = params, optimizer.init(params) if state is None else state
    return jax.lax.scan(lambda carry, _: (step(optimizer, *carry), None), start, length=steps)[0]


@functools.cache
def compiled(make):
    return jax.jit(lambda rate, q, w=START: train(make(rate, q), w)[0])


def test_eager_steps_equal_a_scan_and_descend(make):
    optimizer, w = make(0.3, 0.25), jnp.asarray(START)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    state = optimizer.init(w)
    for _ in range(4):
        updates, state = optimizer.update(w - TARGET, state, w, value=1.0, unknown="ignored")
        w = optax.apply_updates(w, updates)
    assert_allclose(w, compiled(make)(0.3, 0.25), rtol=1e-12)
    assert abs(w - TARGET).sum() < abs(START - TARGET).sum()


def test_vmap_over_rate_and_q_flags_only_the_bad_instance(make):
    rates, qs = np.array([0.1, 0.3, 0.5, -1.0]), np.array([0.1, 1.0, 1.5, -0.5])
    batch = jax.vmap(compiled(make))(rates, qs)
    assert_allclose(
        batch[:3], [compiled(make)(*map(float, x)) for x in zip(rates[:3], qs, strict=False)]
    )
    assert make in (picking, adahedge) or np.isnan(batch[3]).all()  # Those read neither.


def test_a_new_q_does_not_recompile(make, compilations):
    compiled(make)(0.3, 0.25)
    with compilations() as seen:
        compiled(make)(0.2, 0.6)
    assert not seen


@pytest.mark.slow
def test_gradients_through_steps(make):
    def run(rate, q, logits):
        return compiled(make)(rate, q, jax.nn.softmax(logits))

    check_grads(jax.jit(run), (0.3, 0.4, np.log(START)), order=1, modes=["rev"], eps=1e-6)


def test_inject_hyperparams_with_q_on_a_schedule(make):
    schedule = optax.linear_schedule(0.2, 0.8, 3)
    found = train(optax.inject_hyperparams(make)(0.3, q=schedule))[0]
    one_step = jax.jit(lambda carry, q: step(make(0.3, q), *carry))
    start = START, make(0.3, 0.2).init(START)
    assert_allclose(
        found, functools.reduce(one_step, np.linspace(0.2, 0.8, 4), start)[0], rtol=1e-6
    )


@pytest.mark.usefixtures("loose_promotion")
def test_partition_with_adam_and_none_leaves(make):
    params = {"mix": START, "free": np.arange(4.0), "absent": None}
    labels = {"mix": "simplex", "free": "adam", "absent": None}
    optimizer = optax.partition({"simplex": make(0.3), "adam": optax.adam(0.1)}, labels)
    found = train(optimizer, params)[0]
    assert found["absent"] is None
    assert_allclose(found["mix"], compiled(make)(0.3, 0.25))
    assert_allclose(found["free"], train(optax.adam(0.1), params["free"])[0])


@pytest.mark.usefixtures("loose_promotion")
def test_chain_inside_multi_steps(make):
    chain = optax.chain(
        mj.center_gradients(), optax.scale(0.5), make(0.3 if make in FINDS_ITS_RATE else 0.6)
    )
    found = train(optax.MultiSteps(chain, 3), steps=12)[0]
    assert_allclose(found, compiled(make)(0.3, 0.25), atol=1e-8)  # optax sums in float32.


def test_apply_if_finite_skips_a_bad_gradient(make):
    optimizer = optax.apply_if_finite(make(0.3), 5)
    w, state = START, optimizer.init(START)
    guarded = jax.jit(functools.partial(step, optimizer))
    for poison in (0, np.nan, 0, np.inf, 0, 0):
        w, state = guarded(w, state, w - TARGET + poison)
    assert_allclose(w, compiled(make)(0.3, 0.25))


@pytest.mark.usefixtures("loose_promotion")
@pytest.mark.parametrize("dtype", [jnp.bfloat16, pytest.param(jnp.float16, marks=pytest.mark.slow)])
def test_apply_if_finite_takes_half_precision_params_with_float32_gradients(make, dtype):
    optimizer, w = optax.apply_if_finite(make(0.3), 5), jnp.asarray(START, dtype)
    new, state = step(optimizer, w, optimizer.init(w), (START - TARGET).astype("float32"))
    assert new.dtype == dtype and new[3] < 0.5
    stored = state.inner_state[-1] if make is sgd_then_mirror else state.inner_state
    assert_array_equal(new, stored.rounded)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_accumulates_steps_below_its_resolution(make, dtype):
    optimizer, g = make(2.0**-13), np.array([1.0, 0, 0, 0])

    def run(dtype):
        w = START.astype(dtype)
        each = lambda _, carry: step(optimizer, *carry, g.astype(dtype))  # noqa: E731
        return jax.lax.fori_loop(0, 600, each, (w, optimizer.init(w)))[0]

    half, full = run(dtype), run("float32")
    assert (half.dtype, full.dtype) == (dtype, jnp.float32)
    info = jnp.finfo(dtype)
    assert_allclose(half.astype(float), full, rtol=float(info.eps), atol=float(info.tiny))


def test_state_saved_at_step_5_gives_the_same_step_10(make):
    optimizer = make(optax.linear_schedule(0.5, 0.1, 10))
    five = jax.jit(lambda w, state: train(optimizer, w, 5, state))
    halfway, file = five(START, optimizer.init(START)), io.BytesIO()
    np.savez(file, *jax.tree.leaves(halfway))
    file.seek(0)
    restored = jax.tree.unflatten(jax.tree.structure(halfway), list(np.load(file).values()))
    assert_array_equal(five(*restored)[0], five(*halfway)[0])
    assert_allclose(five(*restored)[0], train(optimizer, steps=10)[0])


def test_map_params_finds_the_fields_that_are_shaped_as_the_weights(make):
    params, optimizer = {"w": np.tile(START, (2, 1))}, make(0.3)
    state = optimizer.init(params)
    marked = optax.tree.map_params(optimizer, lambda _, mark: mark, state, {"w": "weights"})
    for mark, x in zip(*map(jax.tree.leaves, (marked, state)), strict=True):
        assert isinstance(mark, str) == (x.shape == (2, 4))


@pytest.mark.slow
def test_any_axis_equals_vmap(make, rng):
    w, g = rng.uniform(0.1, 1, (2, 3, 4))

    @jax.jit
    def both_ways(w, g):
        def one(w, g, **options):
            optimizer = make(0.3, **options)
            return step(optimizer, w, optimizer.init(w), g)[0]

        rows, columns, whole = w / w.sum(1, keepdims=True), w / w.sum(0), w / w.sum()
        return [
            (one(rows, g, axis=1), jax.vmap(one)(rows, g)),
            (one(columns, g, axis=0), jax.vmap(one, 1, 1)(columns, g)),
            (one(whole, g, axis=None).ravel(), one(whole.ravel(), g.ravel())),
        ]

    for found, expected in both_ways(w, g):
        assert_allclose(found, expected, rtol=1e-12)


def test_100_000_float32_steps_of_any_size_stay_on_the_simplex(make):
    # sgd scales before the mirror step sees the gradient, so its rate must not overflow it.
    optimizer, w = make(1.0 if make is sgd_then_mirror else 7.0), START.astype("float32")
    rng = np.random.default_rng(1)
    sizes = 10 ** rng.uniform(-12, 38.5, (100_000, 1)) * rng.uniform(-1, 1, (100_000, 4))

    def each(carry, g):
        carry = step(optimizer, *carry, g)
        return carry, carry[0]

    path = np.asarray(jax.lax.scan(each, (w, optimizer.init(w)), sizes.astype("float32"))[1])
    assert path.min() >= 0
    assert_allclose(path.sum(-1), 1, atol=1e-6)


def test_edges_of_one_step(make):
    optimizer = make(1.0, 0.5)

    def one(w, g):
        return step(optimizer, w, optimizer.init(w), g)[0]

    outputs = jax.jit(lambda w, g: (one(w, g), jax.jacrev(one, (0, 1))(w, g)))
    w, g = np.array([[0, 0.5, 0.5], [0.25, 0.25, 0.5]], "float32"), np.zeros((2, 3), "float32")
    # The last puts the first weight of the second row exactly on the q-exponential's cut-off.
    for g[:] in ([0, 0, 0], [-1, 0.5, 0], [3, 0, 0], [1, -1, 0]):
        new, derivatives = outputs(w, g)
        assert np.isfinite(derivatives).all()
        assert_array_equal(outputs(w, g + np.float32(2**20))[0], new)
    for g[0, 0] in (np.nan, np.inf, -np.inf):
        assert_array_equal(np.isnan(outputs(w, g)[0]), [[True] * 3, [False] * 3])
