"""Results as a figure."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mirrorjax._plumbing.extras import import_extra
from mirrorjax.cli._files import write_atomically
from mirrorjax.cli._table import printable, setting

_TITLES = {"primal_gap": "Relative primal gap", "fw_gap": "Relative Frank–Wolfe gap", "iou": "IoU"}
_SETTINGS = ("q", "link", "rate", "snr")
_COLOURS = 10  # matplotlib's own, after which it uses them again.
_WIDTH, _ROW_HEIGHT, _TITLE_HEIGHT = 12, 2.8, 1.0  # In inches.

Row = dict[str, Any]  # One of a file's results.


def new_figure(path: Path) -> Any:
    """An empty figure. Made before a run, it fails early if it could not be saved."""
    figure = import_extra("matplotlib.figure", extra="plot", feature="--plot").Figure(
        layout="constrained"
    )
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"argument --plot: expected a name ending in .png, .svg or .pdf, got {path}"
        )
    return figure


def draw(figure: Any, results: dict[str, Any], path: Path) -> None:
    """Draws each metric's mean, within 1.96 standard errors, and saves the figure.

    Curves that are too many to tell apart get a colour scale for the setting with the most values,
    and a row of panels for each combination of the others.
    """
    settings, curves = results["settings"], results["results"]
    values = {name: {x.get(name) for x in curves} - {None} for name in _SETTINGS}
    named = [name for name in _SETTINGS if len(values[name]) > 1 or name in ("q", "link")]
    if len(curves) <= _COLOURS:
        panels = figure.subplots(1, len(_TITLES))
        _draw_row(panels, curves, [f"C{i}" for i in range(len(curves))])
        _add_legend(figure, [_label(x, named) for x in curves])
        rows = 1
    else:
        scaled = max(_SETTINGS, key=lambda name: len(values[name]))
        rows = _draw_rows(figure, curves, scaled, [name for name in named if name != scaled])
    figure.set_size_inches(_WIDTH, _TITLE_HEIGHT + _ROW_HEIGHT * rows)
    title = (
        f"n = {settings['size']}, k = {settings['k']}: "
        f"mean of {settings['instances']} instances, with 95% bands"
    )
    # Words from a file are not to be read as mathematics.
    figure.suptitle(printable(title), parse_math=False)
    write_atomically(path, lambda target: figure.savefig(target, dpi=110))


def _draw_rows(figure: Any, curves: list[Row], scaled: str, named: list[str]) -> int:
    """Returns the number of rows."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    groups: dict[str, list[Row]] = {}
    for curve in curves:
        groups.setdefault(_label(curve, named), []).append(curve)
    # Colours go by rank, so that rates from 0.01 to 100 differ as much as values of q do.
    levels = sorted({x.get(scaled) for x in curves} - {None})  # type: ignore[type-var]
    scale = ScalarMappable(Normalize(0, len(levels) - 1), "viridis")
    colours = {x: scale.to_rgba(np.array(rank)) for rank, x in enumerate(levels)} | {None: "black"}
    grid = figure.subplots(len(groups), len(_TITLES), squeeze=False, sharex=True, sharey="col")
    for panels, (label, group) in zip(grid, groups.items(), strict=True):
        _draw_row(panels, group, [colours[x.get(scaled)] for x in group])
        panels[0].set_ylabel(label, parse_math=False)
        if group[0].get(scaled) is not None:
            ranks = range(0, len(levels), math.ceil(len(levels) / _COLOURS))
            bar = figure.colorbar(scale, ax=panels, label=scaled, pad=0.01)
            bar.set_ticks(ranks, labels=[setting(levels[i]) for i in ranks], parse_math=False)
    return len(groups)


def _draw_row(panels: Any, curves: list[Row], colours: list[Any]) -> None:
    opacity = 0.75 / max(len(curves), 3)  # Bands that lie on one another must not hide the lines.
    for axes, (metric, title) in zip(panels, _TITLES.items(), strict=True):
        for result, colour in zip(curves, colours, strict=True):
            if curve := result["curves"].get(metric):
                mean, error = (np.array(curve[part], float) for part in ("mean", "standard_error"))
                steps = np.arange(len(mean))
                axes.plot(steps, mean, color=colour)
                low, high = mean - 1.96 * error, mean + 1.96 * error
                axes.fill_between(steps, low, high, color=colour, alpha=opacity, lw=0)
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        if metric != "iou" and any((line.get_ydata() > 0).any() for line in axes.lines):
            axes.set_yscale("log")
        axes.set(title=title, xlabel="step", xmargin=0)
        axes.grid(alpha=0.3)


def _add_legend(figure: Any, labels: list[str]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], color=f"C{i}") for i in range(len(labels))]
    for text in figure.legend(handles, labels, loc="outside right center").get_texts():
        text.set_parse_math(False)


def _label(result: Row, names: list[str]) -> str:
    forms = {"q": "q = {}", "link": "{}", "rate": "rate {}", "snr": "{} dB"}
    parts = [forms[x].format(setting(result[x])) for x in names if result.get(x) is not None]
    return ", ".join([printable(result["method"].upper()), *parts])
