import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray

from mirrorjax.cli import _files, _plot, main

SAMPLE = Path(__file__).parents[1] / "stored" / "results_v1.json"
SMALL = ["benchmark", "--size", "60", "--instances", "4", "--steps", "400", "--tol", "0.01"]


def test_table_json_plot_and_report(tmp_path, capsys):
    file, plot = tmp_path / "out.json", tmp_path / "out.png"
    flags = ["--methods", "eg,dmd", "--q", "0.1", "0.5", "--sparsity", "5", "--dtype", "float64"]
    assert main([*SMALL, *flags, "--json", str(file), "--plot", str(plot)]) == 0
    table, progress = capsys.readouterr()
    assert (
        f"Device: {jax.device_count()} x {jax.devices()[0].device_kind}" in table and not progress
    )
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert sorted(tmp_path.iterdir()) == [file, plot]

    saved = json.loads(file.read_text())
    assert (saved["format_version"], saved["settings"]["k"]) == (1, 5)
    assert {"mirrorjax", "jax", "optax"} <= set(saved["versions"])
    eg, dmd, _ = saved["results"]
    assert [(r["method"], r["q"]) for r in saved["results"]] == [
        ("eg", None),
        ("dmd", 0.1),
        ("dmd", 0.5),
    ]
    assert eg["steps"] == [None] * 4 and max(dmd["gap_ratio"]) <= 0.01
    assert f"{np.mean(dmd['steps']):.0f} +/-" in table
    assert dmd["curves"]["fw_gap"]["mean"][-1] == pytest.approx(np.mean(dmd["fw_gap"]))

    main(["report", str(file)])
    assert capsys.readouterr().out == table


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--size 1", "--size"),
        ("--size ten", "whole number"),
        ("--sparsity 2000", "--sparsity"),
        ("--sparsity 0", "--sparsity"),
        ("--condition 0.5", "at least 1"),
        ("--rate -1", "--rate"),
        ("--snr nan", "--snr"),
        ("--q 0.5,x", "--q"),
        ("--q 2", "DMD needs q below 2"),
        ("--methods adam", "eg, geg"),
        ("--dtype float16", "float32"),
        ("--json no/such/folder/out.json", "existing folder"),
        ("--plot figure.doc", ".png"),
        ("--size 2e9", "--memory"),
        ("--json same.png --plot ./same.png", "is also --json"),
        ("--json /proc/out.json", "--json: "),
        ("--link Kaniadakis", "expected a link"),
        ("--link Kaniadakis(", "expected a link"),
        ("--link print(1)", "expected a link"),
        ("--link Kaniadakis()", "kappa"),
        ("--link Kaniadakis(7)", "kappa"),
        ("--link Natural() --q 0.5", "not allowed with"),
        ("--nonsense", "unrecognized"),
    ],
)
def test_bad_flags_get_one_line_and_status_2(flags, words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", *flags.split()])
    out, err = capsys.readouterr()
    assert (stop.value.code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_plot_without_matplotlib_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SystemExit):
        main(["benchmark", "--plot"])
    assert "pip install matplotlib" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:99], "not valid JSON"),
        (lambda text: "[]", "not a result file"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 9'), "upgrade"),
        (lambda text: text.replace('"status"', '"state"'), "status"),
    ],
)
def test_unreadable_result_files(change, words, tmp_path, capsys):
    (tmp_path / "bad.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(SystemExit):
        main(["report", str(tmp_path / "bad.json")])
    assert words in capsys.readouterr().err


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail(path):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "out.json").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        _files.write_atomically(tmp_path / "out.json", fail)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_keeps_its_permissions(tmp_path):
    (tmp_path / "out.json").touch(0o600)
    _files.write_atomically(tmp_path / "out.json", lambda path: path.write_text("new"))
    assert (tmp_path / "out.json").stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["_main.format_results", "_results.save"])
def test_one_output_that_fails_costs_no_other(broken, tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise OSError("broken")

    monkeypatch.setattr(f"mirrorjax.cli.{broken}", fail)
    file, plot = tmp_path / "r.json", tmp_path / "r.png"
    with pytest.raises(SystemExit):
        main([*SMALL, "--methods", "eg", "--json", str(file), "--plot", str(plot)])
    assert plot.exists() and (file.exists() or "EG" in capsys.readouterr().out)


@pytest.mark.slow
def test_links_and_levels_of_noise_with_a_store(tmp_path, capsys):
    def rows(*flags):
        main([*SMALL, *flags, "--json", str(tmp_path / "r.json")])
        return json.loads((tmp_path / "r.json").read_text())["results"]

    store = ["--store", str(tmp_path / "runs")]
    links = ["--link", "Tsallis(q=0.25)", "Chain(Tsallis(0.5), Kaniadakis(0.3))"]
    flags = [*links, "--snr", "20", "60", *store]
    first = rows(*flags, "--methods", "dmd")
    assert [(r["link"], r["snr"]) for r in first] == [(x, y) for x in links[1:] for y in (20, 60)]
    (alone,) = rows("--methods", "dmd", "--snr", "60")
    assert first[1]["steps"] == alone["steps"]
    assert first[1]["fw_gap"] == pytest.approx(alone["fw_gap"], rel=1e-3)

    assert rows(*flags, "--methods", "eg", "dmd")[2:] == first
    stored = xarray.open_zarr(tmp_path / "runs" / "dmd")
    assert stored.done.all() and stored.fw_gap[1, 0, 0].values.tolist() == first[2]["fw_gap"]
    with pytest.raises(SystemExit):
        rows(*flags, "--methods", "geg", "--seed", "1")
    assert "another seed" in capsys.readouterr().err and not (tmp_path / "runs" / "geg").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("qs", "rates"), [(1, 3), (3, 3), (27, 1)])
