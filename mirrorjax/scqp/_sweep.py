"""A grid of settings times many instances, in chunks, over all devices."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import check_count, is_traced
from mirrorjax._plumbing.extras import import_extra
from mirrorjax._plumbing.sharding import without_mesh
from mirrorjax.scqp._chunk import PROBLEM_SETTINGS, Program, hyperparameters
from mirrorjax.scqp._metrics import METRICS
from mirrorjax.scqp._plan import default_memory, round_steps, runs_that_fit
from mirrorjax.scqp._problem import check_dtype, check_settings
from mirrorjax.scqp._schedule import Study, run_study

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The results of `sweep`: NumPy arrays with one axis per grid entry, then one of instances.

    Attributes:
        grid: The values along each axis, in order.
        status: "converged", "step limit", or "diverged" if the gap stopped being finite.
        steps: The steps taken to converge. NaN for a run that did not, so it is never averaged in.
        primal_gap: The metric of `Trace`, where the run ended.
        fw_gap: Likewise.
        iou: Likewise.
        gap_ratio: `fw_gap` over its value at the start.
        history: The metrics that were asked for, with a last axis of steps + 1. A run that has
            ended repeats its last value.

    Examples:
        >>> result = scqp.sweep(mj.eg, jax.random.key(0), 100, 5, instances=3, learning_rate=[1, 2])
        >>> result.status.shape, str(result.status[0, 0])
        ((2, 3), 'step limit')
    """

    grid: dict[str, np.ndarray]
    status: np.ndarray
    steps: np.ndarray
    primal_gap: np.ndarray
    fw_gap: np.ndarray
    iou: np.ndarray
    gap_ratio: np.ndarray
    history: dict[str, np.ndarray]

    def to_pandas(self) -> "pandas.DataFrame":
        """A DataFrame with a row per run, and a column per grid axis and per result.

        Examples:
            >>> result = scqp.sweep(mj.eg, jax.random.key(0), 100, 5, learning_rate=[1, 2])
            >>> list(result.to_pandas().columns[:4])
            ['learning_rate', 'instance', 'status', 'steps']
        """
        pandas = import_extra("pandas", extra="pandas", feature="Sweep.to_pandas")
        axes = self.grid | {"instance": np.arange(self.status.shape[-1])}
        labels = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        results = {name: getattr(self, name) for name in ("status", "steps", *METRICS, "gap_ratio")}
        return pandas.DataFrame({name: x.ravel() for name, x in (labels | results).items()})


def sweep(
    optimizer: Callable[..., optax.GradientTransformation],
    key: Array,
    n: int,
    steps: int,
    *,
    instances: int = 1,
    tol: float = 1e-4,
    history: Sequence[str] = (),
    dtype: DTypeLike | None = None,
    memory: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: Callable[[int], object] | None = None,
    **grid: ArrayLike | None,
) -> Sweep:
    """Runs every combination of the values in `grid` on the same random instances.

    It compiles once, plants each problem once for many runs, and drops the runs that have ended.
    Instance i takes its problem key and its noise key from `split(fold_in(key, i))`. With several
    hosts, call it on each with the same arguments; each gets all the results.

    Args:
        optimizer: A function of keyword arguments that returns an optimizer, such as `dmd`.
        key: A JAX random key.
        n: The dimension of the problems.
        steps: The step limit.
        instances: The number of random problems.
        tol: A run converges when its Frank–Wolfe gap is at most `tol` times its first.
            0 runs every step.
        history: Which of "primal_gap", "fw_gap" and "iou" to record at every step.
        dtype: float32 or float64. The default is JAX's.
        memory: The budget in bytes for the runs on each device, and for the results.
            The default is half of an accelerator's free memory, or 2 GiB on a CPU.
        devices: The devices to use. The default is all, on all hosts.
        progress: Called with the number of runs that have just ended, and with 0 after each
            second in which none has.
        **grid: A list of numbers is an axis of the grid, and one number is fixed. `k`,
            `condition` and `margin` go to `planted`, `snr_db` sets the noise, and all other
            names go to `optimizer`.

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
    n, steps = check_count("n", n, minimum=2), check_count("steps", steps, minimum=0)
    dtype = check_dtype(dtype)
    devices = jax.devices() if devices is None else list(devices)
    device = _first_local(devices)
    program = Program(optimizer, n, history, dtype, round_steps(n, device))

    values = {name: _grid_values(name, x) for name, x in grid.items() if x is not None}
    axes = {name: x for name, x in values.items() if x.ndim}
    instances = check_count("instances", instances)
    shape = (*map(len, axes.values()), instances)
    memory = default_memory(device) if memory is None else memory
    fit = runs_that_fit(memory, math.prod(shape), n, len(history) * (steps + 1), dtype.itemsize)
    points = _checked_points(program, values)

    study = Study(program, key, tol, steps, instances, points, _by_problem(list(axes), shape))
    with without_mesh():  # Each device runs programs of its own.
        runs = run_study(study, devices, fit, (lambda _: None) if progress is None else progress)
    runs = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), runs)
    converged = runs.pop("converged")
    unfinished = np.where(np.isfinite(runs["fw_gap"]), "step limit", "diverged")
    runs["steps"] = np.where(converged, runs["steps"], np.nan)
    return Sweep(grid=axes, status=np.where(converged, "converged", unfinished), **runs)


def _first_local(devices: Sequence[jax.Device]) -> jax.Device:
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError(f"devices must hold one of this host's, got {devices}. None takes all.")


def _by_problem(names: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """The runs' numbers in a table whose rows each share a problem."""
    varied = [axis for axis, name in enumerate(names) if name not in PROBLEM_SETTINGS]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    columns = math.prod(shape[axis] for axis in varied)
    return np.moveaxis(numbers, varied, range(-len(varied), 0)).reshape(-1, columns)


def _grid_values(name: str, values: Any) -> np.ndarray:
    if is_traced(values):
        raise TypeError(f"{name} is traced, but sweep runs from Python. Use scqp.run under jit.")
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or array.ndim > 1 or not array.size:
        raise ValueError(
            f"{name} must be a number or a non-empty list of numbers, got {values!r}. "
            "Fix any other argument of the optimizer with functools.partial."
        )
    return array


def _checked_points(program: Program, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The grid as columns. Each point is tried here, where a bad one can still raise."""
    rows = list(itertools.product(*(np.atleast_1d(x).tolist() for x in values.values())))
    for row in rows:
        point = dict(zip(values, row, strict=True))
        arguments = hyperparameters(point)
        check_settings(program.n, **{k: v for k, v in point.items() if k not in arguments})
        program.optimizer(**arguments)
    return dict(zip(values, np.array(rows, program.dtype).T, strict=True))
