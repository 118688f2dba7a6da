"""Calibration of a simulated survey to 30 moments, by several packages.

As a script, this prints the wall times of two calls of the one that is named, and the peak memory.
"""

import re
import sys
import time
from pathlib import Path

import jax
import numpy as np

import mirrorjax as mj

MOMENTS = 30


def survey(n):
    """Standardized covariates by respondent: correlated normal, skewed and binary; and targets."""
    rng, third = np.random.default_rng(0), MOMENTS // 3
    X = rng.normal(size=(n, MOMENTS))
    X += 0.5 * rng.normal(size=(n, 1))
    X[:, :third] = np.exp(X[:, :third] / 2)
    X[:, -third:] = X[:, -third:] > 0.5
    X -= X.mean(0)
    X /= X.std(0)
    return X, rng.uniform(-0.15, 0.15, MOMENTS)


def mirrorjax(X, target, q, convert=np.asarray):
    prior, rows = np.full(len(X), 1 / len(X)), mj.Constraint(convert(X.T), target, target)
    return lambda: np.asarray(mj.geometry.project(prior, mj.links.Tsallis(q), constraints=rows))


def mirrorjax_from_jax_array(X, target, q):
    return mirrorjax(X, target, q, jax.device_put)


def empirical_calibration(X, target, q):
    import empirical_calibration as ec

    objective = {0: ec.Objective.QUADRATIC, 1: ec.Objective.ENTROPY}[q]
    return lambda: ec.calibrate(X, target[None], objective=objective)[0]


def _entropy_pooling(X, target, method):
    from entropy_pooling import ep

    prior, A = np.full((len(X), 1), 1 / len(X)), np.vstack([np.ones(len(X)), X.T])
    return lambda: ep(prior, A, np.append(1, target)[:, None], method=method)[:, 0]


def entropy_pooling_tnc(X, target, q):
    return _entropy_pooling(X, target, "TNC")


def entropy_pooling_lbfgs(X, target, q):
    return _entropy_pooling(X, target, "L-BFGS-B")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    call = globals()[sys.argv[1]](*survey(int(sys.argv[2])), float(sys.argv[3]))
    for _ in range(2):
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start)
    # Not getrusage, whose peak is inherited from the parent process. This needs Linux.
    print(int(re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1024)
