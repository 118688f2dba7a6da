"""When Newton's method stops, and why."""

import enum

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.fused import dot
from mirrorjax._sets import Limits, largest_fall
from mirrorjax.geometry._calibration.iterate import NOISY, Iterate
from mirrorjax.geometry._calibration.problem import Problem, Scales


class Status(enum.IntEnum):
    RUNNING = -1
    SOLVED = 0
    CONFLICT = 1  # Proved, by the direction that comes with it.
    UNSOLVED = 2
    INVALID = 3
    NONLINEAR = 4


def status_of(solved: Array, conflict: Array, invalid: Array, exhausted: Array) -> Array:
    """The first that holds."""
    statuses = Status.SOLVED, Status.CONFLICT, Status.INVALID, Status.UNSOLVED
    choices = [jnp.int32(status) for status in statuses]
    return jnp.select([solved, conflict, invalid, exhausted], choices, jnp.int32(Status.RUNNING))


def is_empty(limits: Limits) -> Array:
    """Whether some row's own bounds leave no value."""
    out_of_reach = (limits.lower == jnp.inf) | (limits.upper == -jnp.inf)
    return jnp.any((limits.lower > limits.upper) | out_of_reach)


def proves_conflict(problem: Problem, scales: Scales, at: Iterate, y: Array, asked: Array) -> Array:
    """Farkas's lemma: nothing is feasible if y·(r(v) − b) is positive for every v in the domain."""
    family, _, limits = problem
    y = jnp.where(jnp.isfinite(limits.target(y, at.values)), y, 0)

    def proof() -> Array:
        cost = -problem.push(y)
        cost = jnp.where(family.frozen(), jnp.max(cost), cost)  # A frozen weight is of no help.
        noise = NOISY * float(jnp.finfo(y.dtype).eps) * dot(abs(y), scales.entry)
        fall = largest_fall(family.domain, at.x, family.weighted(cost), family.weighted(noise))
        least = dot(y, at.values - limits.target(y, at.values)) - fall
        return least > scales.noisy * dot(abs(y), at.rounding)

    return where_needed(asked, proof, jnp.array(False))
