"""Whether to stop, and why, judged from a freshly computed gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import where_needed
from mirrorjax._fused import reduce_together
from mirrorjax.solvers._objectives import DenseQuadratic, Objective
from mirrorjax.solvers._points import Point, chord, evaluate
from mirrorjax.solvers._solution import Status

RUNNING = -1
_PATIENCE = 4  # Verdicts without progress that count as a stall.


class Goal(NamedTuple):
    scale: Array
    target: Array  # The scaled gap to reach. NaN if a setting is out of range.
    lenient: Array  # Whether a gap at the gradient's rounding error will do.
    max_steps: Array


class Verdict(NamedTuple):
    point: Point
    status: Array
    floor: Array  # The scaled rounding error of the gap.
    best_gap: Array
    idle: Array


def judge(
    objective: Objective, goal: Goal, last: Verdict, w: Array, steps: Array, concave: Array
) -> tuple[Verdict, Array]:
    """The verdict on `w`, and the weights to go on from: `w` without its strays, if it has any.

    A stray is a weight that is off the support, as its slack shows, but too small to hold up the
    gap. A warm start or a link without a cut-off leaves them.
    """
    point, g = evaluate(objective, w, goal.scale)
    noise = where_needed(
        (last.status == RUNNING) & (point.gap > goal.target),
        lambda: _noise(objective, point, g) / goal.scale,
        jnp.zeros_like(point.gap),
    )
    floor = 2 * (point.rounding + noise)
    at_floor = point.gap <= floor
    met = (point.gap <= goal.target) | (at_floor & goal.lenient)

    accuracy = jnp.maximum(goal.target, floor)
    stray = met & (point.slack > jnp.maximum(jnp.sqrt(accuracy), 64 * accuracy))
    terms = [jnp.where(stray, w, 0), _concave_edges(objective, w, g, 16 * floor * goal.scale)]
    line, (strayed, edges) = chord(objective, last.point, point, goal.scale, floor, terms)
    progress = (line.rise < -floor * line.distance) | (point.gap < 0.9 * last.best_gap)
    idle = jnp.where(progress, 0, last.idle + 1)
    stuck, spent = idle >= _PATIENCE, steps >= goal.max_steps

    by_precedence = {
        Status.NON_FINITE: jnp.isnan(point.gap + goal.target),
        Status.NEGATIVE_CURVATURE: concave | line.concave | (edges > 0),
        Status.CONVERGED: met & ((strayed == 0) | spent | stuck),
        Status.STALLED: (at_floor & ~met) | stuck,
        Status.STEP_LIMIT: spent,
    }
    status = jnp.int32(RUNNING)
    for reason, holds in reversed(by_precedence.items()):
        status = jnp.where(holds, jnp.int32(reason), status)
    status = jnp.where(last.status == RUNNING, status, last.status)
    verdict = Verdict(point, status, floor, jnp.minimum(last.best_gap, point.gap), idle)
    return verdict, jnp.where(status == RUNNING, jnp.where(stray, 0, w) / (1 - strayed), w)


def _noise(objective: Objective, point: Point, g: Array) -> Array:
    """The rounding error of the gradient, measured by moving the weights in their last place."""
    w = point.w
    scattered = (jnp.arange(len(w), dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)) >> 31
    nudge = float(jnp.finfo(w.dtype).eps) * jnp.where(scattered == 1, w, -w)
    change = abs(objective.value_and_grad(w + nudge)[1] - g)
    change = jnp.where((w > 0) | (point.slack == 0), change, 0)
    total, largest = reduce_together([change], [-change])
    return jnp.where(jnp.isfinite(total), -largest, 0)


def _concave_edges(objective: Objective, w: Array, g: Array, error: Array) -> Array:
    """1 for each vertex towards which a dense objective bends down. The diagonal tells."""
    if not isinstance(objective, DenseQuadratic):
        return jnp.zeros_like(w)
    index = jnp.arange(len(w))
    diagonal, product = objective.Q[index, index], g - objective.c
    (square,) = reduce_together([w * product])
    doubt = float(jnp.finfo(g.dtype).eps) ** 0.5 * (abs(diagonal) + abs(square) + abs(objective.c))
    return (diagonal - 2 * product + square < -(doubt + error)).astype(w.dtype)
