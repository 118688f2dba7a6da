"""The one value that every method gets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry.internal import Standard
from mirrorjax.links.internal import MirrorMap
from mirrorjax.solvers._callback import Callback
from mirrorjax.solvers._objectives import (
    Objective,
)
from mirrorjax.solvers._product import Feasible

LARGE = 1024  # From this n on, a dense Q is not symmetrized unless that proves necessary.


class Problem(NamedTuple):
    """Minimize `objective` over `domain`. All weights are one vector, in one dtype."""

    objective: Objective
    domain: Feasible
    centre: Array  # The point of the domain nearest to the uniform one.
    start: Array | None  # NaN if it is outside the domain, or the link is out of range.
    link: MirrorMap | None  # None is the Euclidean link.
    tol: Array | None  # NaN if it is out of range.
    max_steps: Array
    callback: Callback | None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.centre.dtype).eps)

    @property
    def movable(self) -> Array:
        """Marks the weights that are neither fixed by their bounds nor padding."""
        if isinstance(self.domain, Standard):
            return self.centre > 0
        return self.domain.lower < self.domain.upper
