"""Races this checkout against version 0.1, which it reads from the git history."""

import functools
import importlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import mirrorjax as mj
from bench import datasets, steps, workloads
from bench.timing import race, run_sections, with_leads

COMMIT = "8773dd2"


def unpack(folder):
    """Writes that version as the package `released`, so that one process can hold both."""

    def git(*words):
        return subprocess.check_output(["git", *words], encoding="utf-8")

    for name in git("ls-tree", "-r", "--name-only", COMMIT, "mirrorjax").split():
        file = Path(folder, name.replace("mirrorjax", "released", 1))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(
            re.sub(r"\bmirrorjax\b", "released", git("show", f"{COMMIT}:{name}")), "utf-8"
        )
    sys.path.insert(0, folder)
    os.environ["PYTHONPATH"] = folder


def both(make, seconds=1):
    versions = {"mirrorjax": mj, "version 0.1": importlib.import_module("released")}
    return with_leads(race({name: make(version) for name, version in versions.items()}, seconds))


def quadratics(quick):
    """The quadratic races of `bench.solvers`, and a kernel coreset, under `jit`."""

    def single(Q, c, tol, batched=False):
        def make(version):
            def solve(Q, c):
                return version.solve_qp(Q, c, tol=tol).weights

            call = jax.jit(jax.vmap(solve, (None, 0)) if batched else solve)
            return functools.partial(call, *jax.tree.map(jnp.asarray, (Q, c)))

        return both(make)

    for name, (Q, c) in list(datasets.dense_problems().items())[: 1 if quick else None]:
        yield {"problem": name} | single(Q, c, 1e-8)
    if not quick:
        Q, mean = datasets.portfolio(5)
        yield {"problem": "frontier"} | single(
            Q, -np.outer(np.linspace(0, 1, 256), mean), 1e-8, True
        )
        for n in (1000, 10_000, 50_000):
            problem = mj.scqp.planted(jax.random.key(0), n)
            product = Partial(mj.scqp.Problem.matvec, problem)
            yield {"problem": f"planted, n = {n:,}"} | single(product, problem.c, 1e-6)
        yield {"problem": "coreset, n = 5,000"} | single(*workloads.coreset(5000), 1e-6)


def optimizer_steps(quick):
    """Twenty float32 steps of each optimizer."""
    for row, batch in steps.cases(quick, ["float32"]):
        for name in ("eg", "geg", "dmd"):
            make = lambda version, n=name, b=batch: steps.stepping(getattr(version, n)(1.0), b)  # noqa: E731
            yield {"rule": name.upper(), "shape": row["shape"]} | both(make)


FRESH = """
import time, jax, numpy as np, {package} as mj
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
rng, start = np.random.default_rng(0), time.perf_counter()
for n in {sizes}:
    A = rng.normal(size=(2 * n, n))
    Q = A.T @ A if {dense} else lambda w: A.T @ (A @ w)
    solution = mj.solve_qp(Q, n * rng.normal(size=n), tol=1e-6)
    assert solution.converged
print(time.perf_counter() - start)
"""


def first_call(quick):
    """The first solves of a new process, compilation included: the least of three."""
    cases = {"dense, n = 30": ([30], True), "dense, n = 100": ([100], True)}
    cases |= {"dense, n = 225": ([225], True), "matrix-free, n = 300": ([300], False)}

    def seconds(package, sizes, dense):
        script = FRESH.format(package=package, sizes=sizes, dense=dense)
        return float(subprocess.check_output([sys.executable, "-c", script]))

    for name, case in list(cases.items())[: 1 if quick else None]:
        times = np.min(
            [[seconds(p, *case) for p in ("mirrorjax", "released")] for _ in range(3)], 0
        )
        yield {"problem": name} | with_leads({"mirrorjax": times[0], "version 0.1": times[1]})
    if not quick:
        loop = seconds("mirrorjax", range(20, 220, 5), True)
        yield {"problem": "40 dense sizes, n = 20 to 215"} | with_leads({"mirrorjax": loop})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        unpack(scratch)
        run_sections(__doc__, [first_call, quadratics, optimizer_steps])
