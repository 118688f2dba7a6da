"""From a problem to its differentiable weights, which are NaN unless it was solved."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry._calibration.derivative import as_solution
from mirrorjax.geometry._calibration.families import Family, Ratios
from mirrorjax.geometry._calibration.newton import Outcome, newton
from mirrorjax.geometry._calibration.problem import Problem
from mirrorjax.geometry._calibration.restart import with_restart
from mirrorjax.geometry._calibration.termination import Status


class Answer(NamedTuple):
    weights: Array
    status: Array
    blame: Array


def solve(problem: Problem, resolution: float) -> Answer:
    """`resolution` is the precision of the data, to which redundant rows need only agree."""
    fixed = jax.lax.stop_gradient(problem)

    def run(family: Family) -> Outcome:
        return newton(fixed._replace(family=family), resolution)

    if isinstance(problem.family, Ratios):
        start, end = with_restart(run, jax.lax.stop_gradient(problem.family))
        problem = problem._replace(family=dataclasses.replace(problem.family, start_ratio=start))
    else:
        end = run(fixed.family)
    status = jnp.where(fixed.rows.is_linear(end.x), end.status, jnp.int32(Status.NONLINEAR))
    x, _ = as_solution(problem, end.x, end.y, end.response)
    factor = jnp.where(status == Status.SOLVED, 1, jnp.nan).astype(x.dtype)  # Derivatives too.
    return Answer(problem.family.weighted(x) * factor, status, end.blame)
