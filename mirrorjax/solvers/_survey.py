"""The first look at a problem: the gap at its centre, and where to start."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import ratio
from mirrorjax.solvers._certificate import Certificate
from mirrorjax.solvers._objectives import Smooth
from mirrorjax.solvers._points import Point, evaluate, scattered, secant
from mirrorjax.solvers._problem import Problem


def survey(problem: Problem, old: Certificate) -> Certificate:
    """Evaluates the centre, for the reference gap, and the start."""
    if isinstance(problem.objective, Smooth):
        reference, point, concavity = _survey_smooth(problem)
    else:
        point, concavity = evaluate(problem, problem.centre), jnp.zeros_like(old.reference)
        reference = _reference(point)
        point = point if problem.start is None else evaluate(problem, problem.start)
    earlier = old.best.value < point.value
    return old._replace(
        best=select(earlier, old.best, point),
        reference=reference,
        surveyed=jnp.array(True),
        idle=jnp.zeros_like(old.idle),
        nonconvex=old.nonconvex | (concavity > 0),
    )


def _reference(point: Point) -> Array:
    return jnp.maximum(point.gap, 4 * point.rounding)


def _survey_smooth(problem: Problem) -> tuple[Array, Point, Array]:
    """Also looks at a point off to one side, in case the start is a maximum or is not finite."""
    domain, start = problem.domain, problem.start
    assert start is not None
    inner = domain.interior(start)
    push = domain.margin(inner) * scattered(inner)
    push -= domain.margin(inner) * ratio(domain.sum(push), domain.sum(domain.margin(inner)))
    stack = jnp.stack([start, problem.centre, inner + push / 4])
    points = jax.lax.map(lambda w: evaluate(problem, w), stack)
    start_point, centre, aside = (jax.tree.map(lambda x, i=i: x[i], points) for i in range(3))

    # A centre on a bound can have a gap that is as good as infinite.
    on_bound = jnp.any((domain.margin(problem.centre) == 0) & (domain.margin(inner) > 0))
    reference = jnp.where(on_bound, jnp.fmin(*map(_reference, (centre, aside))), _reference(centre))
    reference = jnp.where(
        jnp.isnan(reference), jnp.fmin(*map(_reference, (start_point, aside))), reference
    )
    line, _ = secant(problem, start_point, aside, jnp.fmax(reference, aside.gap))
    stationary = (
        (line.concavity > 0) & (line.rise < 0) & (start_point.gap <= 4 * start_point.rounding)
    )
    lost = jnp.isnan(start_point.gap) & ~jnp.any(jnp.isnan(start))
    other = select(stationary | jnp.isnan(centre.gap), aside, centre)
    reference = jnp.where(stationary, jnp.fmax(reference, aside.gap), reference)
    return reference, select(lost | stationary, other, start_point), line.concavity
