"""Spectral mirror steps: Barzilai–Borwein rates, an exact projection and a lenient line search.

Every step costs one gradient, computed afresh. It is kept unless it lifts the objective above its
worst recent value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._fused import while_any
from mirrorjax.geometry._euclidean import project_from
from mirrorjax.geometry._projection import projected_step
from mirrorjax.links import Link
from mirrorjax.solvers._objectives import Objective
from mirrorjax.solvers._points import Chord, Point, chord, evaluate

_FADE = 0.9  # How much of the room to climb is left after a step.


class Memory(NamedTuple):
    """What the rule for the rate remembers."""

    rate: Array  # 0 before the first step.
    last_short: Array
    earlier_short: Array
    switch: Array  # The short rate is taken when it is below this fraction of the long one.
    room: Array  # How far the objective may climb: a fading maximum of its past, less its present.


def fresh_memory(dtype: jnp.dtype) -> Memory:
    return Memory(*(jnp.asarray(x, dtype) for x in (0, jnp.inf, jnp.inf, 0.5, 0)))


class Descent(NamedTuple):
    point: Point
    memory: Memory
    steps: Array
    concave: Array


def descend(
    objective: Objective,
    link: Link | None,
    start: Descent,
    scale: Array,
    target: Array,
    floor: Array,
    limit: Array,
) -> Descent:
    """Steps until the gap is at most `target` or `steps` is `limit`. None is the Euclidean link."""
    largest = float(jnp.finfo(scale.dtype).max) ** 0.5
    first_rate = 1 / len(start.point.w) if link is None else 1  # Moves a weight by its own size.

    def going(d: Descent) -> Array:
        return (d.point.gap > target) & (d.steps < limit) & ~d.concave

    def step(d: Descent) -> Descent:
        old, memory = d.point, d.memory
        rate = jnp.where(memory.rate > 0, jnp.minimum(memory.rate, largest), first_rate)
        if link is None:
            w = project_from(old.w - rate * old.slack, jnp.maximum(-rate * old.gap, -1), (0,))
        else:
            w = link._kept_alive(old.w, projected_step(link, old.w, -rate * old.slack, (0,)))
        new, _ = evaluate(objective, w, scale)
        line, long, short = _secant(objective, link, old, new, scale, floor)

        kept = going(d) & (line.rise <= memory.room + 1e-4 * line.slope) & jnp.isfinite(new.gap)
        shorter = jnp.where(long > 0, jnp.clip(long, rate / 1e3, rate / 2), rate / 4)
        point, memory = jax.tree.map(
            lambda a, b: jnp.where(kept, a, b),
            (new, _next_memory(memory, rate, long, short, line.rise)),
            (old, memory._replace(rate=jnp.where(going(d), shorter, memory.rate))),
        )
        steps = jnp.where(going(d), d.steps + 1, d.steps)
        return Descent(point, memory, steps, d.concave | (going(d) & line.concave))

    return while_any(going, step, start)


def _secant(
    objective: Objective, link: Link | None, old: Point, new: Point, scale: Array, floor: Array
) -> tuple[Chord, Array, Array]:
    """The chord, and the long and short rates in the link's metric on the new support."""
    s, y = new.w - old.w, new.slack - old.slack
    metric = jnp.ones_like(s) if link is None else link._mobility((old.w + new.w) / 2)
    free = jnp.where(new.w > 0, metric, 0)
    terms = [jnp.where(metric > 0, s * s / metric, 0), free, free * y, free * y * y]
    line, (length, mass, first, second) = chord(objective, old, new, scale, floor, terms)
    long, spread = length / line.curvature, second - first * first / mass
    return line, long, jnp.where(spread > 0, jnp.minimum(line.curvature / spread, long), long)


def _next_memory(memory: Memory, rate: Array, long: Array, short: Array, rise: Array) -> Memory:
    """Takes the least recent short rate while short rates are far below long ones."""
    curved = (long > 0) & (long < jnp.inf)
    least = jnp.minimum(short, jnp.minimum(memory.last_short, memory.earlier_short))
    use_short = short < memory.switch * long
    return Memory(
        jnp.where(curved, jnp.where(use_short, least, long), 30 * rate),
        jnp.where(curved, short, jnp.inf),
        memory.last_short,
        jnp.clip(jnp.where(use_short, 0.9 * memory.switch, 1.1 * memory.switch), 0.01, 0.99),
        _FADE * (memory.room - rise),
    )
