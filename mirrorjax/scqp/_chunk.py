"""The compiled program of a sweep: one chunk of runs, spread over devices.

A chunk advances in rounds of a few steps. Each round packs the runs that are still going into
batches, so a run that has ended costs nothing while the rest go on.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mirrorjax._plumbing.cache import BoundedJit, signature
from mirrorjax.scqp._metrics import METRICS, fw_gap
from mirrorjax.scqp._problem import Problem, gradients, planted
from mirrorjax.scqp._run import advance, uniform

PROBLEM_SETTINGS = ("k", "condition", "margin")
NOISE_SETTING = "snr_db"
AXIS = "runs"
_CPU_BATCH_WEIGHTS = 2**15  # With more weights than this, a batch falls out of a core's cache.
_ROUND = 32  # Steps. Packing a run costs about as much as one.


class Program(NamedTuple):
    """All that is static in a sweep. An equal one compiles nothing anew."""

    optimizer: Callable[..., optax.GradientTransformation]
    n: int
    steps: int
    history: tuple[str, ...]
    dtype: Any
    mesh: Mesh

    @property
    def on_cpu(self) -> bool:
        return self.mesh.devices.flat[0].platform == "cpu"


def hyperparameters(point: dict[str, Any]) -> dict[str, Any]:
    """The values of a grid point that go to the optimizer."""
    return {k: v for k, v in point.items() if k not in (*PROBLEM_SETTINGS, NOISE_SETTING)}


def _signature(program: Program, *arrays: Any) -> Hashable:
    return hash(program), signature(*arrays)


@functools.partial(BoundedJit, key=_signature, static_argnames="program")
def run_chunk(
    program: Program, key: Array, tol: Array, instances: Array, points: dict[str, Array]
) -> dict[str, Any]:
    """Runs instance `instances[i]` at the grid point `points[i]`. Every host gets all results."""
    shard = jax.shard_map(
        functools.partial(_run_all, program),
        mesh=program.mesh,
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,  # Devices never communicate, and each stops on its own.
    )
    everywhere = NamedSharding(program.mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(shard(key, tol, instances, points), everywhere)


def widest_batch(program: Program) -> int:
    """The most runs that one device should step together."""
    return max(_CPU_BATCH_WEIGHTS // program.n, 1) if program.on_cpu else 2**31


class _Task(NamedTuple):
    problem: Problem
    noise_key: Array
    point: dict[str, Array]


class _Run(NamedTuple):
    going: Array
    taken: Array
    w: Array
    state: Any
    first_gap: Array


_History = dict[str, Array]


def _run_all(
    program: Program, key: Array, tol: Array, instances: Array, points: dict[str, Array]
) -> dict[str, Any]:
    size = len(instances)
    batches = math.ceil(size / widest_batch(program))
    width = math.ceil(size / batches)
    tasks, runs = jax.vmap(functools.partial(_start, program, key))(instances, points)

    def round_(carry: tuple[Array, _Run, _History]) -> tuple[Array, _Run, _History]:
        step, runs, history = carry
        (queue,) = jnp.nonzero(runs.going, size=batches * width, fill_value=size)
        columns = step + jnp.arange(_ROUND, dtype=jnp.int32)

        def batch(number: Array, carry: tuple[_Run, _History]) -> tuple[_Run, _History]:
            (runs, history), rows = carry, queue.reshape(batches, width)[number]
            # A spare row is past the end. It repeats the batch's first run, and is then dropped.
            chosen = jax.tree.map(lambda x: x[jnp.where(rows < size, rows, rows[0])], (tasks, runs))
            new, recorded = _run_round(program, tol, step, *chosen)
            return (
                jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), runs, new),
                {
                    name: x.at[rows[:, None], columns].set(recorded[name], mode="drop")
                    for name, x in history.items()
                },
            )

        needed = jnp.sum(queue[::width] < size)
        runs, history = jax.lax.fori_loop(0, needed, batch, (runs, history))
        return step + _ROUND, runs, history

    history = dict.fromkeys(program.history, jnp.zeros((size, program.steps + 1), program.dtype))
    start = jnp.int32(0), runs, history
    _, runs, history = jax.lax.while_loop(lambda carry: carry[1].going.any(), round_, start)
    return jax.vmap(functools.partial(_finish, program, tol))(tasks, runs, history)


def _start(
    program: Program, key: Array, instance: Array, point: dict[str, Array]
) -> tuple[_Task, _Run]:
    problem_key, noise_key = jax.random.split(jax.random.fold_in(key, instance))
    settings = {name: point[name] for name in PROBLEM_SETTINGS if name in point}
    problem = planted(problem_key, program.n, dtype=program.dtype, **settings)
    w = uniform(problem)
    state = program.optimizer(**hyperparameters(point)).init(w)
    return _Task(problem, noise_key, point), _Run(jnp.array(True), jnp.int32(0), w, state, w[0])


def _run_round(
    program: Program, tol: Array, first: Array, tasks: _Task, runs: _Run
) -> tuple[_Run, _History]:
    """One round of a batch from step `first`, and the metrics at each of its steps."""

    def iterate(carry: tuple[Array, _Run, _History]) -> tuple[Array, _Run, _History]:
        i, runs, history = carry
        step = functools.partial(_step, program, tol, first + i)
        runs, metrics = jax.vmap(step)(tasks, runs, gradients(tasks.problem, runs.w))
        return i + 1, runs, jax.tree.map(lambda x, y: x.at[:, i].set(y), history, metrics)

    history = dict.fromkeys(program.history, jnp.zeros((len(runs.w), _ROUND), program.dtype))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < _ROUND) & carry[1].going.any(),
        iterate,
        (jnp.int32(0), runs, history),
    )[1:]


def _step(
    program: Program, tol: Array, step: Array, task: _Task, run: _Run, g: Array
) -> tuple[_Run, dict[str, Array]]:
    problem, noise_key, point = task
    gap = fw_gap(problem, run.w, g)
    first_gap = jnp.where(step == 0, gap, run.first_gap)
    going = run.going & ~_met(gap, first_gap, tol) & jnp.isfinite(gap) & (step < program.steps)
    optimizer = program.optimizer(**hyperparameters(point))
    w, state = advance(optimizer, run.w, run.state, g, step, noise_key, point.get(NOISE_SETTING))
    # A run that has ended keeps its weights, so it does not depend on the rest of its batch.
    w, taken = jnp.where(going, w, run.w), jnp.where(going, step + 1, run.taken)
    metrics = {name: METRICS[name](problem, run.w, g) for name in program.history}
    return _Run(going, taken, w, state, first_gap), metrics


def _finish(
    program: Program, tol: Array, task: _Task, run: _Run, history: _History
) -> dict[str, Any]:
    g = task.problem.grad(run.w)
    final = {name: metric(task.problem, run.w, g) for name, metric in METRICS.items()}
    reached = jnp.arange(program.steps + 1, dtype=jnp.int32) <= run.taken
    finite = jnp.isfinite(final["fw_gap"])
    return final | {
        "steps": run.taken,
        "gap_ratio": jnp.where(run.first_gap == 0, 0, final["fw_gap"] / run.first_gap),
        "converged": finite
        & ((run.taken < program.steps) | _met(final["fw_gap"], run.first_gap, tol)),
        "history": {name: jnp.where(reached, x, x[run.taken]) for name, x in history.items()},
    }


def _met(gap: Array, first_gap: Array, tol: Array) -> Array:
    return (gap <= tol * first_gap) & (tol > 0)