def test_no_two_curves_of_a_panel_share_a_colour(qs, rates, tmp_path):
    results = json.loads(SAMPLE.read_text())
    settings = itertools.product(["geg", "dmd", "mmd"], np.linspace(0.1, 1, qs), range(rates))
    results["results"] = [
        results["results"][-1] | {"method": method, "q": q, "rate": 10.0**power}
        for method, q, power in settings
    ]
    figure = _plot.new_figure(tmp_path / "a.png")
    _plot.draw(figure, results, tmp_path / "a.png")
    colours = [[str(line.get_color()) for line in axes.lines] for axes in figure.axes]
    assert sum(len(set(panel)) for panel in colours) == 3 * len(results["results"])
    for legend in figure.legends:
        assert figure.bbox.count_contains(legend.get_window_extent().corners()) == 4


@pytest.mark.slow
def test_progress_shows_on_a_terminal():
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [sys.executable, "-m", "mirrorjax", *SMALL, "--methods", "eg"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, check=True, timeout=200)
    assert b"/4 [" in os.read(screen, 9999)


@pytest.mark.slow
@pytest.mark.parametrize("presses", [1, 2])
def test_the_clock_runs_and_ctrl_c_ends_a_run_that_would_take_days(presses):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    flags = "benchmark -n 1000000 --methods eg --instances 2 --steps 1e8 --tol 0"
    # A shell's background job starts with Ctrl-C ignored, and would pass that on.
    heard = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([sys.executable, "-m", "mirrorjax", *flags.split()], stderr=terminal)
    signal.signal(signal.SIGINT, heard)
    os.close(terminal)
    try:
        shown = b""
        while b"0/2 [00:1" not in shown:
            shown += os.read(screen, 9999)
        for _ in range(presses):
            process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    finally:
        process.kill()


@pytest.mark.slow
def test_the_untuned_methods(tmp_path, capsys):
    file = tmp_path / "out.json"
    flags = ["--methods", "spectral", "adaptive", "--rate", "1", "0.5", "--json", str(file)]
    assert main([*SMALL, *flags, "--plot", str(tmp_path / "out.png")]) == 0
    rows = json.loads(file.read_text())["results"]
    assert [(r["method"], r["rate"]) for r in rows] == [
        ("spectral", None),
        ("adaptive", 1),
        ("adaptive", 0.5),
    ]
    assert rows[0]["status"] == ["converged"] * 4 and "SPECTRAL" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"curves"', '"other"', "curves"),
        ('"curves"', '"curves": null, "other"', "curves"),
        ('"mean": [', '"mean": [[], ', "altered"),
        ('"seconds": ', '"seconds": 1' + "0" * 400 + ', "other": ', "too large"),
        ('"seconds": ', '"seconds": 1e999, "other": ', "too large"),
        ('"seconds": ', '"other": ' + "[" * 200_000, "nested"),
        ('"format_version": 1', '"format_version": "\\u001b[2J"', "upgrade"),
    ],
    ids=range(7),
)
def test_a_damaged_file_gets_one_line_and_status_2(old, new, words, tmp_path, capsys):
    (tmp_path / "bad.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(SystemExit) as stop:
        main(["report", str(tmp_path / "bad.json"), "--plot", str(tmp_path / "a.png")])
    out, err = capsys.readouterr()
    assert (stop.value.code, out) == (2, "") and err[:-1].isprintable() and words in err


def test_text_from_a_file_stays_text(tmp_path, capsys):
    results, text = json.loads(SAMPLE.read_text()), "\x1b[2J\x9b\r$\\nonsense$"
    results["device"] = results["results"][0]["method"] = results["settings"]["size"] = text
    (tmp_path / "odd.json").write_text(json.dumps(results))
    assert main(["report", str(tmp_path / "odd.json"), "--plot", str(tmp_path / "a.png")]) == 0
    out = capsys.readouterr().out
    assert out.replace("\n", "").isprintable() and "\\x1b[2J" in out


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED:\n8 GiB")]
)
def test_running_out_of_memory(error, monkeypatch, capsys):
    def fail(*args, **options):
        raise error

    monkeypatch.setattr("mirrorjax.scqp.sweep", fail)
    with pytest.raises(SystemExit) as stop:
        main(SMALL)
    err = capsys.readouterr().err
    assert (stop.value.code, err.count("\n")) == (2, 1) and "out of memory" in err
