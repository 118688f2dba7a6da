"""Sequential minimal optimization for large dense quadratics: mass moves between two weights.

    w⁺ = w + t·(eᵢ − eⱼ),      t = (gⱼ − gᵢ) / (Qᵢᵢ + Qⱼⱼ − 2Qᵢⱼ), or as far as the bounds allow

A move reads two rows of Q, where a gradient reads all n. The pair is chosen as in libsvm (Fan,
Chen and Lin, 2005): the cheapest weight i that can rise, and the partner j that gains the most.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import counted_loop
from mirrorjax._plumbing.fused import dot, least, nearly_least, reduce_together
from mirrorjax._plumbing.stepping import program, repeat
from mirrorjax._sets import Bounded
from mirrorjax.solvers._points import evaluate
from mirrorjax.solvers._problem import Problem, Scale
from mirrorjax.solvers._start import scale_of
from mirrorjax.solvers._verdict import Result, asked, attainable

_MOVES = 32  # These count as one step, after which the gap is looked at.
_LEAST_WINDOW = 256  # Progress is judged over n / 8 steps, which cost 8 gradients, or this many.
_WINDOW_GAIN = 4


class _Position(NamedTuple):
    w: Array
    g: Array  # The gradient less `level`, which keeps the entries that matter near 0.
    level: Array


class _State(NamedTuple):
    position: _Position
    steps: Array
    least_gap: Array
    milestone: Array  # The least gap when the window began.
    going: Array


@program
def pairwise(problem: Problem) -> tuple[Scale, Result]:
    """It opens a plan in the place of `first_points`, which would cost as much as all its steps.

    By convexity, the tangent's rise to the centre is at most the gap there. It stands in for that.
    """
    objective = problem.objective
    domain = problem.closed_domain
    diagonal = objective.diagonal
    c = objective.c
    n = len(c)
    least_curvature = problem.eps * jnp.max(abs(diagonal))
    window = max(n // 8, _LEAST_WINDOW)

    def move(position: _Position) -> _Position:
        w, g, level = position
        i = nearly_least(jnp.where(w < domain.upper, g, jnp.inf))
        row = objective.row(i)
        excess = g - g[i]

        def curvature(diagonal_j: Array, row_j: Array) -> Array:
            return jnp.maximum(diagonal[i] + diagonal_j - 2 * row_j, least_curvature)

        gain = excess * (abs(excess) / curvature(diagonal, row))
        j = nearly_least(jnp.where(w > domain.lower, -gain, jnp.inf))
        top = jnp.broadcast_to(domain.upper, n)[i]
        bottom = jnp.broadcast_to(domain.lower, n)[j]
        length = (g[j] - g[i]) / curvature(diagonal[j], objective.Q[i, j])
        length = jnp.minimum(length, jnp.minimum(top - w[i], w[j] - bottom))
        length = jnp.where(length > 0, length, 0)
        raised = jnp.where(length >= top - w[i], top, w[i] + length)
        lowered = jnp.where(length >= w[j] - bottom, bottom, w[j] - length)
        for index, weight in ((i, raised), (j, lowered)):
            w = jax.lax.dynamic_update_index_in_dim(w, weight, index, 0)
        return _Position(w, excess + length * (row - objective.row(j)), level + g[i])

    def step(old: _State) -> _State:
        position = counted_loop(lambda _: old.going, move, old.position, _MOVES)
        w, g, level = position
        reduced = g - domain.multiplier(g)
        shares = domain.complementarity(w, reduced)
        terms = abs(w) * (abs(g + level - c) + abs(c))
        gap, reference, size = reduce_together([shares, reduced * (problem.centre - w), terms])
        steps = old.steps + 1
        least_gap = jnp.minimum(old.least_gap, gap)
        # Half the goal, since the running gradient has drifted a little from the true one.
        rounding = problem.eps * size
        enough = jnp.maximum(attainable(asked(problem, reference), rounding) / 2, 2 * rounding)
        window_ends = steps % window == 0
        slow = window_ends & (_WINDOW_GAIN * least_gap > old.milestone)
        milestone = jnp.where(window_ends, least_gap, old.milestone)
        going = (steps < problem.max_steps) & (gap > enough) & ~slow
        return _State(position, steps, least_gap, milestone, going)

    if isinstance(domain, Bounded):
        w, _ = domain.vertex(diagonal * domain.width / 2 + c)
        g = objective.sparse_matvec(w) + c
    else:
        _, first = least(diagonal / 2 + c)
        w = (jnp.arange(n, dtype=jnp.int32) == first).astype(c.dtype)
        g = objective.row(first) + c
    unknown = jnp.full_like(least_curvature, jnp.inf)
    start = _Position(w, g, jnp.zeros_like(unknown))
    end = repeat(step, _State(start, jnp.int32(0), unknown, unknown, problem.max_steps > 0))

    w = jnp.where(end.steps > 0, domain.rebalanced(end.position.w), problem.centre)
    point = evaluate(problem, w, jnp.zeros(0, w.dtype))
    rise = dot(point.gradient, problem.centre - w)
    scale = scale_of(problem, jnp.where(rise > 0, rise, point.gap))
    return scale, Result.at(problem, point)._replace(steps=end.steps)
