"""The one value that every method gets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import reduce_together
from mirrorjax._plumbing.stepping import program
from mirrorjax._sets import Feasible, Open, Rectangle, parts_of
from mirrorjax.links.internal import MirrorMap
from mirrorjax.solvers._objectives import Quadratic, Saddle
from mirrorjax.solvers._rows import Rows

F = TypeVar("F", bound=Callable[..., Any])

_TRUST = 8  # Radii from the centre at which a bound stands in for one that is missing.


class Scale(NamedTuple):
    """How much the objective varies, as its first evaluations show."""

    reference: Array  # The gap at the centre, to which `tol` is relative.
    spread: Array  # That, or the gap at a point beside the centre if it is larger.
    slope: Array  # The size of gradients that this implies.


class Problem(NamedTuple):
    """Minimize `objective` over `domain`, within the bounds of `rows`. The weights are a vector."""

    objective: Any  # The plan gives each method the kind of `Objective` that it can read.
    domain: Feasible
    rows: Rows
    centre: Array  # The point of the domain nearest to the uniform one. NaN for bad input.
    beside: Array  # A point near it, strictly inside the domain and in no special place.
    start: Array | None
    link: MirrorMap | None  # None is the Euclidean link.
    tol: Array | None
    max_steps: Array
    scale: Any = None  # A `Scale`, once the plan's opening has found it.

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.centre.dtype).eps)

    @property
    def movable(self) -> Array:
        """Marks the weights that their bounds do not fix."""
        return jnp.broadcast_to(self.domain.lower < self.domain.upper, self.centre.shape)

    @property
    def closed_domain(self) -> Feasible:
        """For the methods that start from a vertex, and so need every bound."""
        return self.domain.around(self.centre, _TRUST)

    def mass(self, w: Array) -> Array:
        """The most that one simplex or box has to share out, near these weights."""
        return jnp.max(jnp.asarray(self.domain.around(w).mass, w.dtype))

    def size(self, w: Array) -> Array:
        """A natural size for each weight near these, which is not 0 even where the weight is."""
        typical = reduce_together([abs(w)])[0] / len(w)
        radius = self.domain.radius(w)
        return jnp.where(radius < jnp.inf, radius, abs(w) + jnp.where(typical > 0, typical, 1))

    @property
    def is_game(self) -> bool:
        return isinstance(self.objective, Saddle)

    @property
    def is_qp(self) -> bool:
        """Whether Newton's model is exact: the objective is quadratic, and the rows are linear."""
        return isinstance(self.objective, Quadratic) and not self.rows.functions

    @property
    def has_box(self) -> bool:
        """Whether there are parameters that no sum ties to the scale of the others."""
        return any(isinstance(part, Rectangle) for part in parts_of(self.domain))

    @property
    def is_open(self) -> bool:
        """Whether the weights may lack a bound."""
        return any(isinstance(part, Rectangle | Open) for part in parts_of(self.domain))


def for_any_loss(function: F) -> F:
    """A `program` that takes a problem and never evaluates its loss, and so serves all losses."""
    compiled = program(function, brief=True)

    @functools.wraps(function)
    def call(problem: Problem, *args: Any) -> Any:
        return compiled(problem._replace(objective=problem.objective.without_loss()), *args)

    return cast(F, call)
