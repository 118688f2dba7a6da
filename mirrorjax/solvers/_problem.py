"""The one value that every method gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry.internal import Feasible, Standard
from mirrorjax.links.internal import MirrorMap


class Problem(NamedTuple):
    """Minimize `objective` over `domain`. All weights are one vector, in one dtype."""

    objective: Any  # The plan gives each method the kind of `Objective` that it can read.
    domain: Feasible
    centre: Array  # The point of the domain nearest to the uniform one. NaN for bad input.
    aside: Array | None  # A point near it, strictly inside the domain and in no special place.
    start: Array | None
    link: MirrorMap | None  # None is the Euclidean link.
    tol: Array | None
    max_steps: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.centre.dtype).eps)

    @property
    def movable(self) -> Array:
        """Marks the weights that are neither fixed by their bounds nor padding."""
        if isinstance(self.domain, Standard):
            return self.centre != 0
        return self.domain.lower < self.domain.upper
