"""Results as a figure."""

from pathlib import Path
from typing import Any

import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax.cli._results import write_atomically
from mirrorjax.cli._table import printable

_TITLES = {"primal_gap": "Relative primal gap", "fw_gap": "Relative Frank–Wolfe gap", "iou": "IoU"}


def new_figure(path: Path) -> Any:
    """An empty figure. Made before a run, it fails early if it could not be saved."""
    figure = import_extra("matplotlib.figure", extra="plot", feature="--plot").Figure(
        figsize=(12, 3.8), layout="constrained"
    )
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"argument --plot: expected a name ending in .png, .svg or .pdf, got {path}"
        )
    return figure


def draw(figure: Any, results: dict[str, Any], path: Path) -> None:
    """Draws each metric's mean, within 1.96 standard errors, and saves the figure."""
    settings = results["settings"]
    for axes, (metric, title) in zip(figure.subplots(1, 3), _TITLES.items(), strict=True):
        for result in results["results"]:
            if curve := result["curves"].get(metric):
                mean, error = (np.array(curve[part], float) for part in ("mean", "standard_error"))
                steps = np.arange(len(mean))
                (line,) = axes.plot(steps, mean, label=_label(result, settings))
                low, high = mean - 1.96 * error, mean + 1.96 * error
                axes.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, lw=0)
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        positive = any((line.get_ydata() > 0).any() for line in axes.lines)
        scale = "log" if positive and metric != "iou" else "linear"
        axes.set(title=title, xlabel="step", xlim=(0, None), yscale=scale)
        axes.grid(alpha=0.3)
    # Words from a file are not to be read as mathematics.
    if axes.lines:
        for text in figure.legend(handles=list(axes.lines), loc="outside right center").get_texts():
            text.set_parse_math(False)
    title = (
        f"n = {settings['size']}, k = {settings['k']}: "
        f"mean of {settings['instances']} instances, with 95% bands"
    )
    figure.suptitle(printable(title), parse_math=False)
    write_atomically(path, lambda target: figure.savefig(target, dpi=110))


def _label(result: dict[str, Any], settings: dict[str, Any]) -> str:
    q = "" if result["q"] is None else f", q = {result['q']:g}"
    rate = (
        f", rate {result['rate']:g}"
        if len(settings["rate"]) > 1 and result["rate"] is not None
        else ""
    )
    return printable(result["method"].upper()) + q + rate
