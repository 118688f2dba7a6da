"""From flags to output."""

import argparse
import sys
from collections.abc import Sequence

from mirrorjax.cli import _benchmark, _plot, _results
from mirrorjax.cli._arguments import make_parser
from mirrorjax.cli._table import format_results


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command. Bad flags and unreadable files exit with status 2."""
    parser = make_parser()
    flags = parser.parse_args(arguments)
    try:
        _run(flags)
    except (ValueError, ImportError, OSError) as error:
        parser.error(str(error))
    except MemoryError as error:
        parser.error(f"argument --memory: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _run(flags: argparse.Namespace) -> None:
    figure = flags.plot and _plot.new_figure(flags.plot)
    if flags.command == "report":
        results = _results.load(flags.file)
        try:
            print(format_results(results))
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{flags.file} has a missing or altered field: {error}") from error
    else:
        curves = bool(flags.json or flags.plot)
        results = _benchmark.run(_benchmark.settings_from(flags), flags.memory * 2**30, curves)
        print(format_results(results))
        if flags.json:
            _results.save(results, flags.json)
    if figure:
        _plot.draw(figure, results, flags.plot)
