"""The notebooks, and each way to install."""

import re
import shutil
import sys

import pytest

from tests.project.commands import ROOT, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_plots(path, tmp_path, request):
    import nbclient
    import nbformat
    from jupyter_client import KernelManager

    if "MIRRORJAX_DATA" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data")
    # Over local sockets in a temporary folder, so that it opens no port.
    kernel = KernelManager(kernel_name="python3", transport="ipc", ip=str(tmp_path / "kernel"))
    client = nbclient.NotebookClient(nbformat.read(path, 4), km=kernel, timeout=600)
    cells = client.execute(cwd=tmp_path, cleanup_kc=True).cells
    assert any(
        "image/png" in out.get("data", {}) for cell in cells for out in cell.get("outputs", ())
    )


def test_wheel_sdist_and_git_url_install_elsewhere(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist")
    sources = [str(path) for path in (tmp_path / "dist").iterdir()]
    assert len(sources) == 2
    # A git URL installs the last commit, which is what was built only if nothing is uncommitted.
    if (ROOT / ".git").exists() and shutil.which("git") and not run("git", "status", "--short"):
        sources.append(f"git+{ROOT.as_uri()}")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, command = (tmp_path / "venv" / "bin" / name for name in ("python", "mirrorjax"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]

    contents = []
    for source in sources:
        # Bytecode would differ from one install to the next.
        run(python, "-m", "pip", "install", "--no-compile", source, cwd=tmp_path)
        (package,) = tmp_path.glob("venv/lib/*/site-packages/mirrorjax")
        files = [path for path in package.rglob("*") if path.is_file()]
        contents.append({path.relative_to(package): path.read_bytes() for path in files})
        if source != sources[-1]:
            run(python, "-m", "pip", "uninstall", "--yes", "mirrorjax", cwd=tmp_path)

    # All installed the same files, so it is enough to run the last.
    assert all(found == contents[-1] for found in contents)
    assert (package / "py.typed").exists()
    assert "DMD" in run(command, "benchmark", "--size", "50", "--methods", "dmd", cwd=tmp_path)
    assert run(python, "-c", example, cwd=tmp_path).startswith("[")
