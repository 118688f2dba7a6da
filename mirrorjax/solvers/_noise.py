"""Measuring the rounding error of the best value, whose terms may have cancelled unseen."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio, scattered
from mirrorjax._plumbing.stepping import program
from mirrorjax.solvers._points import ULPS
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._start import PUSH, scattered_step
from mirrorjax.solvers._verdict import Result

_SAMPLES = 6  # Three all fall short of the error once in a hundred solves.


@program
def with_noise(problem: Problem, result: Result) -> Result:
    return _of_game(problem, result) if problem.is_game else _of_loss(problem, result)


def _of_loss(problem: Problem, result: Result) -> Result:
    """The noise is how much the value changes when the free weights do in their last place."""
    best = result.best
    ulp = problem.eps * jnp.where(problem.domain.margin(best.w) > 0, best.w, 0)

    def sample(noise: Array, seed: Array) -> tuple[Array, None]:
        w = problem.domain.rebalanced(best.w + 2 * ulp * scattered(ulp, seed))
        return jnp.fmax(noise, abs(problem.objective.probe(w).value - best.value)), None

    noise, _ = jax.lax.scan(sample, 0 * best.value, jnp.arange(_SAMPLES))
    return result._replace(noise=noise)


def _of_game(problem: Problem, result: Result) -> Result:
    """Each player moves alone, a short way. The change in the other's gradient shows the terms.

    Its own shows whether its loss is convex. When both move, one's curvature hides the other's.
    """
    eps = problem.eps
    best = result.best
    room = jnp.minimum(problem.domain.margin(best.w), abs(best.w))
    push = scattered_step(problem.domain, room, result.steps)

    def move(player: Array) -> tuple[Array, Array]:
        s = jnp.where(player, push, 0)
        g = problem.objective.probe(best.w + s).gradient
        change = centred(problem, g - best.gradient, best.w)
        doubt = eps**0.5 * dot(abs(s), problem.scale.slope + abs(best.gradient) + abs(change))
        concave = dot(s, change) < -doubt - ULPS * best.rounding
        return dot(jnp.where(player, 0, abs(best.w)), abs(change)) / PUSH, concave

    first = problem.objective.minimizing
    terms, concave = jax.lax.map(move, jnp.stack([first, ~first]))
    # Free parameters can approach 0 for ever, and all terms with them.
    noise = eps * (jnp.nansum(terms) + eps * problem.scale.reference)
    return result._replace(noise=noise, nonconvex=result.nonconvex | jnp.any(concave))


def centred(problem: Problem, g: Array, w: Array) -> Array:
    """`g` less its mean in each simplex, by the size of these weights."""
    return g - ratio(problem.domain.sum(abs(w) * g), problem.domain.sum(abs(w)))
