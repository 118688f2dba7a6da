"""Sequential minimal optimization for large dense quadratics: mass moves between two weights.

    w⁺ = w + t·(eᵢ − eⱼ),      t = (gⱼ − gᵢ) / (Qᵢᵢ + Qⱼⱼ − 2Qᵢⱼ), or as far as the bounds allow

A move reads two rows of Q, where a gradient reads all n. The pair is chosen as in libsvm (Fan,
Chen and Lin, 2005): the cheapest weight i that can rise, and the partner j that gains the most.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop, while_loop
from mirrorjax._plumbing.fused import least, nearly_least, reduce_together
from mirrorjax.geometry.internal import Bounded
from mirrorjax.solvers._certificate import goal
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._methods.active_set import LARGE_FACE
from mirrorjax.solvers._problem import Problem

_MOVES = 32  # These count as one step, after which the gap is looked at.
_LEAST_WINDOW = 256  # Progress is judged over n / 8 steps, which cost 8 gradients, or this many.
_WINDOW_GAIN = 10, 2  # To go on, with a face that the active set could take over and a larger one.


class _Sweep(NamedTuple):
    w: Array
    g: Array
    level: Array
    steps: Array
    reference: Array  # By convexity, the tangent's rise to the centre is at most the gap there.
    least_gap: Array
    milestone: Array  # The least gap when the window began.
    going: Array


def _propose(problem: Problem, found: Findings, memory: Any) -> Proposed:
    objective, domain, limit = problem.objective, problem.domain, found.steps_left(problem)
    diagonal, c, n = objective.diagonal, objective.c, len(objective.c)
    unit, window = jnp.max(abs(diagonal)), max(n // 8, _LEAST_WINDOW)

    def move(w: Array, g: Array, level: Array, going: Array) -> tuple[Array, Array, Array]:
        """`g` is the gradient less `level`, which keeps the entries that matter near 0."""
        i = nearly_least(jnp.where(w < domain.upper, g, jnp.inf))
        row, excess = objective.row(i), g - g[i]

        def curvature(diagonal_j: Array, row_j: Array) -> Array:
            return jnp.maximum(diagonal[i] + diagonal_j - 2 * row_j, problem.eps * unit)

        gain = excess * (abs(excess) / curvature(diagonal, row))
        j = nearly_least(jnp.where(w > domain.lower, -gain, jnp.inf))
        top, bottom = jnp.broadcast_to(domain.upper, n)[i], jnp.broadcast_to(domain.lower, n)[j]
        length = (g[j] - g[i]) / curvature(diagonal[j], objective.Q[i, j])
        length = jnp.minimum(length, jnp.minimum(top - w[i], w[j] - bottom))
        length = jnp.where(going & (length > 0), length, 0)
        raised = jnp.where(length >= top - w[i], top, w[i] + length)
        lowered = jnp.where(length >= w[j] - bottom, bottom, w[j] - length)
        for index, weight in ((i, raised), (j, lowered)):
            w = jax.lax.dynamic_update_index_in_dim(w, weight, index, 0)
        return w, excess + length * (row - objective.row(j)), level + g[i]

    def step(s: _Sweep) -> _Sweep:
        _, w, g, level = while_loop(
            lambda carry: carry[0] < _MOVES,
            lambda carry: (carry[0] + 1, *move(*carry[1:], s.going)),
            (jnp.int32(0), s.w, s.g, s.level),
        )
        reduced, product = g - domain.multiplier(g), g + level - c
        terms = [domain.complementarity(w, reduced), reduced * (problem.centre - w)]
        terms += [abs(w) * (abs(product) + abs(c)), (domain.margin(w) > 0).astype(w.dtype)]
        gap, reference, size, free = reduce_together(terms)
        steps, least_gap = s.steps + s.going.astype(jnp.int32), jnp.minimum(s.least_gap, gap)
        # Half the goal, since the running gradient has drifted a little from the true one.
        done = 2 * gap <= goal(problem, reference).at(problem.eps * size)
        window_ends = steps % window == 0
        slow = window_ends & (least_gap * jnp.where(free < LARGE_FACE, *_WINDOW_GAIN) > s.milestone)
        going = s.going & (steps < limit) & ~done & ~slow & (gap > 2 * problem.eps * size)
        milestone = jnp.where(window_ends, least_gap, s.milestone)
        return _Sweep(w, g, level, steps, reference, least_gap, milestone, going)

    if isinstance(domain, Bounded):
        w, _ = domain.vertex(diagonal * domain.width / 2 + c)
        g = objective.sparse_matvec(w) + c
    else:
        _, first = least(diagonal / 2 + c)
        w, g = (jnp.arange(n, dtype=jnp.int32) == first).astype(c.dtype), objective.row(first) + c
    unknown = jnp.full_like(unit, jnp.inf)
    start = _Sweep(w, g, 0 * unit, jnp.zeros_like(limit), 0 * unit, unknown, unknown, limit > 0)
    end = packed_while_loop(lambda s: s.going, step, start)
    w = jnp.where(limit > 0, domain.rebalanced(end.w), problem.centre)
    return Proposed.final(w, memory, end.steps, reference=jnp.fmax(end.reference, 0))


pairwise = Method(_propose)
