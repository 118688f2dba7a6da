"""Puts weights that are a hair off their bounds exactly on them."""

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio
from mirrorjax.solvers._certificate import Attempt, Certificate, inactive, target
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._product import Feasible


def crossover(problem: Problem, certificate: Certificate) -> Attempt:
    best, domain = certificate.best, problem.domain
    close = best.gap <= jnp.maximum(target(problem, certificate, best.rounding), certificate.floor)
    bounds = jnp.where(best.gradient > 0, domain.lower, domain.upper).astype(best.w.dtype)
    moved = (
        close
        & inactive(problem, certificate, best)
        & (abs(bounds - best.w) <= domain.margin(best.w))
    )
    w = jnp.where(jnp.any(moved), rebalanced(domain, jnp.where(moved, bounds, best.w)), best.w)
    return Attempt.of(w, jnp.zeros_like(certificate.steps))


def rebalanced(domain: Feasible, w: Array) -> Array:
    """`w`, with a small error in its sums shared among the weights that no bound holds.

    It is NaN if those cannot take it up.
    """
    margin, excess = domain.margin(w), domain.sum(w) - domain.total
    new = domain.clip(w - margin * ratio(excess, domain.sum(margin)))
    rounding = 64 * float(jnp.finfo(w.dtype).eps) * domain.sum(abs(w))
    return jnp.where(abs(domain.sum(new) - domain.total) <= rounding, new, jnp.nan)
