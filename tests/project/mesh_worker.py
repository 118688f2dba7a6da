"""Runs the optimizers and solvers on four CPU devices. Prints the name of each check it passes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import links
from tests.reference import sorted_projection

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
MESH = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
TARGETS = np.random.default_rng(0).normal(size=(8, 8)) / 4
UNIFORM, PROJECTIONS = np.full((8, 8), 1 / 8), [sorted_projection(t) for t in TARGETS]
OPTIMIZERS = [
    mj.eg(0.5),
    mj.dmd(0.5, 0.9, domain=mj.Simplex(upper=0.3)),
    optax.chain(mj.center_gradients(), optax.sgd(0.5), mj.mirror_step(links.Euler(0.5, -0.2))),
    mj.spectral(),
    mj.adaptive(),
    mj.optimistic(),
    mj.dual_averaging(),
]


def put(x, *spec):
    return jax.device_put(x, NamedSharding(MESH, P(*spec)))


def steps(w, targets):
    def run(optimizer, w):
        def step(carry, _):
            updates, state = optimizer.update(carry[0] - targets, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        state = optimizer.init(w)
        return jax.lax.scan(step, (w, state), length=3)[0][0]

    return [*(run(optimizer, w) for optimizer in OPTIMIZERS), mj.geometry.project(targets)]


def optimizers():
    expected = jax.jit(steps)(UNIFORM, TARGETS)
    with jax.set_mesh(MESH):
        for spec in (P(None, "x"), P("x", None)):
            found = jax.jit(steps)(put(UNIFORM, *spec), put(TARGETS, *spec))
            assert_allclose(found, expected, atol=1e-12)
            assert all(x.sharding.spec == spec for x in found)
    w = put(UNIFORM, None, "x")  # Eagerly, and with no mesh in force.
    updates, _ = mj.eg(1.0).update(w, mj.eg(1.0).init(w), w)
    assert updates.sharding.spec == w.sharding.spec
    with pytest.raises(ValueError, match="past the pole"):
        mj.dmd(0.1, 1.5, projection=None).init(100 * w)
    # Each device runs an optimizer of its own, as each instance of a `vmap` does.
    mapped = jax.shard_map(steps, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    apart = jax.jit(jax.vmap(steps))(UNIFORM.reshape(4, 2, 8), TARGETS.reshape(4, 2, 8))
    found = jax.jit(mapped)(put(UNIFORM, "x"), put(TARGETS, "x"))
    assert_allclose(found, np.reshape(apart, (-1, 8, 8)), atol=1e-12)


def entmax_gathers_nothing():
    z = np.random.default_rng(0).normal(size=(512, 128))

    def layers(z):
        capped = mj.nn.entmax(z, 1, domain=mj.Simplex(upper=0.1))
        loss = jax.grad(lambda z: mj.nn.entmax_loss(z, z[:, 0].astype(int) ** 2, 0.25).sum())
        return (
            mj.nn.entmax(z),
            jax.grad(lambda z: jnp.sum(mj.nn.entmax(z, 0.25) ** 2))(z),
            loss(z),
            capped,
        )

    expected = jax.jit(layers)(z)
    automatic = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    for mesh, spec in ((MESH, P("x", None)), (automatic, P(None, "x"))):
        with jax.set_mesh(mesh):
            split = jax.device_put(z, NamedSharding(mesh, spec))
            compiled = jax.jit(layers).lower(split).compile()
            assert "all-gather" not in compiled.as_text()
            assert all(x.sharding.spec == spec for x in compiled(split))
            assert_allclose(compiled(split), expected, atol=1e-12)
    mapped = jax.shard_map(layers, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    assert_allclose(jax.jit(mapped)(put(z, "x")), expected, atol=1e-12)


def states_by_map_params():
    w = put(UNIFORM, None, "x")
    for optimizer in OPTIMIZERS:
        state = optimizer.init(UNIFORM)
        split = optax.tree.map_params(optimizer, jax.device_put, state, w.sharding)
        for x in jax.tree.leaves(split):
            assert (x.sharding == w.sharding) == (x.shape == w.shape)


def a_sweep_under_a_mesh():
    def sweep():
        key, Q, c = jax.random.key(0), jnp.eye(3), jnp.arange(3.0) / 5
        own = [mj.scqp.quadratic(form, c) for form in (Q, jax.jit(lambda w: Q @ w))]
        own.append(mj.scqp.planted(key, 20))
        results = [mj.scqp.sweep(mj.dmd, key, n, 5, learning_rate=[0.1, 0.2]) for n in (50, *own)]
        losses = mj.sweep(lambda x: sum(p.loss(x * p.solution) for p in own), {"x": [1.0, 2.0]})
        return [*(result.fw_gap[:, 0] for result in results), losses.value]

    with jax.set_mesh(MESH):
        found = sweep()
    assert_allclose(found, sweep(), rtol=1e-5)


def sharded_nnx_param():
    from flax import nnx

    class Table(nnx.Module):
        def __init__(self, **options):
            self.weights = nnx.Param(jnp.asarray(UNIFORM), out_sharding=("x", None), **options)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.sum((m.weights[...] - TARGETS) ** 2))(model))

    with jax.set_mesh(MESH):
        by_name = mj.spectral(domain={"weights": mj.Simplex(upper=1.0)})
        for ours in (by_name, mj.adaptive(optax.linear_schedule(1.0, 0.0, 300))):
            model = Table(optimizer_sharding=("x",))
            optimizer = nnx.Optimizer(model, ours, wrt=nnx.Param)
            for _ in range(300):
                step(model, optimizer)
                jax.block_until_ready(model.weights[...])
            assert model.weights[...].sharding.spec[0] == "x"
            assert_allclose(model.weights[...], PROJECTIONS, atol=1e-3)


def nearest(target):
    """Three ways to the same projection."""
    return [
        mj.solve_qp(np.eye(8), -target).weights,
        mj.solve_qp(lambda w: w, -target, domain=mj.Simplex(upper=1.0)).weights,
        mj.minimize(lambda w: jnp.sum((w - target) ** 2), np.full(8, 1 / 8)).weights,
    ]


def batch_on_an_explicit_mesh():
    with jax.set_mesh(MESH):
        found = jax.jit(jax.vmap(nearest))(put(TARGETS, "x"))
    assert_allclose(found, [PROJECTIONS] * 3, atol=1e-9)
    assert all(x.sharding.spec[0] == "x" for x in found)


def batch_in_shard_map():
    mapped = jax.shard_map(jax.vmap(nearest), mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    assert_allclose(jax.jit(mapped)(put(TARGETS, "x")), [PROJECTIONS] * 3, atol=1e-9)


def large_problems_in_shard_map():
    """These take other paths: small faces for many instances, quick forms for many weights."""

    def many(targets):
        capped = mj.Simplex(upper=0.9)
        return [
            jax.vmap(lambda t: mj.solve_qp(np.eye(20), -t).weights)(targets),
            mj.geometry.project(targets, domain=capped),
        ]

    def long(g):
        w = np.full(g.shape, 1 / g.shape[1])
        optimizers = mj.dmd(0.01, 0.25), mj.geg(0.01, 0.25)
        return [optimizer.update(g, optimizer.init(w), w)[0] for optimizer in optimizers]

    def mapped(function, x):
        function = jax.shard_map(function, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
        return jax.jit(function)(put(x, "x"))

    targets = np.random.default_rng(0).normal(size=(512, 20)) / 20
    assert_allclose(mapped(many, targets), [list(map(sorted_projection, targets))] * 2, atol=1e-9)
    g = targets.reshape(8, -1)
    assert_allclose(mapped(long, g), jax.jit(long)(g), atol=1e-15)
    with jax.set_mesh(MESH):
        assert_allclose(jax.jit(long)(put(g, None, "x")), jax.jit(long)(g), atol=1e-15)


def constraints_in_shard_map():
    def both(normal):
        """Two ways to the point of a half-space that is nearest to the centre."""
        normal, w0 = normal[0] - normal[0].mean(), UNIFORM[0]
        beyond = mj.Constraint(lambda w: w @ normal, lower=normal @ normal / 10)
        solution = mj.solve_qp(np.eye(8), constraints=beyond)
        return solution.weights[None], mj.geometry.project(w0, constraints=beyond)[None]

    mapped = jax.shard_map(both, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    expected = (UNIFORM + (TARGETS - TARGETS.mean(1, keepdims=True)) / 10)[:4]
    assert_allclose(jax.jit(mapped)(put(TARGETS[:4], "x")), [expected] * 2, atol=1e-9)


def games_in_shard_map():
    def nearest_by_duality(target):
        def fun(w, y):
            return y @ (w - target) - y @ y / 2

        return mj.minimax(fun, UNIFORM[0], np.zeros(8), domain=(None, mj.Box())).weights[0]

    batch = jax.vmap(nearest_by_duality)
    mapped = jax.shard_map(batch, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    assert_allclose(jax.jit(mapped)(put(TARGETS, "x")), PROJECTIONS, atol=1e-9)


def derivative_in_shard_map():
    def slope(target):  # Of half the squared distance from the simplex.
        return jax.grad(
            lambda t: mj.minimize(lambda w: jnp.sum((w - t) ** 2) / 2, UNIFORM[0]).value
        )(target[0])[None]

    mapped = jax.shard_map(slope, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    assert_allclose(jax.jit(mapped)(put(TARGETS[:4], "x")), (TARGETS - PROJECTIONS)[:4], atol=1e-9)


def weights_on_an_explicit_mesh():
    rng, n = np.random.default_rng(0), 1_000_000
    diagonal, solution = rng.uniform(1, 2, n), rng.dirichlet(np.ones(n)) * (np.arange(n) % 2)
    solution /= solution.sum()
    d, c = put(diagonal, "x"), put((solution == 0) / n - diagonal * solution, "x")
    with jax.set_mesh(MESH):
        found = mj.solve_qp(lambda w: d * w, c, tol=1e-9)
        assert found.converged and found.weights.sharding.spec == P("x")
        assert_allclose(found.weights, solution, atol=1e-6 / n)

        def loss(w, t):
            return jnp.sum((w - t) ** 2)

        w0, target = put(UNIFORM[0], "x"), put(TARGETS[0], "x")
        slope = jax.jit(jax.grad(lambda t: mj.minimize(loss, w0, args=(t,)).value))(target)
        assert_allclose(slope, 2 * (TARGETS[0] - PROJECTIONS[0]), atol=1e-9)
    dense = mj.solve_qp(put(np.eye(8), "x"), put(-TARGETS[0], "x"))  # With no mesh in force.
    assert_allclose(dense.weights, PROJECTIONS[0], atol=1e-12)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
        print(name)
