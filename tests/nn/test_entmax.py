"""The layer, against a root finder in float64 or in mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import mirrorjax as mj
from mirrorjax import links
from mirrorjax._sets import _level
from mirrorjax.nn import entmax
from tests import reference
from tests.accelerator import as_on_gpu, waits

slow = pytest.mark.slow
traced = jax.jit(entmax)
QS = np.array([0, 1e-3, 0.25, 0.5, 0.74, 0.76, 0.999, 1, 1.001, 1.5, 1.99])
LOGITS = np.array([[0.3, -0.2, 0.1, -4.0, 0.25], [1.0, 0.7, -0.4, 0.0, 0.2]])


def logits(rng, n, dtype):
    """Rows that are flat, ordinary, peaked, far from 0, tied, and flat beside one high entry."""
    z = rng.normal(size=(7, n)) * np.array([1e-4, 0.1, 1, 30, 1, 0, 1e-3])[:, None]
    z[4] += 1e4
    z[6, 0] += 0.5
    return z.astype(dtype)


@pytest.mark.parametrize("n", [50, *(pytest.param(n, marks=slow) for n in (1, 4000))])
def test_a_q_for_each_row_is_right(n, dtype, rng):
    z = logits(rng, n, dtype)
    found = traced(z, QS.astype(dtype)[:, None, None])
    assert found.dtype == dtype
    for q, w in zip(QS.astype(dtype).tolist(), found, strict=True):
        assert_allclose(w, reference.entmax(z, q), rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [50, pytest.param(4000, marks=slow)])
@pytest.mark.parametrize("q", [0.5, pytest.param(0, marks=slow), pytest.param(1, marks=slow)])
def test_a_q_that_needs_no_powers_is_right(q, n, dtype, rng):
    z = logits(rng, n, dtype)
    found, expected = entmax(z, q), reference.entmax(z, q)
    assert_allclose(found, expected, rtol=0, atol=20 * np.finfo(dtype).eps)
    assert (found[expected == 0] == 0).mean() > 0.999 if q < 1 else found.dtype == dtype


@slow
@pytest.mark.parametrize("q", [-0.5, -1, -3, -10])
def test_a_negative_q_gives_the_weights_of_nearby_logits(q, dtype, rng):
    """Beside its steep cut-off an ulp of a logit can be a large change of a weight."""
    z = rng.normal(size=(300, 12)) * 10 ** rng.uniform(-4, 0, (300, 1))
    z[0], z[1, :2], z[1, 2:] = 0, (0, 1e-9 - 1 / (1 - q)), -9
    w = np.asarray(traced(z.astype(dtype), dtype.type(q)), float)
    assert_allclose(w.sum(-1), 1, atol=8 * np.finfo(dtype).eps)
    assert_allclose(w[0], 1 / 12, rtol=1e-6)
    levels = z - w ** (1 - q) / (1 - q)
    level = np.where(w > 0, levels, np.inf).min(-1, keepdims=True)
    assert (levels <= level + 300 * np.finfo(dtype).eps).all()


@slow
@pytest.mark.parametrize("name", [*reference.PRIMAL, "dual"])
def test_any_link_meets_the_conditions_for_an_optimum(name, rng):
    link, log = reference.link_and_formula(name)
    z = np.append(rng.normal(size=9), -np.inf).astype("float32")
    w = np.asarray(entmax(z, link=link), float)
    assert w[-1] == 0 and abs(w.sum() - 1) < 1e-6
    levels = z[w > 0] - np.array([float(log(mp.mpf(x))) for x in w[w > 0]])
    assert np.ptp(levels) < 500 * np.finfo("float32").eps
    assert all(x - float(log(mp.mpf(1e-100))) <= levels[0] for x in z[w == 0].tolist())


@slow
@pytest.mark.parametrize(
    ("q", "dtype"),
    [(-1, "float32"), (0, "float16"), (0.5, "bfloat16"), (1, "float32"), (1.7, "float16")],
)
def test_every_kind_of_mask_gives_zeros_with_no_gradient(q, dtype):
    keep = np.array([[1, 0, 1, 1, 0], [0, 0, 0, 0, 0], [0, 0, 1, 0, 0]], bool)
    z = jnp.asarray(np.tile(LOGITS[0], (3, 1)), dtype)

    @jax.jit
    def outputs(z, where):
        w, pull_back = jax.vjp(functools.partial(entmax, q=q, where=where), z)
        return w, pull_back(jnp.ones_like(z).cumsum(-1))[0]

    w, gradient = outputs(jnp.where(keep, z, jnp.nan), keep)
    assert w.dtype == gradient.dtype == dtype
    assert (w[~keep] == 0).all() and (gradient[~keep] == 0).all() and w[2, 2] == 1
    expected = reference.entmax(np.asarray(z[0], float)[keep[0]], q)
    assert_allclose(
        np.asarray(w[0], float)[keep[0]], expected, atol=4 * float(jnp.finfo(dtype).eps)
    )
    for fill in (-np.inf, jnp.finfo(dtype).min):
        for found, same in zip(
            outputs(jnp.where(keep, z, fill), keep | True), (w, gradient), strict=True
        ):
            assert_array_equal(found, same)


@slow
def test_very_low_logits_leave_derivatives_finite():
    z = np.float32([0.3, 0.1, -1e4, -1e9, -1e30, -0.7 * np.finfo("float32").max])
    qs = np.float32([-2, *QS])
    derivatives = jax.vmap(jax.jacrev(entmax, (0, 1)), (None, 0))(z, qs)
    assert all(np.isfinite(x).all() for x in derivatives)
    assert_allclose(jax.vmap(entmax, (None, 0))(z, qs)[:, 3:], 0, atol=1e-8)


def test_bad_input_under_jit_spoils_its_own_slice_alone():
    z = np.tile(LOGITS[0], (6, 1))
    z[1, 0], z[2, 0] = np.nan, np.inf
    w = traced(z, np.array([0.3, 0.3, 0.3, 2, np.nan, -np.inf])[:, None])
    assert_allclose(w[0], reference.entmax(z[0], 0.3))
    assert np.isnan(w[1:]).all()


@slow
@pytest.mark.parametrize("options", [{"q": 0}, {}, {"q": 1}, {"domain": mj.Simplex(upper=0.5)}])
def test_a_logit_that_is_nan_or_infinite_spoils_its_slice(options):
    z = np.array([[0, 1, 2], [0, 1, np.nan], [0, 1, np.inf]])
    assert_array_equal(np.isnan(entmax(z, **options)), [[False] * 3, [True] * 3, [True] * 3])


@slow
def test_derivatives_twice_in_the_logits_and_once_in_q():
    z = np.column_stack([LOGITS, [-np.inf, 0.6]])
    qs = np.array([-0.5, 0, 0.3, 1, 1.6])[:, None, None]

    @jax.jit
    def layers(change):
        return [entmax(z + change, q) for q in (qs, 0, 0.5, 1)]

    check_grads(layers, (np.zeros(6),), 2, ["rev"], eps=1e-6)
    check_grads(jax.jit(lambda q: entmax(z, q)), (qs,), 1, eps=1e-6)


@slow
@pytest.mark.parametrize("name", ["kaniadakis", "tempesta_exp"])
def test_derivatives_in_a_links_parameters(name):
    family = reference.FAMILIES[name]
    check_grads(
        jax.jit(lambda *p: entmax(LOGITS, link=family.make(*p))), family.example, 1, ["rev"]
    )


@slow
def test_a_weight_at_a_steep_cut_off_has_an_accurate_derivative():
    z = np.float32([0, 0.004 - 0.25, -9])
    (w, small, _), jacobian = entmax(z, -3.0).tolist(), jax.jacrev(entmax)(z, -3.0)
    assert small < 0.005
    assert_allclose(jacobian[:2, :2], np.array([[1, -1], [-1, 1]]) / (w**3 + small**3), rtol=1e-5)


@slow
@pytest.mark.parametrize("axis", [0, 1, (0, 2), (1, 2), None])
def test_any_axis(axis, rng):
    z = rng.normal(size=(3, 4, 5))
    axes = np.atleast_1d(range(3) if axis is None else axis)
    moved = np.moveaxis(z, axes, range(-len(axes), 0))
    expected = reference.entmax(moved.reshape(*moved.shape[: -len(axes)], -1), 0.5)
    found = np.moveaxis(entmax(z, axis=axis), axes, range(-len(axes), 0))
    assert_allclose(found.reshape(expected.shape), expected, atol=1e-14)


@slow
@pytest.mark.parametrize("domain", [None, mj.Simplex(upper=np.linspace(0.3, 1, 301))])
def test_many_rows_with_a_q_for_each_head_and_a_causal_mask(domain, rng):
    z, q = rng.normal(size=(2, 3, 41, 301)), np.array([0.1, 1, 1.4])[:, None, None]
    causal = np.tri(41, 301, 3, dtype=bool)
    found = entmax(z, q, where=causal, domain=domain)
    upper = np.inf if domain is None else domain.upper
    for head in range(3):
        expected = reference.entmax(
            np.where(causal, z[:, head], -np.inf), q[head].item(), upper=upper
        )
        assert_allclose(found[:, head], expected, atol=1e-13)


@slow
def test_a_masked_entry_stays_zero_under_any_bounds():
    z = np.array([[10, 5, -np.inf, -np.inf], [-np.inf] * 4])
    for domain in (mj.Simplex(upper=0.5), mj.Simplex(0.1, 0.5), mj.Simplex(-1, 0.5)):
        assert_array_equal(entmax(z, domain=domain), [[0.5, 0.5, 0, 0], [0] * 4])
    with pytest.raises(ValueError, match="too few unmasked"):
        entmax(z, domain=mj.Simplex(upper=0.4))
    found = jax.jit(lambda z: entmax(z, domain=mj.Simplex(upper=0.4)))(z)
    assert np.isnan(found[0, :2]).all() and (found[1] == 0).all()


@slow
@pytest.mark.parametrize("bounds", [(0, 0.1, 1), (0, 1, 5), (0.01, 0.3, 2)], ids=str)
def test_caps_floors_and_a_soft_top_k(bounds, dtype, rng):
    z = logits(rng, 50, dtype)
    z[2, :2] = 1e6, -1e9
    found = entmax(z, QS.astype(dtype)[:, None, None], domain=mj.Simplex(*bounds))
    for q, w in zip(QS.astype(dtype).tolist(), found, strict=True):
        expected = reference.entmax(z, q, *bounds)
        assert_allclose(w, expected, rtol=0, atol=500 * np.finfo(dtype).eps)


@slow
def test_derivatives_with_a_domain():
    def layer(z, q, *bounds):
        return entmax(z, q, domain=mj.Simplex(*bounds), where=np.arange(5) != 2)

    arguments = LOGITS, 0.3, np.array([[0.02], [-0.1]]), 0.45, 1.1
    check_grads(jax.jit(layer), arguments, 1, ["rev"], eps=1e-6)
    gradient = jax.grad(lambda z: jnp.sum(layer(z, *arguments[1:]) ** 2))
    check_grads(jax.jit(gradient), (LOGITS,), 1, ["fwd"], eps=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"q": 2}, ValueError, "alpha is 2 - q"),
        ({"q": np.nan}, ValueError, "q must be finite"),
        ({"q": np.zeros(5)}, ValueError, "length 1 along axis"),
        ({"q": links.Natural()}, TypeError, "link="),
        ({"q": 1, "link": links.Natural()}, ValueError, "not both"),
        ({"link": 0.5}, TypeError, "must be a Link"),
        ({"axis": 2}, ValueError, "axis must name"),
        ({"where": np.zeros(5)}, TypeError, "where must be boolean"),
        ({"where": np.ones(2, bool)}, ValueError, "where must broadcast"),
        ({"domain": mj.Box()}, ValueError, "finite lower bounds"),
        ({"domain": mj.Simplex(upper=0.1)}, ValueError, "domain is empty"),
    ],
)
def test_errors(options, error, words):
    with pytest.raises(error, match=words):
        entmax(LOGITS, **options)


@slow
def test_empty_arrays_integers_and_a_batch_of_any_size():
    assert entmax(np.zeros((0, 3))).shape == (0, 3)
    assert entmax(np.zeros((3, 0))).shape == (3, 0)
    assert_array_equal(entmax([3, 1], 0), [1, 0])
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, n"), float)
    exported = jax.export.export(jax.jit(lambda z: entmax(z, 0.3)))(shape)
    assert_allclose(exported.call(LOGITS), reference.entmax(LOGITS, 0.3), atol=1e-14)


@slow
@pytest.mark.parametrize(("q", "domain"), [(0.5, None), (0.25, None), (1.5, mj.Simplex(upper=0.1))])
def test_on_a_gpu_it_asks_once_whether_its_counted_passes_sufficed(q, domain, rng):
    z = rng.normal(size=(64, 256)).astype("float32")
    assert waits(jax.grad(lambda z: entmax(z, q, domain=domain)[0, 0]), z) == (1, 0)
    expected = reference.entmax(z, q, upper=0.1 if domain else np.inf)
    assert_allclose(as_on_gpu(lambda z: entmax(z, q, domain=domain), z), expected, atol=2e-6)


@slow
@pytest.mark.parametrize("domain", [None, mj.Simplex(upper=0.2), mj.Simplex(upper=1, total=4)])
def test_the_counted_passes_suffice_for_ordinary_logits(domain, rng, monkeypatch):
    def counted_only(_going, step, start, unasked):
        return jax.lax.fori_loop(0, unasked, lambda _, state: step(state), start)

    monkeypatch.setattr(_level, "packed_while_loop", counted_only)
    z = rng.normal(size=(97, 257)).astype("float32")  # No other test has compiled this shape.
    bounds = (0, domain.upper, domain.total) if domain else ()
    qs = np.float32([0, 0.25, 0.5, 1, 1.5])
    for q, w in zip(qs.tolist(), entmax(z, qs[:, None, None], domain=domain), strict=True):
        assert_allclose(w, reference.entmax(z, q, *bounds), atol=2e-6)
