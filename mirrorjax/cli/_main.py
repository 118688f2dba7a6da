"""From flags to output."""

import argparse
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
        parser.error(f"out of memory; change --memory, or lower --size or --steps. {details}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _run(flags: argparse.Namespace) -> None:
    figure = flags.plot and _plot.new_figure(flags.plot)
    if flags.command == "report":
        return _report(flags, figure)
    curves = bool(flags.json or flags.plot)
    memory = None if flags.memory is None else flags.memory * 2**30
    results = _benchmark.run(_benchmark.settings_from(flags), memory, curves)
    print(format_results(results))
    if flags.json:
        _results.save(results, flags.json)
    if figure:
        _plot.draw(figure, results, flags.plot)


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
