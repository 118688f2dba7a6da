"""Runs every example in the docstrings, the README and the docs."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mirrorjax as mj
from mirrorjax.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    m.name for m in pkgutil.walk_packages(mj.__path__, "mirrorjax.") if "__main__" not in m.name
]
NAMES = {"jax": jax, "jnp": jnp, "optax": optax, "mj": mj}
NAMES |= {name: getattr(mj, name) for name in ("geometry", "links", "scqp")}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")

pytestmark = [pytest.mark.usefixtures("default_jax"), pytest.mark.slow]


def agrees(want, got):
    """Whether two outputs have the same words, and numbers that agree to four digits."""
    words = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
    numbers = [[float(x) for x in NUMBER.findall(text)] for text in (want, got)]
    return words[0] == words[1] and np.allclose(*numbers, rtol=1e-4, atol=1e-6)


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return agrees(want, got)


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module):
    runner, report = doctest.DocTestRunner(Checker()), []
    for example in doctest.DocTestFinder().find(importlib.import_module(module), globs=NAMES):
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    """A page's Python blocks share a namespace. A `print(…)  # text` must print that text."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
        promised = re.findall(r"^ *print\(.*\)  # (.*)$", block, re.MULTILINE)
        assert agrees("\n".join(promised), capsys.readouterr().out), block
    for command in re.findall(r"^mirrorjax ((?:benchmark|report).*)$", text, re.MULTILINE):
        assert main(shlex.split(command, comments=True)) == 0
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
