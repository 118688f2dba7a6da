"""Each script in `bench/` runs in quick mode."""

import sys

import pytest

from tests.project.commands import run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("script", "tables"),
    {
        "accelerator": 5,
        "steps": 4,
        "entmax": 4,
        "solvers": 8,
        "sweep": 4,
        "studies": 2,
        "specialists": 2,
        "mixtures": 1,
        "constraints": 4,
        "calibration": 3,
        "games": 3,
        "soak": 4,
        "first": 2,
    }.items(),
)
def test_speed_benchmarks_run(script, tables, data):
    assert run(sys.executable, "-m", f"bench.{script}", "--quick").count("\n|--") == tables


@pytest.mark.parametrize(
    ("script", "reports", "figures"), [("paper", 7, 5), ("beyond", 4, 0), ("race", 2, 1)]
)
def test_experiments_run_and_resume(script, reports, figures, tmp_path, data):
    command = sys.executable, "-m", f"bench.{script}", "--quick", "--out", tmp_path
    run(*command)
    written = sorted(tmp_path.glob("quick/*.md"))
    assert (len(written), len(list(tmp_path.glob("quick/*.png")))) == (reports, figures)
    written[-1].unlink()
    assert run(*command).count("kept from an earlier run") == reports - 1
    assert written[-1].exists()
