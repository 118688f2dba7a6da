"""The paper's three measures of an iterate, each from the clean gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import skipped_on_cpu
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax.scqp._overlap import overlap
from mirrorjax.scqp._problem import Problem

_SMALL_MARGIN = 0.19  # Since ‖Q‖ = 1, |L| < 0.81 + margin all over the simplex.


def primal_gap(problem: Problem, w: Array, g: Array) -> Array:
    """L(w) − L(w*), as ½ (w − w*)·(g + g*), which does not cancel.

    The paper divides by max(1, |L(w*)|). That is 1, since L(w*) = −½ w*ᵀQw* ≥ −½.
    """
    best = jnp.where(problem.solution > 0, 0, problem.margin)
    return dot(w - problem.solution, g + best) / 2


def fw_gap(problem: Problem, w: Array, g: Array) -> Array:
    """The Frank–Wolfe gap w·g − min g, over max(1, |L(w)|)."""
    mean, least = reduce_together([w * g], [g])

    def scale() -> Array:
        return jnp.maximum(1, abs(mean + jnp.sum(w * problem.c)) / 2)

    large = problem.margin > _SMALL_MARGIN
    return (mean - least) / skipped_on_cpu(large, scale, jnp.ones_like(mean))


def iou(problem: Problem, w: Array, g: Array) -> Array:
    """The Jaccard index of the planted support and the k largest weights. Ties go by index."""
    del g
    w = jax.lax.stop_gradient(w)
    k, hits = overlap(w, problem.solution > 0)
    return nan_unless(jnp.isfinite(jnp.sum(w)), (hits / (2 * k - hits)).astype(w.dtype))


METRICS = {"primal_gap": primal_gap, "fw_gap": fw_gap, "iou": iou}
