"""A grid of settings times many instances, in chunks, over all devices."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

from mirrorjax._plumbing.checks import check_count, is_traced
from mirrorjax._plumbing.fingerprint import contents, digest
from mirrorjax._plumbing.sharding import without_mesh
from mirrorjax._plumbing.tracing import Program
from mirrorjax.scqp import _chunk, _plan, _results
from mirrorjax.scqp._metrics import METRICS
from mirrorjax.scqp._optimizer import traced_optimizer
from mirrorjax.scqp._problem import MOST, Problem, batch_axis, check_dtype, check_settings, planted
from mirrorjax.scqp._results import Sweep
from mirrorjax.scqp._schedule import Part, Study
from mirrorjax.sweeps.internal import (
    Box,
    Grid,
    checked_devices,
    checked_memory,
    first_local,
    make_grid,
    run_study,
)

_SETTINGS = (*_chunk.PLANTING, _chunk.NOISE)  # All other names go to the optimizer.


def sweep(
    optimizer: Callable[..., optax.GradientTransformation],
    key: Array,
    n: int | Problem,
    steps: int,
    *,
    instances: int = 1,
    tol: float = 1e-4,
    history: Sequence[str] = (),
    dtype: DTypeLike | None = None,
    memory: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: Callable[[int], object] | None = None,
    static: Collection[str] = (),
    store: str | os.PathLike[str] | None = None,
    **grid: Any,
) -> Sweep:
    """Runs every combination of the values in `grid` on the same random instances.

    It compiles once, plants each problem once for many runs, and drops the runs that have ended.
    Instance i takes its problem key and its noise key from `split(fold_in(key, i))`. With several
    hosts, call it on each with the same arguments; each gets all the results.

    Args:
        optimizer: A function of keyword arguments that returns an optimizer, such as `dmd`.
        key: A JAX random key.
        n: The dimension of the problems to plant. Or a `Problem`, whose instances then differ
            only in their noise; or a batch of them, which are then the instances.
        steps: The step limit.
        instances: The number of random problems.
        tol: A run converges when its Frank–Wolfe gap is at most `tol` times its first.
            0 runs every step.
        history: Which of "primal_gap", "fw_gap" and "iou" to record at every step.
        dtype: float32 or float64. The default is that of a given problem, or else JAX's.
        memory: The budget in bytes for the runs on each device, and for the results.
            The default is half of an accelerator's free memory, or 2 GiB on a CPU.
        devices: The devices to use. The default is all, on all hosts.
        progress: Called with the number of runs that have just ended, and with 0 after each
            second in which none has. The default is a bar on a terminal or in a notebook.
        static: The axes whose values `optimizer` gets as they are, and not traced.
        store: A Zarr folder that gets each chunk as it ends, as in `mirrorjax.sweep`.
        **grid: A list of numbers is an axis of the grid, a dict is a static axis that its keys
            label, and any other value is fixed. `k`, `condition` and `margin` go to `planted`,
            `snr_db` sets the noise, and all other names go to `optimizer`.

    Examples:
        >>> result = scqp.sweep(
        ...     mj.geg, jax.random.key(0), n=200, steps=2000, instances=4,
        ...     learning_rate=5.0, q=[0.25, 0.5], condition=[10, 100],
        ... )
        >>> result.steps.shape, bool((result.status == "converged").all())
        ((2, 2, 4), True)
    """
    if isinstance(optimizer, optax.GradientTransformation) or not callable(optimizer):
        raise TypeError(
            "optimizer must be a function that makes one: pass mj.dmd, not mj.dmd(1.0)."
        )
    history = (history,) if isinstance(history, str) else tuple(history)
    if not set(history) <= set(METRICS):
        raise ValueError(f"history must name metrics among {list(METRICS)}, got {history}.")
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be finite and not negative, got {tol}. 0 runs every step.")
    steps = check_count("steps", steps, minimum=0, maximum=MOST)
    # An optimizer may have arguments of these two names.
    if _are_numbers(static):
        grid["static"], static = static, ()
    if _are_numbers(store):
        grid["store"], store = store, None
    points = make_grid({name: x for name, x in grid.items() if x is not None}, static)
    given, n, instances, dtype = _checked_problems(n, instances, dtype, points)

    devices = checked_devices(devices)
    device = first_local(devices)
    memory = checked_memory(memory, device)
    size, total = _plan.run_size(n, given), math.prod(points.shape) * instances
    fit = _plan.runs_that_fit(memory, total, size, len(history) * (steps + 1), dtype.itemsize)
    study = Study(key, given, tol, steps, list(points.axes), devices, size, fit)

    def part(box: Box) -> Part:
        make, numbers = _checked_values(optimizer, points, box, n)
        arguments = {name: x for name, x in numbers.items() if name not in _SETTINGS}
        traced = traced_optimizer(make, arguments, _types(given, n, dtype))
        program = _chunk.Program(traced, n, history, dtype, _plan.round_steps(size, device))
        return Part(study, box, program, numbers)

    with without_mesh():
        parts = [part(box) for box in points.parts((instances,))]
    labels = {name: axis.labels for name, axis in points.axes.items()}
    settings = {"optimizer": optimizer, "n": n, "steps": steps, "tol": tol, "dtype": dtype.name}
    settings |= {"key": str(_key_data(key).tolist()), **points.fixed}
    layout = _results.layout(labels, instances, history, steps + 1, dtype, settings)
    identity = functools.partial(_identity, points, parts, instances)
    return _results.as_sweep(layout, run_study(layout, parts, devices, store, identity, progress))


def _are_numbers(x: Any) -> bool:
    """Whether `x` is a number, or a list of some."""
    if isinstance(x, list | tuple | range):
        return bool(x) and all(np.ndim(entry) == 0 and _are_numbers(entry) for entry in x)
    if isinstance(x, np.ndarray | np.generic | Array):
        return x.dtype.kind in "fiu"
    return isinstance(x, int | float) and not isinstance(x, bool)


def _key_data(key: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(key))


def _checked_problems(
    n: int | Problem, instances: int, dtype: DTypeLike | None, grid: Grid
) -> tuple[Problem | None, int, int, np.dtype]:
    """The given problem if there is one, its size, the number of instances, and their dtype."""
    instances = check_count("instances", instances)
    if not isinstance(n, Problem):
        return None, check_count("n", n, minimum=2, maximum=MOST), instances, check_dtype(dtype)
    problem = n
    if is_traced(problem):
        raise TypeError("The problem is traced, but sweep runs from Python. Use scqp.run in jit.")
    if problem.c.ndim > 2:
        raise ValueError(f"A batch of problems must have one leading axis, got c{problem.c.shape}.")
    if planting := [name for name in _chunk.PLANTING if name in grid.axes | grid.fixed]:
        raise ValueError(f"{planting} shape a planted problem, but one is given. Leave them out.")
    if dtype is not None and check_dtype(dtype) != problem.c.dtype:
        raise ValueError(f"dtype is {dtype}, but the problem is {problem.c.dtype}. Leave it out.")
    if batch_axis(problem) is not None:
        if instances not in (1, len(problem.c)):
            raise ValueError(
                f"instances is {instances}, but the batch holds {len(problem.c)}. Leave it out."
            )
        instances = len(problem.c)
    problem = jax.device_get(problem)  # Off any mesh, for each chunk to take to its device.
    return problem, problem.c.shape[-1], instances, check_dtype(problem.c.dtype)


def _checked_values(
    optimizer: Callable[..., optax.GradientTransformation], grid: Grid, part: Box, n: int
) -> tuple[Callable[..., optax.GradientTransformation], dict[str, np.ndarray]]:
    """`optimizer` with a part's static values, and the numbers that may be traced.

    Each point is tried here, where a bad one can still raise.
    """
    static = grid.static_values(part)
    numbers = {name: axis.values for name, axis in grid.traced.items()}
    for name, values in numbers.items():
        if values.ndim > 1 or not _are_numbers(values):
            raise ValueError(f"{name} must be a list of numbers. Or pass static=[{name!r}].")
    others = {}
    for name, value in (grid.fixed | static).items():
        if _are_numbers(value) and (name in _SETTINGS or name not in static):
            numbers[name] = np.asarray(value)
        elif name not in _SETTINGS:
            others[name] = value
        elif value is not None:
            raise ValueError(f"{name} must be a number or a list of numbers, got {value!r}.")

    make = functools.partial(optimizer, **others)
    for row in itertools.product(*(np.atleast_1d(x).tolist() for x in numbers.values())):
        point = dict(zip(numbers, row, strict=True))
        check_settings(n, **{name: x for name, x in point.items() if name in _SETTINGS})
        make(**{name: x for name, x in point.items() if name not in _SETTINGS})
    return make, numbers


def _types(given: Problem | None, n: int, dtype: np.dtype) -> Problem:
    """The shapes and dtypes of one problem."""
    if given is None:
        return jax.eval_shape(lambda: planted(jax.random.key(0), n, dtype=dtype))
    leading = given.c.ndim - 1
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[leading:], x.dtype), given)


def _identity(grid: Grid, parts: Sequence[Part], instances: int) -> dict[str, str]:
    """What a store must share with this sweep."""
    study, program = parts[0].study, parts[0].program
    numbers = [sorted((name, x.tolist()) for name, x in part.numbers.items()) for part in parts]
    optimizers = [part.program.optimizer for part in parts]
    gradient = jax.make_jaxpr(Problem.grad)
    one = _types(study.problem, program.n, program.dtype)
    product = study.problem and Program(gradient(one, one.c), order=0).digest()
    data = [contents(x) for x in jax.tree.leaves(study.problem)]
    return {
        "grid": digest((grid.digest(), numbers, instances)),
        "optimizer": digest([(*map(Program.digest, x.programs), x.data) for x in optimizers]),
        "problem": digest((program.n, program.dtype.name, product, data)),
        "key": digest(_key_data(study.key).tolist()),
        "limit": digest((study.steps, float(study.tol))),
        "history": digest(sorted(program.history)),
    }
