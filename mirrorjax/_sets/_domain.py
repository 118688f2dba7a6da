"""Where the weights of one array live: all that optimizers and solvers know of bounds."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing import fused
from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.fused import reduce_together
from mirrorjax._sets._bounded import Bounded
from mirrorjax._sets._checks import resolution
from mirrorjax._sets._region import Box, OpenSimplex, Region, fields
from mirrorjax._sets._slices import Axes
from mirrorjax._sets._threshold import euclidean_projection
from mirrorjax._sets._unbounded import Open, Rectangle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Standard:
    """The standard simplex in every slice along `axes`. It costs nothing for having no caps."""

    axes: Axes = dataclasses.field(metadata={"static": True})

    lower: ClassVar[float] = 0.0
    upper: ClassVar[float] = math.inf
    total: ClassVar[float] = 1.0
    mass: ClassVar[float] = 1.0
    width: ClassVar[float] = 1.0
    origin: ClassVar[float] = 0.0
    capped: ClassVar[bool] = False

    def around(self, w: Array, reach: float = 1.0) -> "Standard":
        """The domain, with a stand-in `reach` radii from `w` for each bound that it lacks."""
        return self

    def radius(self, w: Array) -> Array:
        """The scale of each weight in a domain that may lack bounds, and else infinity."""
        return jnp.full_like(w, jnp.inf)

    def endless(self, reduced: Array) -> Array:
        """Marks the weights that may go on without end against these reduced costs."""
        return jnp.zeros_like(reduced, bool)

    def sum(self, x: Array) -> Array:
        return fused.total(x, self.axes)

    def clip(self, w: Array) -> Array:
        return jnp.where(w < 0, 0, w)

    def margin(self, w: Array) -> Array:
        """The distance of each weight from its nearer bound."""
        return w

    def interior(self, like: Array) -> Array:
        """A point that is strictly inside every bound that leaves any room."""
        return jnp.full_like(like, 1 / math.prod(like.shape[a] for a in self.axes))

    def project(self, y: Array) -> Array:
        """The Euclidean projection."""
        return euclidean_projection(y, self.axes)

    def local(self, d: Array, w: Array) -> Array:
        """A step from `w` to a point of the domain, cut to at most twice the size of `w`."""
        return d

    def rebalanced(self, w: Array) -> Array:
        """`w` within its bounds, with the error in its sum shared out among the free weights."""
        w = self.clip(w)
        return w / self.sum(w)

    def multiplier(self, g: Array) -> Array:
        """The price of the sum constraint in min g·v over the domain."""
        return jnp.expand_dims(reduce_together(minima=[g], axes=self.axes)[0], self.axes)

    def complementarity(self, w: Array, reduced: Array) -> Array:
        """Each weight's share of the Frank–Wolfe gap, given the reduced costs g − multiplier(g)."""
        return w * reduced


Domain = Standard | Bounded


def resolve_domain(region: Region | None, shape: tuple[int, ...], axes: Axes, dtype: Any) -> Domain:
    """The domain of an array of this shape and dtype."""
    if region is None:
        return Standard(axes)
    lower, upper, *totals = fields(region, shape, axes, jnp, dtype)
    ordered = jnp.all(lower <= upper, axes, keepdims=True)
    if isinstance(region, Box):
        ordered &= jnp.all((lower < jnp.inf) & (upper > -jnp.inf), axes, keepdims=True)
        return Rectangle(lower, upper, nan_unless(ordered, jnp.zeros(ordered.shape, dtype)), axes)
    (total,), slack, total_of = totals, resolution(region, dtype), Standard(axes).sum
    kind = Open if isinstance(region, OpenSimplex) else Bounded
    spare_below, spare_above = total - total_of(lower), total_of(upper) - total
    slack_below = slack * total_of(jnp.where(lower > -jnp.inf, abs(lower), 0))
    slack_above = slack * total_of(jnp.where(upper < jnp.inf, abs(upper), 0))
    feasible = (spare_below >= -slack_below) & (spare_above >= -slack_above)
    feasible &= ordered & jnp.isfinite(total if kind is Open else spare_below)
    # A domain that is one point up to rounding becomes exactly that point.
    upper = jnp.where(spare_below <= slack_below, lower, upper)
    lower = jnp.where(spare_above <= slack_above, upper, lower)
    total = jnp.where(
        (spare_below <= slack_below) | (spare_above <= slack_above), total_of(lower), total
    )
    return kind(lower, upper, nan_unless(feasible, total), axes)
