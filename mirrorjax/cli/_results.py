"""The result file. Its format is described in docs/benchmark.md."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mirrorjax import scqp
from mirrorjax.cli._files import write_atomically

FORMAT = "mirrorjax-benchmark"
FORMAT_VERSIONS = (1, 2)
METRICS = ("primal_gap", "fw_gap", "iou")


def format_version(settings: dict[str, Any]) -> int:
    """The oldest that can hold a run with these settings, so that earlier releases read it."""
    return 2 if isinstance(settings["snr"], list) or "link" in settings else 1


def _plain(values: np.ndarray) -> list[float | None]:
    """JSON has no NaN, so it becomes null."""
    return [x if math.isfinite(x) else None for x in values.tolist()]


def summarize(sweep: scqp.Sweep, index: tuple[int, ...]) -> dict[str, Any]:
    """One grid point: how each instance ended, and curves over those that did not diverge."""
    steps, alive = sweep.steps[index], sweep.status[index] != "diverged"
    curves = {}
    for name, history in sweep.history.items():
        end = None if np.isnan(steps).any() else int(steps.max()) + 1
        values = history[index][alive, :end].astype(float)
        if len(values):
            error = values.std(0, ddof=min(len(values) - 1, 1)) / math.sqrt(len(values))
            curves[name] = {"mean": _plain(values.mean(0)), "standard_error": _plain(error)}
    return {
        "status": sweep.status[index].tolist(),
        "steps": [None if x is None else int(x) for x in _plain(steps)],
        **{name: _plain(getattr(sweep, name)[index]) for name in (*METRICS, "gap_ratio")},
        "curves": curves,
    }


def save(results: dict[str, Any], path: Path) -> None:
    text = json.dumps(results, allow_nan=False) + "\n"
    write_atomically(path, lambda target: target.write_text(text, encoding="utf-8"))


def _number(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if math.isinf(float(text)):
            raise OverflowError
        return kind(text)

    return parse


def load(path: Path) -> dict[str, Any]:
    """A result file of this or any earlier format version."""
    try:
        # From bytes, so that UTF-16 and a BOM are detected.
        results = json.loads(path.read_bytes(), parse_float=_number(float), parse_int=_number(int))
    except RecursionError as error:
        raise ValueError(f"{path} is nested too deeply to be a result file") from error
    except OverflowError as error:
        raise ValueError(f"{path} holds a number that is too large for a float") from error
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(results, dict) or results.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a result file; write one with `mirrorjax benchmark --json`"
        )
    if results.get("format_version") not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has format version {results.get('format_version')!r}, but this release "
            f"reads up to {FORMAT_VERSIONS[-1]}; upgrade mirrorjax"
        )
    return results
