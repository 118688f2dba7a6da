"""The paper's three measures of an iterate, each from the clean gradient."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import skipped_on_cpu
from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax.scqp._overlap import overlap
from mirrorjax.scqp._problem import Problem
from mirrorjax.scqp._quadratic import Quadratic

_SMALL_MARGIN = 0.19  # Since ‖Q‖ = 1, |L| < 0.81 + margin all over the simplex.


@functools.singledispatch
def primal_gap(problem: Problem, w: Array, g: Array) -> Array:
    """L(w) − L(w*), as ½ (w − w*)·(g + g*), which does not cancel.

    The paper divides by max(1, |L(w*)|). That is 1 if it is planted: L(w*) = −½ w*ᵀQw* ≥ −½.
    """
    best = jnp.where(problem.solution > 0, 0, problem.margin)
    return dot(w - problem.solution, g + best) / 2


@primal_gap.register
def _(problem: Quadratic, w: Array, g: Array) -> Array:
    level = dot(problem.solution, problem.best_gradient)
    optimum = (level + dot(problem.solution, problem.c)) / 2
    # The level would multiply the rounding error of the weights' sum.
    slope = (g - level) + (problem.best_gradient - level)
    return dot(w - problem.solution, slope) / 2 / jnp.maximum(1, abs(optimum))


@functools.singledispatch
@jax.jit  # Its batching rule would be new in each trace, so a sweep of runs would compile anew.
def fw_gap(problem: Problem, w: Array, g: Array) -> Array:
    """The Frank–Wolfe gap w·g − min g, over max(1, |L(w)|)."""
    mean, least = reduce_together([w * g], [g])

    def scale() -> Array:
        return jnp.maximum(1, abs(mean + jnp.sum(w * problem.c)) / 2)

    large = problem.margin > _SMALL_MARGIN
    return (mean - least) / skipped_on_cpu(large, scale, jnp.ones_like(mean))


@fw_gap.register
def _(problem: Quadratic, w: Array, g: Array) -> Array:
    # The gradient's level may be far from 0, and then w·g and min g would cancel.
    return dot(w, g - jnp.min(g)) / jnp.maximum(1, abs(dot(w, g + problem.c)) / 2)


def iou(problem: Problem, w: Array, g: Array) -> Array:
    """The Jaccard index of the optimum's support and the k largest weights. Ties go by index."""
    del g
    w = jax.lax.stop_gradient(w)
    k, hits = overlap(w, problem.solution > 0)
    return nan_unless(jnp.isfinite(jnp.sum(w)) & (k > 0), (hits / (2 * k - hits)).astype(w.dtype))


def on_simplex(w: Array) -> Array:
    """To half of the digits, which leaves room for an optimizer's rounding errors to add up."""
    distance = abs(jnp.sum(w) - 1) + jnp.sum(jnp.maximum(-w, 0))
    return distance <= float(jnp.finfo(w.dtype).eps) ** 0.5


METRICS: dict[str, Callable[[Problem, Array, Array], Array]] = {
    "primal_gap": primal_gap,
    "fw_gap": fw_gap,
    "iou": iou,
}
