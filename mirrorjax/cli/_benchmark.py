"""Runs the benchmark that the flags describe."""

import argparse
import importlib.metadata
import math
import platform
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from mirrorjax import scqp
from mirrorjax._version import __version__
from mirrorjax.cli._results import FORMAT, FORMAT_VERSION, METRICS, summarize
from mirrorjax.optimizers import adaptive, dmd, eg, geg, mmd, spectral

# Each method, and which of the flags --q and --rate it takes.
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
    return {name: getattr(flags, name) for name in _SETTINGS} | {"k": int(k)}


def run(settings: dict[str, Any], memory: float | None, curves: bool) -> dict[str, Any]:
    """The contents of a result file. Recording `curves` costs time, so it is optional."""
    grids = ([len(settings[flag]) for flag in _METHODS[m][1]] for m in settings["methods"])
    runs = sum(map(math.prod, grids)) * settings["instances"]
    start = time.perf_counter()
    with (
        jax.enable_x64(settings["dtype"] == "float64"),
        # With miniters=0 its clock goes on while no run ends.
        tqdm(total=runs, unit="run", miniters=0, disable=None, leave=False) as bar,
    ):
        results = [
            row
            for method in settings["methods"]
            for row in _race(method, settings, memory, curves, bar)
        ]
    versions = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")
    }
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "versions": {"mirrorjax": __version__, "python": platform.python_version(), **versions},
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "seconds": time.perf_counter() - start,
        "results": results,
    }


def _race(
    method: str, settings: dict[str, Any], memory: float | None, curves: bool, bar: tqdm
) -> Iterator[dict[str, Any]]:
    bar.set_description(method.upper())
    optimizer, flags = _METHODS[method]
    sweep = scqp.sweep(
        optimizer,
        jax.random.key(np.uint32(settings["seed"])),
        settings["size"],
        settings["steps"],
        history=METRICS if curves else (),
        memory=memory,
        progress=bar.update,
        q=settings["q"] if "q" in flags else None,
        learning_rate=settings["rate"] if "rate" in flags else None,
        snr_db=settings["snr"],
        k=settings["k"],
        **{name: settings[name] for name in _PASSED_ON},
    )
    for index in np.ndindex(sweep.status.shape[:-1]):
        point = {name: x[i].item() for (name, x), i in zip(sweep.grid.items(), index, strict=True)}
        yield {
            "method": method,
            "q": point.get("q"),
            "rate": point.get("learning_rate"),
        } | summarize(sweep, index)
