"""Between two turns of a game's steps: moves each player alone, a short way from the best point.

When both move, the curvature of one hides the other's. Alone, a player shows whether its own loss
is convex. The change in the other's gradient shows how large the terms are that make up the value,
and so its rounding error, even where they cancel, as in a fair game.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import dot
from mirrorjax.solvers._certificate import Certificate, Outcome, allowed_error, rounding_of
from mirrorjax.solvers._methods import Findings, Method, Proposal, Proposed
from mirrorjax.solvers._points import SMALL_RESIDUAL
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._request import PUSH, pushed

_GAIN = 0.9  # Progress is to cut the residual to this share.
# Far from rounding error, the gap of a game can stand still for long while the players drift. The
# steps have come to rest there once they have grown by this factor, and this number, for nothing.
_PLATEAU = 8, 20_000


class _Memory(NamedTuple):
    jolts: Array  # In this turn so far.
    push: Array
    gradient: Array  # Before the last jolt.
    terms: Array  # Their size, as the jolts so far have shown it.
    milestone: tuple[Array, Array]  # The residual and the steps at the last progress.


def _blank(problem: Problem) -> _Memory:
    zero = 0 * problem.centre
    return _Memory(jnp.int32(0), zero, zero, zero[0], (zero[0] + jnp.inf, jnp.int32(0)))


def _propose(problem: Problem, found: Findings, old: _Memory) -> Proposed:
    """The first player's jolt, then the second's on top of it, then the best point again."""
    c, at, minimizing = found.certificate, found.iterate, problem.objective.minimizing
    first, last = old.jolts == 0, old.jolts == 2
    size = jnp.minimum(problem.domain.margin(at.w), abs(at.w))
    push = jnp.where(first, pushed(problem.domain, size, c.steps), old.push)
    w = jnp.where(last, c.best.w, at.w + jnp.where(minimizing == first, push, 0))

    stood_still = minimizing == last
    answer = dot(jnp.where(stood_still, abs(at.w), 0), abs(at.gradient - old.gradient))
    terms = jnp.where(first, 0, old.terms + answer / PUSH)
    # Free parameters can approach 0 for ever, and all terms with them.
    noise = jnp.where(last, problem.eps * (terms + problem.eps * c.reference), 0)

    residual, since = old.milestone
    gained = c.best.residual < _GAIN * residual
    milestone = select(last & gained, (c.best.residual, c.steps), old.milestone)
    resting = last & ~gained & _is_hopeless(problem, c, since)
    memory = _Memory((old.jolts + 1) % 3, push, at.gradient, terms, milestone)
    outcome = Outcome(jnp.int32(0), noise=noise, resting=resting)
    return Proposed(Proposal.of(w, last=last), outcome, memory)


def _is_hopeless(problem: Problem, c: Certificate, since: Array) -> Array:
    """Whether to give up after a turn without progress, if there was none `since` that step."""
    blur = SMALL_RESIDUAL * (rounding_of(problem, c) + problem.eps * c.reference)
    blurred = (c.best.residual <= blur) & (c.steps // 2 >= since)
    factor, number = _PLATEAU
    endless = (c.steps - number) // factor >= since
    return (c.best.gap <= allowed_error(problem, c)) | c.nonconvex | blurred | endless


jolts = Method(_propose, _blank, needs_bounds=False)
