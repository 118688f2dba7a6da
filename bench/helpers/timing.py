"""Timing and printing, shared by the benchmarks."""

import argparse
import math
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
from tabulate import tabulate


def race(calls, seconds=3.0):
    """The least time of each call, after a first that compiles it.

    The calls take turns, so that a slow spell of the machine falls on all of them. Quick ones
    are repeated within their turn.
    """
    for call in calls.values():
        jax.block_until_ready(call())
    best, rounds, end = dict.fromkeys(calls, math.inf), 0, time.perf_counter() + seconds
    while rounds < 2 or time.perf_counter() < end:
        for name, call in calls.items():
            turn_ends = time.perf_counter() + 0.02
            while (start := time.perf_counter()) < turn_ends:
                jax.block_until_ready(call())
                best[name] = min(best[name], time.perf_counter() - start)
        rounds += 1
    return best


def first_times(calls):
    """The time of each call's first run, which includes compiling it."""
    times = {}
    for name, call in calls.items():
        start = time.perf_counter()
        jax.block_until_ready(call())
        times[name] = time.perf_counter() - start
    return times


def in_a_new_process(module, *arguments):
    """The numbers that this module prints as a script."""
    command = sys.executable, "-m", module.__name__, *map(str, arguments)
    return [float(x) for x in subprocess.check_output(command).split()]


def print_cost(call):
    """Prints the seconds that two calls take, and then the peak memory of the process in MiB."""
    for _ in range(2):
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start)
    # Not getrusage, whose peak is inherited from the parent process. This needs Linux.
    print(int(re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1024)


def duration(seconds):
    if not math.isfinite(seconds):
        return "not reached"
    unit, size = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= u[1] or u[1] < 1e-5
    )
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def with_leads(times):
    """Table cells for the times of a race. A rival's also says how many times ours it is."""
    ours = times["mirrorjax"]
    leads = {
        name: f", {float(f'{t / ours:.2g}'):g}×" if t < math.inf else ""
        for name, t in times.items()
    }
    return {name: duration(t) + leads[name] * (name != "mirrorjax") for name, t in times.items()}


def table(rows):
    """Rows, each a dict, as Markdown."""
    return tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)


def run_sections(description, sections, parents=()):
    """Prints the table of each section named on the command line, or of all."""
    parser = argparse.ArgumentParser(description=description, parents=parents)
    names = {section.__name__: section for section in sections}
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    flags = parser.parse_args()
    if unknown := set(flags.sections) - set(names):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(names)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for name in flags.sections or names:
        print(f"\n{names[name].__doc__}\n\n{table(list(names[name](flags.quick)))}", flush=True)
