"""The solver's plan: rounds of steps, each ended by a verdict.

A dense problem is first tried with the active-set method on a small face, which settles most
sparse solutions. Everything else takes spectral steps. A quadratic on which those are slow is
handed to the active-set method on a large face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import in_blocks, where_needed
from mirrorjax._checks import nan_unless
from mirrorjax._fused import while_any
from mirrorjax.links import Link
from mirrorjax.solvers._active_set import best_vertex, face_of, pivot
from mirrorjax.solvers._objectives import DenseQuadratic, Objective, Quadratic
from mirrorjax.solvers._points import Point, chord, evaluate
from mirrorjax.solvers._solution import Solution, Status
from mirrorjax.solvers._spectral import Descent, Memory, descend, fresh_memory
from mirrorjax.solvers._verdict import RUNNING, Goal, Verdict, judge

_ROUND = 50  # Spectral steps between verdicts.
_SMALL_FACE = 32
_LARGE_FACE = 1024
_BLOCK = 16  # Instances of a batch that take their small faces together.


class _Round(NamedTuple):
    w: Array
    verdict: Verdict
    memory: Memory
    steps: Array
    concave: Array
    next_pivot: Array  # The step at which to turn to the large face.


def solve(
    objective: Objective,
    uniform: Array,
    w0: Array | None,
    link: Link | None,
    tol: Array,
    max_steps: Array,
) -> Solution:
    """Minimizes `objective` over the simplex. Not differentiable. None is the Euclidean link."""
    scale, centre = _reference(objective, uniform, w0)
    goal = Goal(scale, tol * centre.gap, tol >= float(jnp.finfo(tol.dtype).eps), max_steps)

    zero = jnp.zeros((), jnp.int32)
    w, steps = uniform if w0 is None else w0, zero
    pivots = isinstance(objective, Quadratic)
    if link is not None:
        w, steps = _mirror_phase(objective, link, goal, w)
    elif w0 is None and isinstance(objective, DenseQuadratic):
        pivots = len(w) > _SMALL_FACE
        limit = jnp.where(centre.gap == 1, jnp.minimum(max_steps, 4 * _SMALL_FACE), 0)
        pivoted, steps, full = in_blocks(_from_best_vertex, _BLOCK)(
            objective, scale, goal.target, limit
        )
        w = jnp.where((limit == 0) | (full & pivots & (steps < max_steps)), w, pivoted)

    def improve(r: _Round) -> _Round:
        point, floor = r.verdict.point, r.verdict.floor
        active = (r.verdict.status == RUNNING) & (point.gap > jnp.maximum(goal.target, floor))
        aim = jnp.maximum(goal.target, floor / 2)
        limit = jnp.where(active, jnp.minimum(r.steps + _ROUND, r.next_pivot), 0)
        start = Descent(point, r.memory, r.steps, r.concave)
        d = descend(objective, None, start, scale, aim, floor, jnp.minimum(limit, max_steps))
        w, steps, next_pivot = d.point.w, d.steps, r.next_pivot
        if pivots:
            due = active & (steps >= next_pivot)
            slow = due & (d.point.gap > aim) & ~d.concave
            budget = jnp.where(slow, max_steps - steps, 0)
            w, taken = where_needed(
                slow, lambda: _finish(objective, d.point, scale, aim, budget), (w, zero)
            )
            pause = jnp.maximum(_setup_cost(objective) + taken, _ROUND)
            steps += taken
            next_pivot = jnp.where(due, steps + jnp.where(taken > 0, pause, _ROUND), next_pivot)
        return _Round(jnp.where(active, w, r.w), r.verdict, d.memory, steps, d.concave, next_pivot)

    def round_(r: _Round) -> _Round:
        verdict, w = judge(objective, goal, r.verdict, r.w, r.steps, r.concave)
        return improve(r._replace(w=w, verdict=verdict))

    verdict = Verdict(centre, zero + RUNNING, 0 * scale, jnp.full_like(scale, jnp.inf), zero)
    next_pivot = steps + _setup_cost(objective) if pivots else max_steps
    start = _Round(w, verdict, fresh_memory(w.dtype), steps, jnp.array(False), next_pivot)
    end = while_any(lambda r: r.verdict.status == RUNNING, round_, start)

    point, status = end.verdict.point, end.verdict.status
    results = point.w, point.value, point.gap * scale
    w, value, gap = (nan_unless(status != Status.NON_FINITE, x) for x in results)
    return Solution(w, value, gap, end.steps, status, status == Status.CONVERGED)


def _reference(objective: Objective, uniform: Array, w0: Array | None) -> tuple[Array, Point]:
    """The scale, and the uniform point. The scale is the gap there, unless that is mere noise."""
    one = jnp.ones((), uniform.dtype)
    point, _ = evaluate(objective, uniform, one)
    if w0 is not None and not isinstance(objective, Quadratic):
        # A function need not be defined at the uniform point. Then the start has to serve.
        point = where_needed(jnp.isnan(point.gap), lambda: evaluate(objective, w0, one)[0], point)
    scale = jnp.maximum(point.gap, 4 * point.rounding)
    scale = jnp.where(scale == 0, 1, scale)
    gap = jnp.where(point.gap == scale, 1, point.gap / scale)
    return scale, point._replace(slack=point.slack / scale, gap=gap)


def _from_best_vertex(
    objective: DenseQuadratic, scale: Array, target: Array, limit: Array
) -> tuple[Array, Array, Array]:
    face = best_vertex(objective, min(len(objective.c), _SMALL_FACE))
    return pivot(objective, face, scale, target, limit)


def _mirror_phase(objective: Objective, link: Link, goal: Goal, w: Array) -> tuple[Array, Array]:
    """Steps in the link's geometry for as long as they make headway."""

    def stretch(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        before, going = carry
        limit = jnp.where(going, jnp.minimum(before.steps + 4 * _ROUND, goal.max_steps), 0)
        floor = before.point.rounding
        aim = jnp.maximum(goal.target, floor)
        after = descend(objective, link, before, goal.scale, aim, floor, limit)
        return after, going & (after.point.gap < before.point.gap / 2)

    point, _ = evaluate(objective, w, goal.scale)
    start = Descent(point, fresh_memory(w.dtype), jnp.int32(0), jnp.array(False))
    end, _ = while_any(lambda carry: carry[1], stretch, (start, jnp.array(True)))
    return end.point.w, end.steps


def _setup_cost(objective: Objective) -> int:
    """How many spectral steps to try before the large face: about what it costs to set up."""
    assert isinstance(objective, Quadratic)
    n = len(objective.c)
    if isinstance(objective, DenseQuadratic):
        return 0 if n <= 128 else min(n, _LARGE_FACE) // 4
    return 50 + min(n, _LARGE_FACE)


@jax.custom_batching.sequential_vmap
def _finish(
    objective: Quadratic, point: Point, scale: Array, target: Array, limit: Array
) -> tuple[Array, Array]:
    """Active-set steps from `point`, kept if they helped. A batch shares one face's memory."""
    capacity = min(len(point.w), _LARGE_FACE)

    def attempt() -> tuple[Array, Array]:
        face = face_of(objective, point.w, capacity, scale)
        w, steps, _ = pivot(objective, face, scale, target, jnp.minimum(limit, 3 * capacity))
        new, _ = evaluate(objective, w, scale)
        helped = (new.gap <= target) | (chord(objective, point, new, scale, target)[0].rise < 0)
        return jnp.where(helped, w, point.w), steps

    fits = capacity == len(point.w) or jnp.sum(point.w > 0) <= capacity
    return jax.lax.cond((limit > 0) & fits, attempt, lambda: (point.w, jnp.zeros_like(limit)))
