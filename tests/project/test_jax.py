"""Behaving as JAX's own functions do: on objects, precision, closures, meshes and export."""

import dataclasses
import gc
import os
import re
import subprocess
import sys
import weakref
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from tests.accelerator import lowered

slow = pytest.mark.slow
W0, FIRST, SECOND = np.full(3, 1 / 3), np.array([0.5, 0.5, 0]), np.array([0, 0.25, 0.75])


def distance(w, target):
    return jnp.sum((w - target) ** 2)


@dataclasses.dataclass
class Model:
    target: np.ndarray

    def loss(self, w):
        return distance(w, self.target)

    __call__ = loss


def test_a_changed_object_is_seen_without_compiling_again(compilations):
    def through_args(w, model):
        return model.loss(w)

    model = Model(FIRST)
    assert_allclose(mj.minimize(model.loss, W0).weights, FIRST, atol=1e-12)
    for function, args in ((model.loss, ()), (model, ()), (through_args, (model,))):
        for model.target in (SECOND, FIRST):
            with compilations() as seen:
                assert_allclose(
                    mj.minimize(function, W0, args=args).weights, model.target, atol=1e-12
                )
            assert not seen


@slow
def test_data_that_only_a_custom_rule_reads_is_seen():
    def make(target):
        loss = jax.custom_vjp(lambda w: w @ w)
        loss.defvjp(lambda w: (loss(w), w), lambda w, g: (2 * g * (w - target),))
        return lambda w: loss(w)

    gaps = [mj.minimize(make(t), W0, max_steps=0).gap for t in (FIRST, SECOND)]
    assert_allclose(gaps, [1 / 3, 5 / 6])


def test_a_plain_function_is_traced_once():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def loss(w, target):
        return distance(w, target)

    for target in (FIRST, SECOND):
        assert_allclose(mj.minimize(loss, W0, args=(target,)).weights, target, atol=1e-12)


@pytest.mark.slow
def test_closures_are_let_go():
    gc.freeze()  # The check for leaks walks all other objects, at the end of every trace.
    with jax.checking_leaks():
        jax.eval_shape(lambda t: mj.solve_qp(lambda w: t * w, W0), FIRST)
    gc.unfreeze()
    target = jnp.array(FIRST)
    alive = weakref.ref(target)
    mj.minimize(lambda w, target=target: distance(w, target), W0)
    del target
    jax.clear_caches()
    gc.collect()
    assert alive() is None


@slow
@pytest.mark.usefixtures("default_jax")
def test_every_product_is_at_full_precision_unless_the_user_asks():
    def both(A, precision):
        def loss(w):
            return jnp.sum(jnp.dot(A, w, precision=precision) ** 2)

        return mj.minimize(loss, W0).weights[0] + mj.solve_qp(lambda w: A @ w, W0).weights[0]

    def precisions(precision):
        traced = jax.jit(jax.grad(lambda A: both(A, precision))).trace(jnp.eye(3))
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
        return {"HIGHEST" in line for line in re.findall("stablehlo.dot_general.*", text)}

    assert precisions(None) == {True}
    assert precisions("default") == {True, False}


@slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("solver", ["minimize", "minimax"])
def test_the_users_derivative_rules_keep_their_precision_under_vmap(solver):
    @jax.custom_vjp
    def product(A, w):
        return A @ w

    product.defvjp(lambda A, w: (A @ w, (A, w)), lambda r, g: (jnp.outer(g, r[1]), g @ r[0]))

    def first_weight(A):
        if solver == "minimize":
            return mj.minimize(lambda w: jnp.sum(product(A, w) ** 2), W0).weights[0]
        return jax.tree.leaves(mj.minimax(lambda x, y: x @ product(A, y), W0, W0))[0][0]

    text = lowered(jax.vmap(jax.grad(first_weight)), jnp.zeros((300, 3, 3)))
    assert {"HIGHEST" in line for line in re.findall("stablehlo.dot_general.*", text)} == {True}


@slow
def test_a_custom_vjp_whose_forward_rule_calls_the_function():
    @jax.custom_vjp
    def loss(w, p):
        return -p @ jnp.log(w)

    loss.defvjp(
        lambda w, p: (loss(w, p), (w, p)), lambda r, g: (-g * r[1] / r[0], -g * jnp.log(r[0]))
    )
    p = np.array([1e-6, 1.0, 3.0])
    found = jax.jit(jax.jacrev(lambda p: mj.minimize(loss, W0, args=(p,))[:2]))(p)
    assert_allclose(found[0], (np.eye(3) - p[:, None] / p.sum()) / p.sum(), atol=1e-9)
    assert_allclose(found[1], -np.log(p / p.sum()))


@slow
@pytest.mark.parametrize(
    "check",
    [
        "optimizers",
        "entmax_gathers_nothing",
        "states_by_map_params",
        "a_sweep_under_a_mesh",
        "sharded_nnx_param",
        "batch_on_an_explicit_mesh",
        "batch_in_shard_map",
        "large_problems_in_shard_map",
        "constraints_in_shard_map",
        "games_in_shard_map",
        "derivative_in_shard_map",
        "weights_on_an_explicit_mesh",
    ],
)
def test_on_four_devices(check):
    command = [sys.executable, "-m", "tests.project.mesh_worker", check]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    if re.search(r"flax/.*\n.*\nImportError: .* from 'jax\._src", done.stderr):
        pytest.skip("This Flax imports a private name that this JAX no longer has.")
    assert done.stdout.split() == [check], done.stderr


def round_trip(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize()).call


@slow
def test_solvers_export_with_a_symbolic_batch():
    def solve(target, domain):
        return mj.solve_qp(jnp.eye(3), -target, domain=domain), mj.minimize(
            distance, W0, args=(target,)
        )

    batch, domain = (
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float),
        mj.Simplex(upper=0.9),
    )
    for solution in round_trip(jax.vmap(solve, (0, None)), batch, domain)(
        np.array([FIRST, SECOND]), domain
    ):
        assert isinstance(solution, mj.Solution)
        assert_allclose(solution.weights, [FIRST, SECOND], atol=1e-12)


@slow
@pytest.mark.parametrize(
    "optimizer",
    [
        mj.spectral(),
        mj.adaptive(),
        pytest.param(mj.optimistic(), marks=pytest.mark.slow),
        optax.chain(mj.center_gradients(), mj.dmd(1.0, domain=mj.Simplex(upper=0.5))),
    ],
)
def test_optimizers_export_with_a_symbolic_batch(optimizer):
    def step(w):
        return optimizer.update(w - FIRST[None], optimizer.init(w), w)

    w, batch = np.array([W0, W0]), jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    chex.assert_trees_all_close(round_trip(step, batch)(w), jax.jit(step)(w), atol=1e-14)


@pytest.mark.parametrize(
    "kind", ["dense", pytest.param("capped", marks=slow), pytest.param("loss", marks=slow)]
)
def test_eager_solvers_need_no_implicit_transfer(kind):
    Q, c, w0, cap = jax.device_put((np.eye(3), -FIRST, W0, np.float64(0.75)))
    with jax.transfer_guard("disallow"):
        if kind == "loss":
            solution = mj.minimize(lambda w, c: distance(w, -c), w0, args=(c,))
        else:
            solution = mj.solve_qp(Q, c, domain=mj.Simplex(upper=cap) if kind == "capped" else None)
    assert_allclose(solution.weights, FIRST, atol=1e-9)
