"""The command line."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from mirrorjax._version import __version__
from mirrorjax.cli._links import parse_link
from mirrorjax.cli._table import printable

METHODS = ("eg", "geg", "dmd", "mmd", "spectral", "adaptive")


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, with exit status 2."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(' '.join(message.split()))}\n")


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and least <= value <= most and kind(value) == value):
            what = "a whole number" if kind is int else "a finite number"
            limits = f" from {least} to {most}" if most < math.inf else f" of at least {least}"
            raise argparse.ArgumentTypeError(
                f"expected {what}{limits if least > -math.inf else ''}, got {text!r}"
            )
        return kind(value)

    return parse


def _method(text: str) -> str:
    if text.lower() not in METHODS:
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(METHODS)}, got {text!r}")
    return text.lower()


def _link(text: str) -> str:
    try:
        parse_link(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    return text.strip()


def _list_of(parse: Callable[[str], Any], bare: bool = False) -> dict[str, Any]:
    """Options for a flag whose values may be separated by spaces or by commas.

    If `bare`, a single value is not put in a list.
    """

    class Flatten(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
            values = list(dict.fromkeys(x for part in values for x in part))
            setattr(namespace, self.dest, values[0] if bare and len(values) == 1 else values)

    def split(text: str) -> list[Any]:
        return [parse(part) for part in re.split(r"[,\s]+", text.strip(", "))]

    return {"nargs": "+", "type": split, "action": Flatten}


def _output(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"expected a file in an existing folder, got {text!r}")
    return path


def make_parser() -> Parser:
    parser = Parser(prog="mirrorjax", description="Mirror descent for JAX.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    benchmark = commands.add_parser(
        "benchmark",
        help="race optimizers on planted problems",
        description="Race mirror descent methods on a batch of planted quadratic programs. "
        "The defaults are the paper's convergence experiment.",
        allow_abbrev=False,
    )
    report = commands.add_parser("report", help="show a result file", allow_abbrev=False)
    report.add_argument("file", type=Path, help="written by `mirrorjax benchmark --json`")

    geometry = benchmark.add_mutually_exclusive_group()

    def flag(*names: str, help: str, group: Any = benchmark, **options: Any) -> None:
        default = options.get("default")
        shown = " ".join(map(str, default)) if isinstance(default, list) else default
        suffix = "" if default is None else f" (default: {shown})"
        group.add_argument(*names, help=help + suffix, **options)

    most = 2**31 - 2
    flag("--size", "--n", "-n", type=_number(int, 2, most), default=1000, help="dimension n")
    flag(
        "--sparsity",
        "--k",
        "-k",
        type=_number(float, 0),
        default=0.1,
        help="non-zero weights in the optimum: a fraction of n if below 1, else a count",
    )
    flag("--condition", type=_number(float, 1), default=1000.0, help="condition number of Q")
    flag("--margin", type=_number(float, 0), default=2.5e-4, help="gradient off the support")
    flag(
        "--snr",
        **_list_of(_number(float, -math.inf), bare=True),
        metavar="DB",
        help="add noise at each SNR",
    )
    flag("--instances", type=_number(int, 1, most), default=50, help="random problems")
    flag("--steps", type=_number(int, 0, most), default=5000, help="step limit")
    flag("--tol", type=_number(float, 0), default=1e-4, help="gap ratio to stop at; 0 never stops")
    flag("--seed", type=_number(int, 0, 2**32 - 1), default=0, help="random seed")
    flag("--dtype", choices=["float32", "float64"], default="float32", help="precision")
    flag("--methods", **_list_of(_method), default=list(METHODS[:3]), help=f"of {METHODS}")
    flag(
        "--rate",
        **_list_of(_number(float, 0)),
        default=[1.0],
        help="learning rates; spectral takes none",
    )
    flag(
        "--q",
        "-q",
        **_list_of(_number(float, 0)),
        default=[0.25],
        help="Tsallis indices of geg, dmd and mmd",
        group=geometry,
    )
    flag(
        "--link",
        nargs="+",
        type=_link,
        help="links in their place, such as 'Kaniadakis(0.4)' 'Chain(Tsallis(0.5), Natural())'",
        group=geometry,
    )
    flag(
        "--memory",
        type=_number(float, 0),
        metavar="GIB",
        help="memory budget (default: half of an accelerator's free memory, or 2 on a CPU)",
    )
    flag("--json", type=_output, metavar="FILE", help="write the results")
    flag("--store", type=Path, metavar="FOLDER", help="keep finished runs, and go on from them")
    for command in (benchmark, report):
        command.add_argument(
            "--plot",
            type=_output,
            nargs="?",
            const=Path("benchmark.png"),
            metavar="FILE",
            help="draw the gaps and IoU with 95%% bands (default file: benchmark.png)",
        )
    return parser
