"""Results as text. It is ASCII, so that any terminal can show it."""

from typing import Any

import numpy as np
from tabulate import tabulate


def printable(text: Any) -> str:
    """`text`, with anything that a terminal would act on written as an escape."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def format_results(results: dict[str, Any]) -> str:
    s = results["settings"]
    levels = s["snr"] if isinstance(s["snr"], list) else [s["snr"]]
    noise = "no noise" if s["snr"] is None else f"SNR {', '.join(f'{x:g}' for x in levels)} dB"
    goal = f"at a gap ratio of {s['tol']:g} or " if s["tol"] else ""
    columns = ["link" if "link" in s else "q", "rate", *["snr"] * (len(levels) > 1)]
    rows = [_row(result, columns) for result in results["results"]]
    table = tabulate(rows, headers="keys", disable_numparse=True)
    s = s | {name: printable(s[name]) for name in ("size", "k", "instances", "dtype", "steps")}
    return (
        f"n = {s['size']}, k = {s['k']}, condition {s['condition']:g}, margin {s['margin']:g}, "
        f"{noise}, {s['instances']} instances, {s['dtype']}\n"
        f"Each run stops {goal}after {s['steps']} steps.\n\n{table}\n\n"
        "steps: mean +/- deviation of converged runs. Gaps and IoU: mean where the runs stopped.\n"
        f"Device: {printable(results['device'])}. "
        f"Time: {results['seconds']:.1f} s, compilation included."
    )


def setting(value: float | str | None) -> str:
    if value is None:
        return "-"
    return printable(value) if isinstance(value, str) else f"{value:g}"


def _row(result: dict[str, Any], columns: list[str]) -> dict[str, str]:
    def known(name: str) -> list[float]:
        return [x for x in result[name] if x is not None]

    def mean(name: str, style: str) -> str:
        return format(np.mean(known(name)), style) if known(name) else "-"

    steps, diverged = known("steps"), result["status"].count("diverged")
    spread = f" +/- {np.std(steps, ddof=1):.0f}" if len(steps) > 1 else ""
    converged = f"{len(steps)}/{len(result['status'])}"
    return {
        "method": printable(result["method"].upper()),
        **{name: setting(result.get(name)) for name in columns},
        "converged": converged + (f" ({diverged} diverged)" if diverged else ""),
        "steps": mean("steps", ".0f") + spread,
        "primal gap": mean("primal_gap", ".1e"),
        "FW gap": mean("fw_gap", ".1e"),
        "IoU": mean("iou", ".3f"),
    }
