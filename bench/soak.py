"""Solves 10,000 random convex problems with default settings, and audits each in NumPy."""

import collections

import jax
import numpy as np

from bench import families
from bench.timing import run_sections

FIRST_SEED = 100_000  # The tests use the seeds from 0.
SETTINGS = [(12, "float64", False), (40, "float32", False), (150, "float64", False)]
SETTINGS += [(40, "float64", True), (12, "float32", True)]


def soak(quick):
    """Twelve families, at scales from 1e-6 to 1e6. `families.faults` defines the counts."""
    for i, (n, dtype, bounded) in enumerate(SETTINGS[: 1 if quick else None]):
        count, faults, steps = 3 if quick else 2000, collections.Counter(), []
        for seed in range(FIRST_SEED + i * count, FIRST_SEED + (i + 1) * count):
            case = families.draw(seed, n, np.dtype(dtype), bounded)
            solution = case.solve()
            if found := families.faults(case, solution):
                print(f"seed {seed}, {case.name}: {', '.join(found)}. {solution.message}")
            faults.update(found)
            steps.append(int(solution.steps))
        row = {"n": n, "dtype": dtype, "bounds": "random" if bounded else "none", "problems": count}
        row |= {name: faults[name] for name in ("wrong", "uphill", "unconverged")}
        yield row | {"median steps": int(np.median(steps)), "most steps": max(steps)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [soak])
