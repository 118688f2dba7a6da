"""A second solve, for totals on another scale than the design weights.

With weights of 1 and totals in millions, f(x) − f(1) is nearly the same for all units, and what
tells them apart is lost in its rounding. If the rows fix the sum of the weights, any common ratio
serves as the start in place of 1. From the mean ratio, no digits are lost.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, while_loop
from mirrorjax._plumbing.fused import ratio
from mirrorjax.geometry._calibration.families import Ratios
from mirrorjax.geometry._calibration.iterate import NOISY
from mirrorjax.geometry._calibration.newton import Outcome
from mirrorjax.geometry._calibration.termination import Status

_TOLERABLE = 100  # Rounding errors that the start may cost the weights.


class _Attempt(NamedTuple):
    start: Array
    outcome: Outcome
    first: Array
    again: Array


def with_restart(run: Callable[[Ratios], Outcome], family: Ratios) -> tuple[Array, Outcome]:
    """The ratio to start from, and the outcome from there. A loop compiles `run` only once."""
    run = jax.jit(run)

    def attempt(old: _Attempt) -> _Attempt:
        mean, loss = _mean_and_loss(family, old.outcome.x)
        start = jnp.where(old.first, old.start, mean)
        outcome = run(dataclasses.replace(family, start_ratio=start))
        solved = outcome.status == Status.SOLVED
        # If the rows do not fix the sum, the second answer is to another problem, and differs more.
        change = jnp.sum(abs(family.weighted(outcome.x - old.outcome.x)))
        noise = NOISY * float(jnp.finfo(mean.dtype).eps) * loss * mean * jnp.sum(family.design)
        taken = old.again & (old.first | (solved & (change <= noise)))
        again = old.first & solved & (_mean_and_loss(family, outcome.x)[1] > _TOLERABLE)
        kept = select(taken, (start, outcome), (old.start, old.outcome))
        return _Attempt(*kept, first=jnp.array(False), again=again)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, family))
    first = _Attempt(family.start_ratio, blank, jnp.array(True), jnp.array(True))
    end = while_loop(lambda state: state.again, attempt, first)
    return end.start, end.outcome


def _mean_and_loss(family: Ratios, x: Array) -> tuple[Array, Array]:
    """The mean ratio, and how many of its rounding errors one in f(mean) − f(1) makes."""
    f = family.f
    mean = ratio(jnp.sum(family.weighted(x)), jnp.sum(family.design))
    distance = abs(f.forward(mean) - f.forward(jnp.ones_like(mean)))
    return mean, ratio(distance * f.mobility(mean), mean)
