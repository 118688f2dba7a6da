"""The result file. Its format is described in docs/benchmark.md."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mirrorjax import scqp

FORMAT = "mirrorjax-benchmark"
FORMAT_VERSION = 1
METRICS = ("primal_gap", "fw_gap", "iou")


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


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Has `write` fill a file beside `path`, which then replaces it. A failure changes nothing."""
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        write(path)
        return
    path = path.resolve()
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        write(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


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
    if results.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {results.get('format_version')!r}, but this release "
            f"reads up to {FORMAT_VERSION}; upgrade mirrorjax"
        )
    return results
