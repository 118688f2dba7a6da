"""Every table and figure of section 5 of the paper, with its numbers beside ours."""

import functools

import jax
import numpy as np
from matplotlib.figure import Figure

import mirrorjax as mj
from bench.helpers.experiments import first_step, main, mean_and_deviation

METHODS = {"EG": mj.eg, "GEG": mj.geg, "DMD": mj.dmd}
COLOURS = {"EG": "C0", "GEG": "C1", "DMD": "C2"}
PRINTED_SCALING = {
    "DMD": ["124 ± 22", "136 ± 9", "148 ± 7"],
    "GEG": ["458 ± 102", "503 ± 61", "542 ± 44"],
    "EG": ["over 5000"] * 3,
}
PRINTED_SUPPORT = {  # Steps to IoU 0.9, and final IoU.
    "DMD": (["6.3 ± 0.8", "3.4 ± 0.5", "2.0 ± 0.0", "2.0 ± 0.0"], [1] * 4),
    "GEG": (["26.9 ± 3.8", "14.6 ± 1.0", "5.4 ± 1.0", "2.0 ± 0.0"], [1] * 4),
    "EG": (["never", "never", "never", "2.0 ± 0.0"], [0.588, 0.644, 0.830, 0.930]),
}
PRINTED_SENSITIVITY = {  # Steps, and the primal gap after 100.
    "DMD": (["86 ± 28", "98 ± 14", "116 ± 19", "142 ± 25"], [6.2e-8, 1.25e-7, 8.4e-7, 3.55e-6]),
    "GEG": (["246 ± 92", "313 ± 45", "420 ± 63", "565 ± 88"], [8.5e-5, 4.1e-4, 1.2e-3, 6.8e-3]),
}


