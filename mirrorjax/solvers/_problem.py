"""The one value that every method gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry.internal import Feasible, Open, Rectangle, Standard, parts_of
from mirrorjax.links.internal import MirrorMap
from mirrorjax.solvers._objectives import Saddle
from mirrorjax.solvers._rows import Rows


class Problem(NamedTuple):
    """Minimize `objective` over `domain`. All weights are one vector, in one dtype.

    With `rows`, that vector ends in a slack s for each, and r(w) = s must hold.
    """

    objective: Any  # The plan gives each method the kind of `Objective` that it can read.
    domain: Feasible
    centre: Array  # The point of the domain nearest to the uniform one. NaN for bad input.
    aside: Array | None  # A point near it, strictly inside the domain and in no special place.
    start: Array | None
    link: MirrorMap | None  # None is the Euclidean link.
    tol: Array | None
    max_steps: Array
    rows: Rows | None = None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.centre.dtype).eps)

    @property
    def movable(self) -> Array:
        """Marks the weights that are neither fixed by their bounds nor padding."""
        if isinstance(self.domain, Standard):
            return self.centre != 0
        return jnp.broadcast_to(self.domain.lower < self.domain.upper, self.centre.shape)

    @property
    def is_game(self) -> bool:
        return isinstance(self.objective, Saddle)

    @property
    def has_box(self) -> bool:
        """Whether there are parameters that no sum ties to the scale of the others."""
        return self._has(Rectangle)

    @property
    def is_open(self) -> bool:
        """Whether the weights may lack a bound."""
        return self._has(Rectangle | Open)

    def _has(self, kind: Any) -> bool:
        own = parts_of(self.domain)[: None if self.rows is None else -1]
        return any(isinstance(part, kind) for part in own)
