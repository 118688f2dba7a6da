"""Runs a list of experiments, keeping each one's tables and figure as soon as it is done."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

from bench.helpers.timing import table


def mean_and_deviation(steps, digits=0):
    """Steps over the runs that got there, with a count if some did not."""
    done = steps[~np.isnan(steps)]
    if not done.size:
        return "never"
    count = "" if done.size == steps.size else f" ({done.size} of {steps.size})"
    return f"{done.mean():.{digits}f} ± {done.std(ddof=min(1, done.size - 1)):.{digits}f}{count}"


def first_step(holds):
    """The first index along the last axis at which a condition holds, or NaN."""
    return np.where(holds.any(-1), holds.argmax(-1), np.nan)


def main(description, experiments, default_folder):
    """An experiment takes `quick` and returns its tables, by title, and a figure or None."""
    parser = argparse.ArgumentParser(description=description)
    names = {experiment.__name__: experiment for experiment in experiments}
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--out", type=Path, default=Path(default_folder), help="where results go")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, into OUT/quick")
    parser.add_argument("--again", action="store_true", help="also redo finished experiments")
    flags = parser.parse_args()
    if unknown := set(flags.names) - set(names):
        parser.error(f"unknown experiment {unknown.pop()}; choose from {', '.join(names)}")
    folder = flags.out / "quick" if flags.quick else flags.out
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    for name in flags.names or names:
        report, start = folder / f"{name}.md", time.perf_counter()
        if report.exists() and not flags.again:
            print(f"{name}: kept from an earlier run\n")
        else:
            tables, figure = names[name](flags.quick)
            if figure is not None:
                figure.savefig(report.with_suffix(".png"), dpi=80)
            # The report comes last and all at once, so it marks the experiment as finished.
            draft = report.with_suffix(".part")
            text = "".join(f"{title}\n\n{table(rows)}\n\n" for title, rows in tables.items())
            draft.write_text(text, encoding="utf-8")
            draft.replace(report)
            print(f"{name}: {time.perf_counter() - start:.0f} s\n")
        print(report.read_text(encoding="utf-8"), end="", flush=True)
