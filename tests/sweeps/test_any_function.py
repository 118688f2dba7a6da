"""`mj.sweep`, against loops in Python and NumPy."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links
from mirrorjax.sweeps import _vmapped

pytestmark = pytest.mark.usefixtures("loose_promotion")


def test_axes_keep_their_order_and_labels_whatever_the_chunks():
    def run(z, power, a, offset):
        return {"sum": z + 10 * a**power + offset, "both": jnp.stack([z, a]), "even": a % 2 == 0}

    z, a = np.linspace(0, 1, 7), np.arange(13)
    grid = {"z": z, "power": {"one": 1, "two": 2}, "a": range(13), "offset": 5}
    found = mj.sweep(run, grid)
    assert list(found) == ["sum", "both", "even"]
    assert found.both.dims == ("z", "power", "a", "both_dim_0")
    assert list(found.power) == ["one", "two"] and found.offset == 5
    assert found.jax_version == jax.__version__
    assert_array_equal(found.z, z)
    assert_allclose(found["sum"], z[:, None, None] + 10 * a ** np.array([[1], [2]]) + 5)
    assert_array_equal(found.both[3, 1, 4], [0.5, 4])
    assert found.even.dtype == bool and int(found.even.sum()) == 7 * 2 * 7


def train(q, steps, seed, link=None):
    target = jax.random.dirichlet(jax.random.key(seed), jnp.ones(5), dtype=jnp.float32)
    rate = optax.cosine_decay_schedule(1.0, steps)
    optimizer = mj.geg(rate, q) if link is None else mj.geg(rate, link=link)

    def step(carry, _):
        w, state = carry
        updates, state = optimizer.update(w - target, state, w)
        return (optax.apply_updates(w, updates), state), jnp.sum((w - target) ** 2)

    w = jnp.full(5, 0.2, jnp.float32)
    return jax.lax.scan(step, (w, optimizer.init(w)), length=steps)[1]


@pytest.mark.slow
def test_a_training_loop_whose_length_is_an_axis():
    grid = {"q": [0.2, 0.7], "steps": [4, 9], "seed": range(3)}
    with pytest.raises(TypeError, match=r"^steps cannot be traced. Pass static=\['steps'\]"):
        mj.sweep(train, grid)
    found = mj.sweep(train, grid, static="steps").value
    assert found.dtype == np.float32
    for q, steps, seed in [(0.2, 9, 1), (0.7, 4, 2)]:
        curve = found.sel(q=q, steps=steps, seed=seed)
        assert_allclose(curve[:steps], train(q, steps, seed), rtol=1e-3)
        assert np.isnan(curve[steps:]).all()


@pytest.mark.slow
def test_links_as_an_axis():
    named = {"natural": links.Natural(), "kappa": links.Kaniadakis(0.4)}
    found = mj.sweep(train, {"link": named, "q": None, "steps": 5, "seed": 0})
    assert_allclose(found.value.sel(link="kappa"), train(None, 5, 0, named["kappa"]), rtol=1e-4)
    listed = mj.sweep(
        train, {"link": list(named.values()), "q": None, "steps": 5, "seed": 0}, static=["link"]
    )
    assert_array_equal(listed.value, found.value)
    assert "Kaniadakis" in listed.link.values[1]


@pytest.mark.slow
def test_keys_and_vectors_are_labelled_by_position():
    keys, vectors = jax.random.split(jax.random.key(0), 3), np.arange(8.0).reshape(4, 2)
    found = mj.sweep(lambda key, v: jax.random.normal(key) + v.sum(), {"key": keys, "v": vectors})
    assert list(found.v) == [0, 1, 2, 3]
    assert_allclose(found.value, jax.vmap(jax.random.normal)(keys)[:, None] + vectors.sum(1))


def test_python_numbers_take_the_dtype_of_what_they_meet():
    def run(x):
        return {"single": x * jnp.float32(2), "brain": x * jnp.bfloat16(2)}

    found = mj.sweep(run, {"x": [0.5, 1.5]})
    assert found.single.dtype == found.brain.dtype == np.float32
    assert_array_equal(found.brain, [1, 3])


@pytest.mark.usefixtures("default_jax")
def test_changed_data_is_seen_and_compiles_nothing(compilations):
    data, settings = np.ones(3), {"power": 1}

    def run(x):
        return jnp.dot(x * jnp.ones(3), data) ** settings["power"]

    assert_array_equal(mj.sweep(run, {"x": [1.0, 2.0]}).value, [3, 6])
    data *= 2
    with compilations() as seen:
        assert_array_equal(mj.sweep(run, {"x": [2.0, 3.0]}).value, [12, 18])
    assert not seen
    settings["power"] = 2
    assert_array_equal(mj.sweep(run, {"x": [1.0, 2.0]}).value, [36, 144])


@pytest.mark.slow
def test_a_second_sweep_of_the_benchmarks_runs_compiles_nothing(compilations):
    def run(q):
        return mj.scqp.run(mj.dmd(1.0, q), mj.scqp.planted(jax.random.key(0), 100), 5)

    first = mj.sweep(run, {"q": [0.1, 0.2]})
    with compilations() as seen:
        again = mj.sweep(run, {"q": [0.2, 0.3]})
    assert not seen
    assert_array_equal(again.fw_gap.sel(q=0.2), first.fw_gap.sel(q=0.2))


@pytest.mark.usefixtures("default_jax")
def test_large_seeds_are_not_rounded():
    seeds = [2**31 + 1, 2**31 + 2]
    with pytest.raises(ValueError, match="seed holds integers"):
        mj.sweep(lambda seed: seed % 2, {"seed": seeds})
    assert_array_equal(mj.sweep(lambda seed: seed % 2, {"seed": np.uint32(seeds)}).value, [1, 0])


def test_values_that_look_alike_are_labelled_by_position():
    found = mj.sweep(lambda f: f(), {"f": [lambda: 5, lambda: 7]}, static=["f"])
    assert found.value.sel(f=1) == 7


def test_an_empty_grid_is_one_run():
    assert mj.sweep(lambda: 3.0, {}).value == 3


@pytest.mark.slow
def test_chunks_fit_the_memory_and_stop_growing_with_the_grid(monkeypatch):
    shapes, runner = [], _vmapped.Vmapped.runner
    monkeypatch.setattr(
        _vmapped.Vmapped,
        "runner",
        lambda self, shape, device: shapes.append(shape) or runner(self, shape, device),
    )

    def run(x):  # A run holds at least 80 kB.
        return jnp.sort(jnp.sin(x * jnp.arange(10_000.0)))[17]

    for count in (200, 2000):
        xs = np.linspace(1, 2, count)
        found = mj.sweep(run, {"x": xs}, memory=1e6).value
        assert shapes[-1][0] * 80_000 <= 1e6
    assert_allclose(found[-1], np.sort(np.sin(2 * np.arange(10_000.0)))[17])
    with pytest.raises(MemoryError, match="One run needs"):
        mj.sweep(run, {"x": xs}, memory=1e4)


def test_the_bar_shows_in_a_notebook_and_not_in_a_log(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mj.sweep(lambda x: x, {"x": range(5)})
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    mj.sweep(lambda x: x, {"x": range(5)})
    assert "/5 [" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("run", "grid", "static", "error", "words"),
    [
        (lambda x, n: x * jnp.ones(n), {"x": [1], "n": [2]}, (), TypeError, r"static=\['n'\]"),
        (lambda x, b: x if b else 0, {"x": [1], "b": [True]}, (), TypeError, r"static=\['b'\]"),
        (lambda x: [1, 2][x], {"x": [1]}, (), TypeError, r"static=\['x'\]"),
        (lambda x: 1 / 0, {"x": [1]}, (), ZeroDivisionError, "zero"),
        (lambda x: x, {"x": ["a"]}, (), ValueError, r"static=\['x'\]"),
        (lambda x: x, {"x": [links.Natural()]}, (), ValueError, r"static=\['x'\]"),
        (lambda x: x, {"x": [1]}, ["y"], ValueError, "static names"),
        (lambda x: x, {"x": []}, (), ValueError, "non-empty"),
        (lambda x: x, {"x": {1, 2}}, (), TypeError, "as a list"),
        (lambda x: x, [1, 2], (), TypeError, "grid must be a dict"),
        (lambda x: (x, x), {"x": [1]}, (), TypeError, "flat dict"),
        (lambda x: {"x": x}, {"x": [1]}, (), ValueError, "Rename"),
        (lambda x: {x: 1}, {"x": ["a", "b"]}, ["x"], ValueError, "same names"),
        (lambda x: x, {"x": range(10**13)}, (), MemoryError, "smaller"),
        (lambda x: jnp.ones(10**8), {"x": range(10**5)}, (), MemoryError, "return less"),
    ],
)
def test_bad_input(run, grid, static, error, words):
    with pytest.raises(error, match=words):
        mj.sweep(run, grid, static=static)
