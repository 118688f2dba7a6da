"""The notebooks, the benchmarks in quick mode, and each way to install."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def run(*command, cwd=ROOT):
    environment = {name: x for name, x in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_plots(path, tmp_path):
    import nbclient
    import nbformat
    from jupyter_client import KernelManager

    # Over local sockets in a temporary folder, so that it opens no port.
    kernel = KernelManager(kernel_name="python3", transport="ipc", ip=str(tmp_path / "kernel"))
    client = nbclient.NotebookClient(nbformat.read(path, 4), km=kernel, timeout=600)
    cells = client.execute(cwd=tmp_path, cleanup_kc=True).cells
    assert any(
        "image/png" in out.get("data", {}) for cell in cells for out in cell.get("outputs", ())
    )


@pytest.mark.parametrize(
    ("script", "tables"),
    {
        "steps": 4,
        "solvers": 7,
        "sweep": 4,
        "specialists": 2,
        "mixtures": 1,
        "soak": 2,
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


def test_wheel_sdist_and_git_url_install_elsewhere(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist")
    sources = [str(path) for path in (tmp_path / "dist").iterdir()]
    assert len(sources) == 2
    if (ROOT / ".git").exists() and shutil.which("git"):
        sources.append(f"git+{ROOT.as_uri()}")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, command = (tmp_path / "venv" / "bin" / name for name in ("python", "mirrorjax"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]

    for source in sources:
        run(python, "-m", "pip", "install", source, cwd=tmp_path)
        assert "DMD" in run(command, "benchmark", "--size", "50", "--methods", "dmd", cwd=tmp_path)
        assert run(python, "-c", example, cwd=tmp_path).startswith("[")
        assert list(tmp_path.glob("venv/lib/*/site-packages/mirrorjax/py.typed"))
        run(python, "-m", "pip", "uninstall", "--yes", "mirrorjax", cwd=tmp_path)
