"""From flags to output."""

import argparse
import contextlib
import itertools
import re
import signal
import sys
from collections.abc import Sequence
from os import _exit
from typing import Any, NoReturn

import jax
import numpy as np

from mirrorjax.cli import _benchmark, _plot, _results
from mirrorjax.cli._arguments import make_parser
from mirrorjax.cli._files import check_writable
from mirrorjax.cli._table import format_results

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|allocate memory", re.IGNORECASE)
_INTERRUPTED = 128 + signal.SIGINT  # The shell's status for Ctrl-C.


def command() -> NoReturn:
    """`main` as a process of its own, which Ctrl-C ends at once."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    status = main()
    if status == _INTERRUPTED:
        sys.stdout.flush()
        _leave()
    sys.exit(status)


def _interrupt(*_: object) -> NoReturn:
    signal.signal(signal.SIGINT, _leave)
    raise KeyboardInterrupt


def _leave(*_: object) -> NoReturn:
    # Python's own exit would wait for XLA's threads, and crash if it were interrupted there.
    _exit(_INTERRUPTED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command. Bad flags and unreadable files exit with status 2."""
    parser = make_parser()
    flags = parser.parse_args(arguments)
    try:
        _run(flags)
    except (ValueError, ImportError, OSError) as error:
        parser.error(str(error))
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        if flags.command == "report":
            parser.error(f"out of memory while reading {flags.file}")
        details = str(error).partition("\n")[0]
        parser.error(
            f"out of memory; change --memory, or lower --size, --steps or --instances. {details}"
        )
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _run(flags: argparse.Namespace) -> None:
    figure = flags.plot and _plot.new_figure(flags.plot)
    _check_paths(flags)
    if flags.command == "report":
        return _report(flags, figure)
    # A store always has the curves, so that a later call can draw them.
    curves = bool(flags.json or flags.plot or flags.store)
    memory = None if flags.memory is None else flags.memory * 2**30
    results = _benchmark.run(_benchmark.settings_from(flags), memory, curves, flags.store)
    # These run from last to first, and each one whether or not an earlier one has failed.
    with contextlib.ExitStack() as outputs:
        if figure:
            outputs.callback(_plot.draw, figure, results, flags.plot)
        outputs.callback(lambda: print(format_results(results)))
        if flags.json:
            outputs.callback(_results.save, results, flags.json)


def _check_paths(flags: argparse.Namespace) -> None:
    names = {"the result file": "file", "--json": "json", "--plot": "plot", "--store": "store"}
    paths = {flag: path for flag, name in names.items() if (path := getattr(flags, name, None))}
    for (first, path), (second, other) in itertools.combinations(paths.items(), 2):
        if path.resolve() == other.resolve():
            raise ValueError(f"argument {second}: {other} is also {first}; choose another name")
    for flag in paths.keys() & {"--json", "--plot"}:
        check_writable(flag, paths[flag])


def _report(flags: argparse.Namespace, figure: Any) -> None:
    results = _results.load(flags.file)
    try:
        with np.errstate(over="raise"):
            text = format_results(results)
            if figure:
                if not all(isinstance(row.get("curves"), dict) for row in results["results"]):
                    raise KeyError("curves, which --plot needs")
                _plot.draw(figure, results, flags.plot)
    except (
        LookupError,
        TypeError,
        AttributeError,
        ValueError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise ValueError(f"{flags.file} has a missing or altered field: {error}") from error
    print(text)
