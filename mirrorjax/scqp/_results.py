"""What a sweep of the benchmark finds."""

import dataclasses
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax.scqp._metrics import METRICS
from mirrorjax.sweeps.internal import Layout, Variable

if TYPE_CHECKING:
    import pandas
    import xarray

_GAPS = (*METRICS, "gap_ratio")
_FINAL = ("status", "steps", *_GAPS)
_STATUS = np.dtype("U11")  # Room for the longest.


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The results of `sweep`: NumPy arrays with one axis per grid entry, then one of instances.

    Attributes:
        grid: The values or labels along each axis, in order.
        status: "converged", "step limit", "diverged" if the gap stopped being finite, or
            "off simplex" if the last weights are not on it. Then their metrics are NaN.
        steps: The steps taken to converge. NaN for a run that did not, so it is never averaged in.
        primal_gap: The metric of `Trace`, where the run ended.
        fw_gap: Likewise.
        iou: Likewise.
        gap_ratio: `fw_gap` over its value at the start.
        history: The metrics that were asked for, with a last axis of steps + 1. A run that has
            ended repeats its last value.
        settings: The arguments that were the same for all runs, as numbers and texts.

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
    settings: dict[str, Any] | None = None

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
        results = {name: getattr(self, name) for name in _FINAL}
        return pandas.DataFrame({name: x.ravel() for name, x in (labels | results).items()})

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset with the settings as attributes. A history is named as in `fw_gap_history`.

        Examples:
            >>> result = scqp.sweep(mj.dmd, jax.random.key(0), 100, 5, history=["iou"],
            ...                     learning_rate=1.0, q=[0.1, 0.2])
            >>> result.to_xarray().iou_history.dims
            ('q', 'instance', 'step')
        """
        recorded = max((x.shape[-1] for x in self.history.values()), default=0)
        instances, settings = self.status.shape[-1], self.settings or {}
        found = layout(self.grid, instances, self.history, recorded, self.fw_gap.dtype, settings)
        arrays = [*(getattr(self, name) for name in _FINAL), *self.history.values()]
        return found.dataset(dict(zip(found.variables, arrays, strict=True)))


def layout(
    grid: dict[str, np.ndarray],
    instances: int,
    history: Collection[str],
    recorded: int,
    dtype: np.dtype,
    settings: dict[str, Any],
) -> Layout:
    """The arrays of a sweep in which each metric of `history` has so many values recorded."""
    variables = {"status": Variable(_STATUS), "steps": Variable(np.dtype(float))}
    variables |= dict.fromkeys(_GAPS, Variable(dtype))
    variables |= {f"{name}_history": Variable(dtype, {"step": recorded}) for name in history}
    axes = [*grid.items(), ("instance", np.arange(instances))]
    return Layout(axes, variables, settings, {"step": np.arange(recorded)} if history else {})


def chunk_results(
    final: dict[str, np.ndarray], history: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The variables of `layout`, from what was measured where each run ended."""
    diverged = ~np.isfinite(final["fw_gap"])
    strayed = ~diverged & ~final["on_simplex"]
    by_precedence = {"diverged": diverged, "off simplex": strayed, "converged": final["met"]}
    status = np.select(list(by_precedence.values()), list(by_precedence), "step limit")
    return {
        "status": status,
        "steps": np.where(status == "converged", final["steps"], np.nan),
        # Off the simplex, gaps mean nothing and can be negative.
        **{name: np.where(strayed, np.nan, final[name]) for name in _GAPS},
        **{f"{name}_history": _held(x, final["steps"]) for name, x in history.items()},
    }


def as_sweep(layout: Layout, results: dict[str, np.ndarray]) -> Sweep:
    history = {x.removesuffix("_history"): results[x] for x in results if x not in _FINAL}
    final = {name: results[name] for name in _FINAL}
    return Sweep(dict(layout.axes[:-1]), history=history, settings=layout.attributes, **final)


def _held(course: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each run's history, with its last value repeated after it ended."""
    ended = np.arange(course.shape[1]) > taken[:, None]
    return np.where(ended, np.take_along_axis(course, taken[:, None], axis=1), course)
