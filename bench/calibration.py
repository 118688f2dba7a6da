"""Calibration, against proportional fitting in NumPy and two packages, in float64 by default."""

import functools

import jax

from bench.helpers import margins, surveys
from bench.helpers.timing import duration, in_a_new_process, race, run_sections, with_leads

# Proportional fitting's own sums of a million weights resolve little more than this.
TOLERANCE = 1e-12


def raking(quick):
    """A million people to 500 margins, from a SciPy matrix. The miss is the largest, relative."""
    for name, agreement in {"independent": 0, "strongly correlated": 0.9}.items():
        codes, design, totals = problem = margins.population(2000 if quick else 10**6, agreement)
        calls = {
            "mirrorjax": margins.from_sparse_matrix(*problem),
            "proportional fitting": functools.partial(
                margins.proportional_fitting, codes, design, totals, TOLERANCE
            ),
        }
        misses = [f"{margins.miss(codes, call(), totals):.0e}" for call in calls.values()]
        times = with_leads(race(calls, 0 if quick else 3))
        yield {"variables": name} | times | {"misses": ", ".join(misses)}


def memory(quick):
    """The independent variables in a new process, which also holds the data."""
    for name in ["from_bool_dummies"] if quick else ["from_sparse_matrix", "from_bool_dummies"]:
        first, second, peak = in_a_new_process(margins, name, 2000 if quick else 10**6)
        yield {
            "input": name,
            "first call": duration(first),
            "second call": duration(second),
            "peak memory": f"{peak:.0f} MiB",
        }


def moments(quick):
    """200,000 weights to 30 moments, from a NumPy matrix. The miss is in standard deviations."""
    X, target = surveys.survey(2000 if quick else 200_000)
    ours = ["calibrate", "project"]
    variants = [] if quick else ["calibrate_jax_array", "calibrate_in_float32"]
    pooling = ["entropy_pooling_tnc", "entropy_pooling_lbfgs"]
    entrants = {
        0.0: [*ours, "empirical_calibration"],
        1.0: [*ours, *variants, "empirical_calibration", *pooling],
        2.0: ours,
    }
    runs = [(q, name) for q in ([1.0] if quick else entrants) for name in entrants[q]]
    calls = {(q, name): getattr(surveys, name)(X, target, q) for q, name in runs}
    times = race(calls, 0 if quick else 20)
    for (q, name), seconds in times.items():
        yield {
            "q": f"{q:g}",
            "call": name,
            "warm": duration(seconds),
            "over calibrate at q = 1": f"{seconds / times[1.0, 'calibrate']:.2f}",
            "miss": f"{abs(calls[q, name]() @ X - target).max():.0e}",
        }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [raking, memory, moments])
