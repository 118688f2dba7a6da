"""The first points that the loop evaluates. They set the scale, and the last one is the start."""

import enum

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, scattered
from mirrorjax.geometry.internal import Standard
from mirrorjax.solvers._certificate import Certificate
from mirrorjax.solvers._points import Point, Secant
from mirrorjax.solvers._problem import Problem

_STATIONARY = 4  # A gap of up to this many rounding errors shows no way down.


class Site(enum.Enum):
    CENTRE = enum.auto()  # Its gap is the reference.
    ASIDE = enum.auto()  # In case the centre is the optimum, a maximum, or not finite.
    FACE = enum.auto()  # The centre, with about half of the weights that may be 0 set to that.
    OFF_FACE = enum.auto()  # A hair away. The two show whether the gradient is singular at 0.
    START = enum.auto()
    BEST = enum.auto()  # That of an earlier stage.

    def locate(self, problem: Problem, certificate: Certificate) -> Array:
        if self in (Site.FACE, Site.OFF_FACE):
            face = _face(problem)
            return face if self is Site.FACE else face + problem.eps * (problem.centre - face)
        return certificate.best.w if self is Site.BEST else getattr(problem, self.name.lower())


def _face(problem: Problem) -> Array:
    domain, centre = problem.domain.around(problem.centre), problem.centre
    lots = scattered(centre)
    drawn = lots < ratio(domain.sum(lots), domain.sum(jnp.ones_like(lots)))
    return domain.rebalanced(jnp.where(drawn & (domain.lower == 0), 0, centre))


Survey = tuple[Site, ...]


def surveyed(
    problem: Problem, survey: Survey, visit: Array, c: Certificate, point: Point
) -> Certificate:
    """The certificate with the reference and the scale that this visit shows."""

    def at(site: Site) -> Array:
        return (visit == (survey.index(site) if site in survey else -1)) & ~jnp.isnan(point.gap)

    domain, gap = (
        problem.domain.around(point.w),
        jnp.maximum(point.gap, _STATIONARY * point.rounding),
    )
    reference = jnp.where(at(Site.CENTRE) | jnp.isnan(c.reference), gap, c.reference)
    masses = jnp.asarray(domain.mass, gap.dtype)
    mass = jnp.max(masses if problem.rows is None else problem.rows.weights(masses))
    inner = at(Site.CENTRE) | at(Site.ASIDE)
    scale = jnp.where(inner, jnp.maximum(c.scale, gap / mass), c.scale)
    if Site.ASIDE in survey and not isinstance(domain, Standard):
        # A centre on a bound can have a gap that is as good as infinite.
        held = (problem.domain.margin(problem.centre) == 0) & problem.movable
        lowered = inner & jnp.any(held if problem.rows is None else problem.rows.weights(held))
        reference = jnp.where(lowered, jnp.fmin(c.reference, gap), reference)
        scale = jnp.where(lowered, reference / mass, scale)
    return c._replace(reference=reference, scale=scale)


def is_start(survey: Survey, visit: Array, point: Point, line: Secant) -> Array:
    """The search goes on from the last site even if another is lower, unless it is a maximum."""
    maximum = line.concave & (point.gap <= _STATIONARY * point.rounding)
    return (visit == len(survey) - 1) & ~maximum & (Site.BEST not in survey)
