"""A logarithmic barrier, the potential of q = 2, and one primal–dual Newton step on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, while_loop
from mirrorjax._plumbing.fused import ratio
from mirrorjax.solvers._certificate import Certificate
from mirrorjax.solvers._methods import newton_system
from mirrorjax.solvers._points import Point, Secant, evaluate, secant, tie
from mirrorjax.solvers._problem import Problem

_TO_BOUNDARY = 0.995


class Barrier(NamedTuple):
    """Its arrays have a row for the lower bounds and, if there can be caps, one for the upper."""

    problem: Problem
    certificate: Certificate
    bounds: Array
    signs: Array  # How each row of slacks changes with the weights.
    present: Array  # Marks the bounds that leave room, and that a weight could reach.
    scale: Array  # The unit of gradients and multipliers.

    @classmethod
    def of(cls, problem: Problem, certificate: Certificate) -> "Barrier":
        domain, best = problem.domain, certificate.best
        rows = 2 if jax.tree.leaves(domain) else 1
        lower, upper = (jnp.zeros_like(best.w) + x for x in (domain.lower, domain.upper))
        present = [lower < upper, (lower < upper) & (upper - lower < domain.mass)]
        scale = jnp.minimum(best.gap, jnp.fmax(certificate.reference, best.rounding))
        return cls(
            problem,
            certificate,
            bounds=jnp.stack([lower, upper][:rows]),
            signs=jnp.array([[1], [-1]][:rows], scale.dtype),
            present=jnp.stack(present[:rows]),
            scale=jnp.where(scale > 0, scale, 1),
        )

    def slack(self, w: Array) -> Array:
        return jnp.where(self.present, self.signs * (w[None] - self.bounds), 1)


class Iterate(NamedTuple):
    point: Point
    slack: Array  # Kept apart from the weights, in which it could round to 0 beside a bound.
    dual: Array
    pinned: Array  # Marks weights that are held on a bound, and have no barrier.
    diagonal: Array  # As in `newton_system.Direction`.
    hard: Array  # Likewise.
    length: Array  # Of the last step, as a fraction of Newton's.


def first_iterate(barrier: Barrier, wanted: Array) -> Iterate:
    """The best point, pulled into the interior as far as its gap warrants."""
    problem, best, scale = barrier.problem, barrier.certificate.best, barrier.scale
    inner = problem.domain.interior(best.w)

    def pull(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        share, point, going = carry
        new = evaluate(problem, best.w + share * (inner - best.w))
        # The loss need not be finite, or reasonable, all over the domain.
        wild = ~(new.value - best.value <= 100 * (best.gap + scale)) | jnp.isnan(new.gap)
        again = going & wild & (share > problem.eps**2)
        return jnp.where(again, share / 16, share), select(going, new, point), again

    share = jnp.clip(3 * jnp.sqrt(ratio(best.gap, barrier.certificate.reference, 1)), 1e-3, 0.5)
    share, point, _ = while_loop(lambda carry: carry[2], pull, (share, best, wanted))
    slack = (1 - share) * barrier.slack(best.w) + share * barrier.slack(inner)
    total = jnp.sum(abs(point.gradient) * problem.domain.margin(point.w)) / scale
    total += 0.1 * jnp.minimum(point.gap / scale, 1)
    mu = total / jnp.sum(barrier.present, dtype=total.dtype)
    dual, none = jnp.where(barrier.present, mu / slack, 0), jnp.zeros_like(best.w, bool)
    return Iterate(point, slack, dual, none, 0 * best.w, jnp.array(False), jnp.full_like(mu, 0.7))


def newton_step(barrier: Barrier, old: Iterate, mu: Array, wanted: Array) -> tuple[Iterate, Secant]:
    """One step towards the point at which each slack times its multiplier is `mu`."""
    problem, signs, scale, w = barrier.problem, barrier.signs, barrier.scale, old.point.w
    active, product = barrier.present & ~old.pinned[None], problem.objective.hessian(w)
    system = newton_system.System(
        problem.domain,
        hessian=lambda v: product(v) / scale,
        barrier=jnp.sum(jnp.where(active, old.dual / old.slack, 0), 0),
        free=active[0],
        residual=old.point.gradient / scale - jnp.sum(signs * mu / old.slack, 0),
        accuracy=0.01 * jnp.max(mu),
    )
    d, diagonal, hard = newton_system.solve(system, w, old.hard, wanted)
    relative = jnp.where(active, signs * d[None] / old.slack, 0)
    slope = jnp.sum(jnp.where(system.free, system.residual * d, 0))

    def backtrack(s: _Search) -> _Search:
        point = evaluate(problem, problem.domain.clip(w + s.length * d))
        line, _ = secant(problem, old.point, point, barrier.certificate.reference)
        change = line.rise / scale - jnp.sum(mu * jnp.log1p(s.length * relative))
        enough = 1e-4 * s.length * slope + tie(problem, old.point) / scale
        good = (change <= enough) & jnp.isfinite(point.gap)
        going = s.going & ~good & (s.length > 1e-9)
        length = jnp.where(going, s.length / 3, jnp.where(s.going & ~good, 0, s.length))
        return _Search(length, *select(s.going & good, (point, line), (s.point, s.line)), going)

    unmoved = Secant(*[jnp.zeros_like(scale)] * len(Secant._fields))
    search = _Search(jnp.nan_to_num(_longest(relative)), old.point, unmoved, wanted)
    length, point, line, _ = while_loop(lambda s: s.going, backtrack, search)

    relative, distance = jnp.where(length > 0, relative, 0), barrier.slack(point.w)
    resolved = active & (distance > 1024 * problem.eps * abs(barrier.bounds))
    slack = jnp.where(resolved, distance, old.slack * (1 + length * relative))
    growth = jnp.where(active, ratio(mu, old.slack * old.dual) - 1 - relative, 0)
    dual, length = old.dual * (1 + _longest(growth) * growth), jnp.minimum(length, _longest(growth))
    return Iterate(point, slack, dual, old.pinned, diagonal, hard, length), line


class _Search(NamedTuple):
    length: Array
    point: Point
    line: Secant
    going: Array


def _longest(relative: Array) -> Array:
    """The longest step, up to 1, that keeps positive what changes by these fractions."""
    return _TO_BOUNDARY / jnp.maximum(jnp.max(-relative), _TO_BOUNDARY)
