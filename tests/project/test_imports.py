import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mirrorjax as mj

PACKAGE = Path(mj.__file__).parent
LAYERS = ["links", "_sets", "geometry", "nn", "optimizers", "solvers", "sweeps", "scqp", "cli"]


def test_imports_point_downward():
    def height(part):
        return LAYERS.index(part) if part in LAYERS else -1  # The plumbing, and the version.

    for file in {*PACKAGE.rglob("*.py")} - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    assert "_src" not in parts, f"{file} imports private API"
                    if parts[0] == "mirrorjax":
                        assert height(parts[1]) <= height(file.relative_to(PACKAGE).parts[0]), file


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax, chex
before, loaded = dict(jax.config.values), set(sys.modules)
import mirrorjax
assert jax.config.values == before
new = {name.partition(".")[0] for name in set(sys.modules) - loaded}
assert not new & {"matplotlib", "pandas", "tqdm", "tabulate", "xarray", "zarr"}, new
jax.config.update("jax_num_cpu_devices", 3)  # Fails if a back end has been started.
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_to_pandas_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        mj.scqp.Sweep(*[None] * 8).to_pandas()


@pytest.mark.parametrize("package", ["xarray", "zarr"])
def test_a_sweep_without_its_extra_says_what_to_install(package, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"pip install {package}.*\[sweep\]"):
        mj.sweep(lambda x: x, {"x": [1.0]}, store=tmp_path / "runs")
    assert not list(tmp_path.iterdir())


def test_no_package_touches_anothers_underscore_members():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    for package in LAYERS:
        trees = {
            f: ast.parse(f.read_text(encoding="utf-8")) for f in (PACKAGE / package).rglob("*.py")
        }
        nodes = [(file, node) for file, tree in trees.items() for node in ast.walk(tree)]
        own = {"_replace", "_fields", "_make", "_asdict"}  # Those of a named tuple are public.
        own |= {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {
            node.target.id
            for _, node in nodes
            if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)
        }
        attributes = [node for _, node in nodes if isinstance(node, ast.Attribute)]
        assigned = [node for node in attributes if isinstance(node.ctx, ast.Store)]
        own |= {node.attr for node in assigned if ast.unparse(node.value) == "self"}
        for file, node in nodes:
            if isinstance(node, ast.Attribute) and private(node.attr):
                assert node.attr in own, f"{file} uses {node.attr}"
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mirrorjax."):
                _, other, *rest = node.module.split(".")
                names = [*rest, *(alias.name for alias in node.names)]
                assert other == package or not any(map(private, names)), f"{file} imports {names}"
