"""What a user waits for the first answer: the CPU time of a first call in a new process."""

import math
import subprocess
import sys

from bench.helpers.timing import duration, run_sections

UNIT = "jaxopt_mixture"
CALLS = {  # Each with its target, in first calls of jaxopt.
    UNIT: ("jaxopt's `ProjectedGradient` on a mixture, under `jit`", None),
    "cvxpy_mixture": ("CVXPY on the mixture", None),
    "cvxpy_qp": ("CVXPY on a quadratic", None),
    "eager_qp": ("`solve_qp`", 0.1),
    "constrained_qp": ("The same with constraints", 0.1),
    "jit_qp": ("`solve_qp` under `jit`", None),
    "vmap_qp": ("The same under `jit` and `vmap`", 7),
    "grad_qp": ("The same under `jit` and `grad`", 7),
    "eager_minimize": ("`minimize` on the mixture", 3),
    "constrained_minimize": ("The same with a constraint", 4),
    "jit_minimize": ("`minimize` under `jit`", None),
    "another_loss": ("`minimize` on another loss, after the first", 1),
    "eager_minimax": ("`minimax` on a matrix game", 4),
    "jit_minimax": ("The same under `jit`", None),
    "another_game": ("`minimax` on another function, after the first", 1),
}


def least_times(names, rounds):
    """The calls take turns, so that a slow spell of the machine falls on all of them."""
    times = dict.fromkeys(names, math.inf)
    for name in list(names) * rounds:
        command = sys.executable, "-m", "bench.helpers.first_calls", name
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        times[name] = min(times[name], float(done.stdout))
    return times


def first_answers(quick):
    """40 weights in float64, the least of three processes."""
    times = least_times([UNIT, "cvxpy_qp"], 1) if quick else least_times(CALLS, 3)
    for name, seconds in times.items():
        (call, target), units = CALLS[name], f"{seconds / times[UNIT]:.2g}"
        yield {"call": call, "time": duration(seconds), "in jaxopt's": units, "target": target}


def costly_loss(quick):
    """What a 12-layer network adds to the mixture's time. The target is 1.5."""
    ways = ["eager"] if quick else ["eager", "jit"]
    names = [f"{way}_{loss}" for way in ways for loss in ("minimize", "network")]
    times = least_times([*names, "network_derivatives"], 1 if quick else 3)
    for way in ways:
        added = times[f"{way}_network"] - times[f"{way}_minimize"]
        share = f"{added / times['network_derivatives']:.2g}"
        yield {"call": way, "added": duration(added), "in its gradient's and Hessian's": share}


if __name__ == "__main__":
    run_sections(__doc__, [first_answers, costly_loss])
