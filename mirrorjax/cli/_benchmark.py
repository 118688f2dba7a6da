"""Runs the benchmark that the flags describe."""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from mirrorjax import scqp
from mirrorjax.cli._links import parse_link
from mirrorjax.cli._results import FORMAT, METRICS, format_version, summarize
from mirrorjax.optimizers import adaptive, dmd, eg, geg, mmd, spectral
from mirrorjax.sweeps.internal import claim_group, progress_bar, versions

# Each method, and which of the flags --q and --rate it takes. --link stands for --q.
_METHODS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "eg": (eg, ("rate",)),
    "geg": (geg, ("q", "rate")),
    "dmd": (dmd, ("q", "rate")),
    "mmd": (mmd, ("q", "rate")),
    "spectral": (spectral, ()),
    "adaptive": (adaptive, ("rate",)),
}
_PASSED_ON = ("instances", "tol", "dtype", "condition", "margin")
_SETTINGS = ("size", "steps", "snr", "seed", "methods", "rate", "q", *_PASSED_ON)


def settings_from(flags: argparse.Namespace) -> dict[str, Any]:
    """The settings of a run. Raises for flags that do not go together."""
    fraction = flags.sparsity < 1
    k = max(round(flags.sparsity * flags.size), 1) if fraction else flags.sparsity
    if flags.sparsity == 0 or k > flags.size or k % 1:
        raise ValueError(
            "argument --sparsity: expected a fraction above 0, or a whole number up to "
            f"--size {flags.size}, got {flags.sparsity:g}"
        )
    if "dmd" in flags.methods and max(flags.q) >= 2:
        raise ValueError(
            "argument --q: DMD needs q below 2; lower it, or leave dmd out of --methods"
        )
    settings = {name: getattr(flags, name) for name in _SETTINGS} | {"k": int(k)}
    if flags.link:
        settings |= {"link": list(dict.fromkeys(flags.link)), "q": []}
    return settings


def run(
    settings: dict[str, Any], memory: float | None, curves: bool, store: Path | None
) -> dict[str, Any]:
    """The contents of a result file. Recording `curves` costs time, so it is optional."""
    start = time.perf_counter()
    with jax.enable_x64(settings["dtype"] == "float64"):
        grids = {method: _grid(method, settings) for method in settings["methods"]}
        if store:
            claim_group(store, {name: x for name, x in settings.items() if name != "methods"})
        runs = sum(map(_size, grids.values())) * settings["instances"]
        options = {"memory": memory, "history": METRICS if curves else ()}
        results: list[dict[str, Any]] = []
        with progress_bar(runs) as bar:
            for method, grid in grids.items():
                own = store and store / method
                results += _race(method, settings, bar, grid | options | {"store": own})
    return {
        "format": FORMAT,
        "format_version": format_version(settings),
        "settings": settings,
        "versions": versions(),
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "seconds": time.perf_counter() - start,
        "results": results,
    }


def _grid(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A method's axes. Each of its links is tried here, before any method has run."""
    optimizer, flags = _METHODS[method]
    grid: dict[str, Any] = {}
    if "q" in flags and "link" in settings:
        grid["link"] = {text: parse_link(text) for text in settings["link"]}
        for link in grid["link"].values():
            optimizer(1.0, link=link)
    elif "q" in flags:
        grid["q"] = settings["q"]
    if "rate" in flags:
        grid["learning_rate"] = settings["rate"]
    return grid | {"snr_db": settings["snr"]}


def _size(grid: dict[str, Any]) -> int:
    return math.prod(len(x) for x in grid.values() if isinstance(x, list | dict))


def _race(
    method: str, settings: dict[str, Any], bar: tqdm, options: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    bar.set_description(method.upper())
    sweep = scqp.sweep(
        _METHODS[method][0],
        jax.random.key(np.uint32(settings["seed"])),
        settings["size"],
        settings["steps"],
        progress=bar.update,
        k=settings["k"],
        **{name: settings[name] for name in _PASSED_ON},
        **options,
    )
    for index in np.ndindex(sweep.status.shape[:-1]):
        point = {name: x[i].item() for (name, x), i in zip(sweep.grid.items(), index, strict=True)}
        row = {"method": method, "q": point.get("q"), "rate": point.get("learning_rate")}
        if "link" in point:
            row["link"] = point["link"]
        if "snr_db" in point:
            row["snr"] = point["snr_db"]
        yield row | summarize(sweep, index)
