"""The methods, one to a file with their helpers beside them.

None of them evaluates the objective. Each proposes a point, and is told what was found there.
It promises nothing: the certificate judges its points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax.solvers._certificate import RUNNING, Certificate, Outcome
from mirrorjax.solvers._problem import Problem


class Proposal(NamedTuple):
    w: Array
    allowance: Array  # It becomes the iterate if it is at most this much higher, by Armijo's rule.
    last: Array  # Whether it ends the method's turn.
    y: Any = None  # The multipliers of the problem's rows.

    @classmethod
    def of(cls, w: Array, allowance: Any = jnp.inf, last: Any = False, y: Any = None) -> "Proposal":
        return cls(w, jnp.asarray(allowance, w.dtype), jnp.asarray(last), y)


class Trial(NamedTuple):
    """What became of a proposal."""

    value: Array
    rise: Array  # From the iterate before it.
    accepted: Array


class Findings(NamedTuple):
    """What a method is told."""

    certificate: Certificate
    iterate: Any  # The last `Point` that was accepted, in a stage that searches along lines.
    trial: Trial

    def steps_left(self, problem: Problem) -> Array:
        running = self.certificate.status == RUNNING
        return jnp.where(running, problem.max_steps - self.certificate.steps, 0)


class Proposed(NamedTuple):
    proposal: Proposal
    outcome: Outcome
    memory: Any

    @classmethod
    def final(cls, w: Array, memory: Any, steps: Array, **outcome: Any) -> "Proposed":
        """The whole turn of a method that needs no evaluations on its way."""
        typed = (
            jnp.asarray(x, w.dtype) if type(x) is float else x for x in Outcome(steps, **outcome)
        )
        return cls(Proposal.of(w, last=True), Outcome(*map(jnp.asarray, typed)), memory)

    @classmethod
    def idle(cls, found: Findings, memory: Any) -> "Proposed":
        return cls.final(found.certificate.best.w, memory, jnp.int32(0))


class Method(NamedTuple):
    propose: Callable[[Problem, Findings, Any], Proposed]
    memory: Callable[[Problem], Any] = lambda _: ()
    needs_bounds: bool = True  # If so, it gets stand-ins near the best point for missing ones.
    searches: bool = False  # Whether it searches along lines.
