"""The compiled programs of a sweep: they start a chunk of runs, advance some of them, and finish.

A chunk is a table. The runs of a row share one problem, and those of a column share one variant,
which is an optimizer's settings and a level of noise. Runs are numbered row by row.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit, signature
from mirrorjax._plumbing.control import counted_loop
from mirrorjax.scqp._metrics import METRICS, fw_gap, on_simplex
from mirrorjax.scqp._optimizer import Optimizer
from mirrorjax.scqp._problem import Problem, batch_axis, gradients, planted
from mirrorjax.scqp._run import take_step, uniform

PLANTING = ("k", "condition", "margin")
NOISE = "snr_db"


class Program(NamedTuple):
    """All that is static in a sweep. An equal one compiles nothing anew."""

    optimizer: Optimizer
    n: int
    history: tuple[str, ...]
    dtype: Any
    round_steps: int


class Limits(NamedTuple):
    tol: chex.Numeric
    steps: chex.Numeric


class Task(NamedTuple):
    """What a run is given. A chunk holds its problems and keys by row, its variants by column.

    If all its runs have the same problem, it holds only that one.
    """

    problem: Any
    noise_key: Array
    variant: dict[str, Array]


class Run(NamedTuple):
    going: Array
    taken: Array
    w: Array
    state: Any
    first_gap: Array


def _signature(program: Program, *arrays: Any) -> Hashable:
    return hash(program), signature(*arrays)


_jit = functools.partial(BoundedJit, key=_signature, static_argnames="program")


@_jit
def start(
    program: Program,
    given: Problem | None,
    key: Array,
    instances: Array,
    settings: dict[str, Array],
    variants: dict[str, Array],
    wanted: Array,
) -> tuple[Task, Run]:
    """Plants each row's problem, unless it is given.

    The table `wanted` is false where a run only fills the chunk.
    """

    def plant(instance: Array, settings: dict[str, Array]) -> tuple[Problem | None, Array]:
        problem_key, noise_key = jax.random.split(jax.random.fold_in(key, instance))
        if given is not None:
            return None, noise_key
        return planted(problem_key, program.n, dtype=program.dtype, **settings), noise_key

    def begin(task: Task, going: Array) -> Run:
        w = uniform(task.problem)
        state = program.optimizer(task.variant).init(w)
        return Run(going, jnp.int32(0), w, state, jnp.zeros((), program.dtype))

    chunk = Task(*jax.vmap(plant)(instances, settings), variants)
    tasks = _tasks(with_problem(chunk, given), jnp.arange(wanted.size), wanted.size)
    return chunk, _each(begin, tasks, wanted.ravel())


def with_problem(chunk: Task, given: Problem | None) -> Task:
    """`start` does not return a given problem, since that would copy it."""
    return chunk if given is None else chunk._replace(problem=given)


@functools.partial(_jit, donate_argnames="runs")
def advance(
    program: Program, limits: Limits, chunk: Task, runs: Run, numbers: Array
) -> tuple[Run, dict[str, Array]]:
    """One round of the runs with these numbers, and their metrics at each of its steps.

    A number past the end fills the batch: it repeats the first run, and is then dropped.
    """
    size = len(runs.going)
    chosen = jnp.where(numbers < size, numbers, numbers[0])

    def step(carry: tuple[Array, Run, dict[str, Array]]) -> tuple[Array, Run, dict[str, Array]]:
        count, batch, history = carry
        # Looked up at each step, a problem is read where it lies and is not copied for each run.
        tasks = _tasks(chunk, chosen, size)
        g = gradients(tasks.problem, batch.w)
        batch, metrics = _each(functools.partial(_step, program, limits), tasks, batch, g)
        return count + 1, batch, jax.tree.map(lambda x, y: x.at[count].set(y), history, metrics)

    blank = jnp.zeros((program.round_steps, len(numbers)), program.dtype)
    carry = jnp.int32(0), _take(runs, chosen), dict.fromkeys(program.history, blank)
    _, batch, history = counted_loop(lambda c: c[1].going, step, carry, program.round_steps)
    return jax.tree.map(lambda x, y: x.at[numbers].set(y, mode="drop"), runs, batch), history


@_jit
def finish(program: Program, limits: Limits, chunk: Task, runs: Run) -> dict[str, Array]:
    """The results of all runs."""
    del program

    def measure(task: Task, run: Run) -> dict[str, Array]:
        g = task.problem.grad(run.w)
        final = {name: metric(task.problem, run.w, g) for name, metric in METRICS.items()}
        gap = final["fw_gap"]
        return final | {
            "steps": run.taken,
            "gap_ratio": jnp.where(run.first_gap == 0, 0, gap / run.first_gap),
            "met": (run.taken < limits.steps) | _met(gap, run.first_gap, limits.tol),
            "on_simplex": on_simplex(run.w),
        }

    size = len(runs.going)
    return _each(measure, _tasks(chunk, jnp.arange(size), size), runs)


def _tasks(chunk: Task, numbers: Array, size: int) -> Task:
    """The task of each of these runs, in a chunk of this size."""
    row, column = jnp.divmod(numbers.astype(jnp.uint32), size // len(chunk.noise_key))
    problem = chunk.problem if batch_axis(chunk.problem) is None else _take(chunk.problem, row)
    return Task(problem, _take(chunk.noise_key, row), _take(chunk.variant, column))


def _each(function: Callable[..., Any], tasks: Task, *others: Any) -> Any:
    axes = Task(batch_axis(tasks.problem), 0, 0)  # type: ignore[arg-type]
    return jax.vmap(function, (axes, *[0] * len(others)))(tasks, *others)


def _take(tree: Any, indices: Array) -> Any:
    return jax.tree.map(lambda x: x.at[indices].get(mode="promise_in_bounds"), tree)


def _step(
    program: Program, limits: Limits, task: Task, run: Run, g: Array
) -> tuple[Run, dict[str, Array]]:
    gap = fw_gap(task.problem, run.w, g)
    first_gap = jnp.where(run.taken == 0, gap, run.first_gap)
    ended = _met(gap, first_gap, limits.tol) | ~jnp.isfinite(gap) | (run.taken == limits.steps)
    going = run.going & ~ended
    optimizer = program.optimizer(task.variant)
    noise = task.noise_key, run.taken, task.variant.get(NOISE)
    w, state = take_step(optimizer, task.problem, run.w, run.state, g, noise)
    # A run that has ended keeps its weights, so it does not depend on the rest of its round.
    w = jnp.where(going, w, run.w)
    taken = jnp.where(going, run.taken + 1, run.taken)
    metrics = {name: METRICS[name](task.problem, run.w, g) for name in program.history}
    return Run(going, taken, w, state, first_gap), metrics


def _met(gap: Array, first_gap: Array, tol: chex.Numeric) -> Array:
    return (gap <= tol * first_gap) & (tol > 0)