def sweep(quick, method, n, steps, instances, *, tol=0, k=None, **options):
    """The paper's defaults: rate 1, q = 0.25, condition 1000 and k = n / 10."""
    if quick:
        n, steps, instances, k = 100, 100, 2, k and [x * 100 // n for x in k]
    options |= {"instances": instances, "tol": tol, "k": k, "learning_rate": 1.0}
    return mj.scqp.sweep(METHODS[method], jax.random.key(0), n, steps, **options)


def panels(rows, columns):
    figure = Figure(figsize=(4.6 * columns, 3.3 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def band(panel, method, values, x=None, **style):
    """The mean over the first axis, within 1.96 standard errors."""
    mean, half = values.mean(0), 1.96 * values.std(0, ddof=1) / np.sqrt(len(values))
    x = np.arange(len(mean)) if x is None else x
    panel.plot(x, mean, color=COLOURS[method], label=method, **style)
    panel.fill_between(x, mean - half, mean + half, color=COLOURS[method], alpha=0.25, lw=0)


def scaling(quick):
    rows = []
    for method, printed in PRINTED_SCALING.items():
        for n, runs, theirs in zip((1000, 10_000, 50_000), (50, 10, 10), printed, strict=True):
            result = sweep(quick, method, n, 5000, runs, tol=1e-4, history=["fw_gap"])
            absolute = first_step(result.history["fw_gap"] <= 1e-5)
            rows.append(
                {"method": method, "n": f"{n:,}", "paper": theirs}
                | {"ours, gap ratio 1e-4": mean_and_deviation(result.steps)}
                | {"ours, relative FW gap 1e-5": mean_and_deviation(absolute)}
            )
    return {"Steps to converge, without noise (the paper's table 1)": rows}, None


def convergence(quick):
    (figure, axes), rows = panels(2, 2), []
    for pair, (n, runs) in zip(axes.reshape(2, 2), ((1000, 50), (10_000, 10)), strict=True):
        for method in METHODS:
            history = sweep(quick, method, n, 200, runs, history=["primal_gap", "fw_gap"]).history
            for panel, name in zip(pair, ("primal", "FW"), strict=True):
                band(panel, method, history[f"{name.lower()}_gap"])
                panel.set(
                    title=f"n = {n:,}", xlabel="step", ylabel=f"relative {name} gap", yscale="log"
                )
            first, last = history["primal_gap"].mean(0)[[0, -1]]
            rows.append(
                {
                    "n": f"{n:,}",
                    "method": method,
                    "start": f"{first:.1e}",
                    "step 200": f"{last:.1e}",
                }
            )
    axes[0].legend()
    return {"Relative primal gap, without noise": rows}, figure


def support(quick):
    (figure, axes), rows, sizes = panels(2, 2), [], [100, 300, 500, 700]
    for method, (printed_steps, printed_iou) in PRINTED_SUPPORT.items():
        history = sweep(quick, method, 1000, 100, 20, k=sizes, snr_db=20, history=["iou"]).history
        for i, (panel, iou) in enumerate(zip(axes, history["iou"], strict=True)):
            band(panel, method, iou)
            panel.set(title=f"K = {sizes[i]}", xlabel="step", ylabel="IoU")
            rows.append(
                {"method": method, "K": sizes[i], "steps to IoU 0.9, paper": printed_steps[i]}
                | {"ours": mean_and_deviation(first_step(iou >= 0.9), 1)}
                | {"final IoU, paper": f"{printed_iou[i]:.3f}"}
                | {"ours ": mean_and_deviation(iou[:, -1], 3)}
            )
    axes[0].legend()
    return {"Support recovery at 20 dB (the paper's table 2)": rows}, figure


def iou_against_gap(quick):
    (figure, (panel,)), rows = panels(1, 1), []
    for method in METHODS:
        history = sweep(quick, method, 1000, 200, 20, snr_db=20, history=["fw_gap", "iou"]).history
        band(panel, method, history["iou"], history["fw_gap"].mean(0))
        found = history["iou"] == 1
        gaps = history["fw_gap"][np.arange(len(found)), found.argmax(1)][found.any(1)]
        rows.append(
            {"method": method, "relative FW gap": f"{gaps.mean():.1e}" if gaps.size else "never"}
        )
    panel.set(xscale="log", xlabel="relative FW gap", ylabel="IoU", title="n = 1,000, 20 dB")
    panel.invert_xaxis()
    panel.legend()
    return {"The gap at which IoU first reaches 1": rows}, figure


def noise(quick):
    (figure, (panel,)), rows, levels = panels(1, 1), [], [60, 50, 40, 30, 20, 15, 10, 5, 0, -5]
    for method in METHODS:
        gaps = sweep(quick, method, 2000, 100, 50, snr_db=levels).fw_gap
        band(panel, method, gaps.T, levels, marker=".")
        shown = {f"{x} dB": f"{gaps[levels.index(x)].mean():.1e}" for x in (60, 20, 5, -5)}
        rows.append({"method": method} | shown)
    panel.set(
        yscale="log", xlabel="SNR (dB)", ylabel="relative FW gap at step 100", title="n = 2,000"
    )
    panel.invert_xaxis()
    panel.legend()
    return {"Relative FW gap after 100 steps": rows}, figure


def conditioning(quick):
    (figure, axes), rows, conditions = panels(1, 3), [], np.logspace(1, 7, 7)
    titles = ["Relative FW gap 1e-3, 20 dB", "Recovery delay, 20 dB", "Recovery delay, −5 dB"]
    for method in METHODS:
        grid = {"snr_db": [20, -5], "condition": conditions}
        history = sweep(quick, method, 2000, 100, 50, history=["fw_gap", "iou"], **grid).history
        for_good = np.minimum.accumulate(history["iou"][..., ::-1], -1)[..., ::-1] == 1
        counts = [first_step(history["fw_gap"][0] <= 1e-3), *first_step(for_good)]
        for panel, title, steps in zip(axes, titles, counts, strict=True):
            band(panel, method, np.nan_to_num(steps.T, nan=100), conditions, marker=".")
            panel.set(
                title=title, xscale="log", xlabel="condition number", ylabel="steps (100: never)"
            )
            shown = {f"κ = 1e{e}": mean_and_deviation(steps[e - 1]) for e in (1, 3, 5, 7)}
            rows.append({"measure": title, "method": method} | shown)
    axes[0].legend()
    return {
        "Steps, of at most 100, by condition number": sorted(
            rows, key=lambda row: titles.index(row["measure"])
        )
    }, figure


def sensitivity(quick):
    qs, steps, gaps = [0.05, 0.1, 0.2, 0.3], [], []
    for method, (printed_steps, printed_gaps) in PRINTED_SENSITIVITY.items():
        run = functools.partial(sweep, quick, method, 2000, instances=50, q=qs)
        long, short = run(steps=5000, tol=1e-4, history=["fw_gap"]), run(steps=100)
        for i, q in enumerate(qs):
            point = {"method": method, "q": q}
            relative = {
                f"ours, relative FW gap {x}": mean_and_deviation(
                    first_step(long.history["fw_gap"][i] <= float(x))
                )
                for x in ("1e-4", "1e-5")
            }
            ratio = {"ours, gap ratio 1e-4": mean_and_deviation(long.steps[i])}
            steps.append(point | {"paper": printed_steps[i]} | relative | ratio)
            gaps.append(
                point
                | {"paper": f"{printed_gaps[i]:.1e}", "ours": f"{short.primal_gap[i].mean():.1e}"}
            )
    return {
        "Steps to converge by q, without noise (the paper's table 3)": steps,
        "Relative primal gap after 100 steps, without noise (the paper's table 4)": gaps,
    }, None


if __name__ == "__main__":
    main(
        __doc__,
        [support, convergence, iou_against_gap, noise, conditioning, sensitivity, scaling],
        "results/paper",
    )
