"""The compiled program of a sweep: one chunk of runs, spread over devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mirrorjax._batching import any_instance
from mirrorjax.scqp._metrics import METRICS, fw_gap
from mirrorjax.scqp._problem import planted
from mirrorjax.scqp._run import advance, uniform

PROBLEM_SETTINGS = ("k", "condition", "margin")
NOISE_SETTING = "snr_db"
AXIS = "runs"


class Program(NamedTuple):
    """All that is static in a sweep. An equal one compiles nothing anew."""

    optimizer: Callable[..., optax.GradientTransformation]
    n: int
    steps: int
    history: tuple[str, ...]
    dtype: Any
    mesh: Mesh


def hyperparameters(point: dict[str, Any]) -> dict[str, Any]:
    """The values of a grid point that go to the optimizer."""
    return {k: v for k, v in point.items() if k not in (*PROBLEM_SETTINGS, NOISE_SETTING)}


@functools.partial(jax.jit, static_argnames="program")
def run_chunk(
    program: Program, key: Array, tol: Array, instances: Array, points: dict[str, Array]
) -> dict[str, Any]:
    """Runs instance `instances[i]` at the grid point `points[i]`. Every host gets all results."""
    shard = jax.shard_map(
        jax.vmap(functools.partial(_run_to_tolerance, program), in_axes=(None, None, 0, 0)),
        mesh=program.mesh,
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,  # Devices never communicate, and each stops on its own.
    )
    everywhere = NamedSharding(program.mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(shard(key, tol, instances, points), everywhere)


class _Run(NamedTuple):
    step: Array  # Shared by the chunk.
    taken: Array  # Stops counting when this run ends.
    going: Array
    w: Array
    state: Any
    first_gap: Array
    history: dict[str, Array]


def _run_to_tolerance(
    program: Program, key: Array, tol: Array, instance: Array, point: dict[str, Array]
) -> dict[str, Any]:
    problem_key, noise_key = jax.random.split(jax.random.fold_in(key, instance))
    settings = {name: point[name] for name in PROBLEM_SETTINGS if name in point}
    problem = planted(problem_key, program.n, dtype=program.dtype, **settings)
    optimizer = program.optimizer(**hyperparameters(point))

    def iterate(run: _Run) -> _Run:
        g = problem.grad(run.w)
        gap = fw_gap(problem, run.w, g)
        first_gap = jnp.where(run.step == 0, gap, run.first_gap)
        going = run.going & ~_met(gap, first_gap, tol) & jnp.isfinite(gap)
        going &= run.step < program.steps
        history = {
            name: values.at[run.step].set(METRICS[name](problem, run.w, g))
            for name, values in run.history.items()
        }
        w, state = advance(
            optimizer, run.w, run.state, g, run.step, noise_key, point.get(NOISE_SETTING)
        )
        # A run that has ended keeps its weights, so it does not depend on the rest of the chunk.
        w = jnp.where(going, w, run.w)
        taken = jnp.where(going, run.step + 1, run.taken)
        return _Run(run.step + 1, taken, going, w, state, first_gap, history)

    w, zero = uniform(problem), jnp.zeros((), jnp.int32)
    history = {name: jnp.zeros(program.steps + 1, w.dtype) for name in program.history}
    start = _Run(zero, zero, jnp.array(True), w, optimizer.init(w), w[0], history)
    run = jax.lax.while_loop(lambda run: any_instance(run.going), iterate, start)

    g = problem.grad(run.w)
    final = {name: metric(problem, run.w, g) for name, metric in METRICS.items()}
    reached = jnp.arange(program.steps + 1, dtype=jnp.int32) <= run.taken
    finite = jnp.isfinite(final["fw_gap"])
    return final | {
        "steps": run.taken,
        "gap_ratio": jnp.where(run.first_gap == 0, 0, final["fw_gap"] / run.first_gap),
        "converged": finite
        & ((run.taken < program.steps) | _met(final["fw_gap"], run.first_gap, tol)),
        "history": {name: jnp.where(reached, x, x[run.taken]) for name, x in run.history.items()},
    }


def _met(gap: Array, first_gap: Array, tol: Array) -> Array:
    return (gap <= tol * first_gap) & (tol > 0)
