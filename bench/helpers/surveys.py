"""Calibration of a simulated survey to 30 moments, by several packages."""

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


def calibrate(X, target, q, convert=np.asarray):
    design, link = np.full(len(X), 1 / len(X)), mj.links.Tsallis(q)
    rows = [mj.Constraint(convert(X.T), target, target), mj.Constraint(np.ones(len(X)), 1, 1)]
    return lambda: np.asarray(mj.geometry.calibrate(design, rows, link))


def calibrate_jax_array(X, target, q):
    return calibrate(X, target, q, jax.device_put)


def calibrate_in_float32(X, target, q):
    """As JAX computes by default. The conversion of the matrix counts."""
    call = calibrate(X, target, q)

    def in_float32():
        with jax.enable_x64(False):
            return call()

    return in_float32


def project(X, target, q):
    prior, rows = np.full(len(X), 1 / len(X)), mj.Constraint(X.T, target, target)
    return lambda: np.asarray(mj.geometry.project(prior, mj.links.Tsallis(q), constraints=rows))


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
