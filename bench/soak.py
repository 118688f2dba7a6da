"""Solves random convex problems with default settings, and audits each without mirrorjax."""

import collections
import itertools

import jax
import numpy as np

from bench.helpers import audit, constrained, families, pitfalls
from bench.helpers.timing import run_sections

FIRST_SEED = 3_000_000  # The tests use lower seeds.
SETTINGS = [(12, "float64", False), (40, "float32", False), (150, "float64", False)]
SETTINGS += [(40, "float64", True), (12, "float32", True)]
CONSTRAINED = [(20, kind) for kind in ("standard", "capped", "short", "box")] + [(150, "capped")]


def cases(count, settings, names=families.NAMES):
    for i, (n, dtype, bounded) in enumerate(settings):
        for seed in range(FIRST_SEED + i * count, FIRST_SEED + (i + 1) * count):
            yield seed, families.draw(seed, n, np.dtype(dtype), bounded, names)


def answers(quick):
    """10,000 problems at scales from 1e-6 to 1e6. `audit.faults` defines the counts."""
    counts = collections.defaultdict(collections.Counter)
    for seed, case in cases(3, SETTINGS[:1], ["mixture"]) if quick else cases(2000, SETTINGS):
        solution, hard = case.solve(), case.name in families.HARD
        found = audit.faults(case, solution)
        if found - {"unconverged"} if hard else found:
            print(f"seed {seed}, {case.name}: {', '.join(found)}. {solution.message}")
        counts[case.name if hard else "all others", case.w0.dtype.name].update(["problems", *found])
    for (name, dtype), count in sorted(counts.items()):
        columns = "problems", "wrong", "uphill", "unconverged"
        yield {"family": name, "dtype": dtype} | {column: count[column] for column in columns}


def constraints(quick):
    """4,000 problems with constraints, against Clarabel. `constrained.faults` has the counts."""
    counts, count = collections.defaultdict(collections.Counter), 2 if quick else 400
    settings = itertools.product(CONSTRAINED[: 1 if quick else None], (np.float64, np.float32))
    for i, ((n, kind), dtype) in enumerate(settings):
        for seed in range(FIRST_SEED + i * count, FIRST_SEED + (i + 1) * count):
            case = constrained.draw(seed, n, dtype, kind)
            if "wrong" in (found := constrained.faults(case, case.solve())):
                print(f"seed {seed}, n = {n}, {kind}, {dtype.__name__}: wrong")
            feasible = "feasible" if case.name in constrained.FEASIBLE else "infeasible"
            domain = "unbounded" if kind in constrained.UNBOUNDED else "bounded"
            counts[domain, feasible, dtype.__name__].update(["problems", *found])
    for key, found in sorted(counts.items()):
        row = dict(zip(("domain", "constraints", "dtype"), key, strict=True))
        yield row | {x: found[x] for x in ("problems", "wrong", "unconverged", "unchecked")}


def misleading(quick):
    """Problems that mislead a solver, against Clarabel. `pitfalls.faults` has the counts."""
    kinds = list(pitfalls.KINDS.items())[1:2] if quick else pitfalls.KINDS.items()
    for (name, kind), dtype in itertools.product(kinds, (np.float64, np.float32)[: 2 - quick]):
        found = collections.Counter()
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if quick else 100)):
            found.update(["problems", *pitfalls.faults(kind(np.random.default_rng(seed), dtype))])
        row = {"kind": name, "dtype": dtype.__name__}
        yield row | {x: found[x] for x in ("problems", "wrong", "unconverged")}


def derivatives(quick):
    """The derivative of the weights along a random change of the data, by `audit.slope_error`."""
    errors = collections.defaultdict(list)
    settings = [setting for setting in SETTINGS[: 1 if quick else None] if setting[0] < 100]
    for seed, case in cases(1 if quick else 250, settings, audit.UNIQUE):
        if (error := audit.slope_error(case, np.random.default_rng(seed))) is not None:
            errors[case.w0.dtype.name].append(error)
    for dtype, found in errors.items():
        levels = {"median": 50, "99%": 99, "largest": 100}
        row = {f"{name} error": f"{np.percentile(found, p):.0e}" for name, p in levels.items()}
        yield {"dtype": dtype, "problems": len(found)} | row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [answers, constraints, misleading, derivatives])
