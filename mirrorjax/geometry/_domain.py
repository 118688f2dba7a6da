"""Where the weights of one array live: all that optimizers and solvers know of bounds."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.control import while_loop
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry._euclidean import euclidean_projection
from mirrorjax.geometry._level import shift_into_bounds
from mirrorjax.geometry._simplex import Simplex, fields, resolution
from mirrorjax.geometry._slices import Axes, on_simplex


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Standard:
    """The standard simplex in every slice along `axes`. It costs nothing for having no caps."""

    axes: Axes = dataclasses.field(metadata={"static": True})

    lower: ClassVar[float] = 0.0
    upper: ClassVar[float] = math.inf
    total: ClassVar[float] = 1.0
    mass: ClassVar[float] = 1.0
    origin: ClassVar[float] = 0.0

    def sum(self, x: Array) -> Array:
        return jnp.sum(x, self.axes, keepdims=True)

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

    def multiplier(self, g: Array) -> Array:
        """The price of the sum constraint in min g·v over the domain."""
        return jnp.expand_dims(reduce_together(minima=[g], axes=self.axes)[0], self.axes)

    def complementarity(self, w: Array, reduced: Array) -> Array:
        """Each weight's share of the Frank–Wolfe gap, given the reduced costs g − multiplier(g)."""
        return w * reduced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounded:
    """lower ≤ w ≤ upper with a given sum in every slice. It has the methods of `Standard`.

    The bounds have the weights' shape. `total` keeps the axes, and is NaN for an empty domain.
    """

    lower: Array
    upper: Array
    total: Array
    axes: Axes = dataclasses.field(metadata={"static": True})

    @property
    def mass(self) -> Array:
        """What is left to share out once every weight has its lower bound."""
        return jnp.maximum(self.total - self.sum(self.lower), 0)

    @property
    def width(self) -> Array:
        """How far each weight can rise from its lower bound. It is finite."""
        return jnp.minimum(self.upper - self.lower, self.mass)

    @property
    def origin(self) -> Array:
        """The weight that a link takes for 0."""
        return jnp.where(self.lower < 0, self.lower, 0)

    def sum(self, x: Array) -> Array:
        return jnp.sum(x, self.axes, keepdims=True)

    def clip(self, w: Array) -> Array:
        # Not `jnp.clip`, whose derivative at a bound is an average.
        return jnp.where(w <= self.lower, self.lower, jnp.where(w >= self.upper, self.upper, w))

    def margin(self, w: Array) -> Array:
        return jnp.minimum(w - self.lower, self.upper - w)

    def interior(self, like: Array) -> Array:
        return self.lower + self.width * ratio(self.mass, self.sum(self.width))

    def project(self, y: Array) -> Array:
        guess = (self.sum(y) - self.total) / math.prod(y.shape[a] for a in self.axes)
        x = shift_into_bounds(self, lambda u: u, jnp.ones_like, lambda x: x, y, guess)
        # At a vertex the search ends on a kink, a rounding error away from some bound.
        vertex = self.sum(self.margin(x)) <= 8 * float(jnp.finfo(x.dtype).eps) * self.sum(abs(x))
        nearer = jnp.where(x - self.lower <= self.upper - x, self.lower, self.upper)
        return jnp.where(vertex, nearer, x)

    def multiplier(self, g: Array) -> Array:
        """The cheapest weights are filled to their caps. This is the price of the last one.

        It is a weighted quantile, found by bisection. Each pass moves an end of the bracket onto
        an entry of g, so a cluster of close prices costs no more passes than a spread of them.
        """
        g, width, mass = jax.lax.stop_gradient((g, self.width, self.mass))
        priced = (width > 0) | (self.sum(width) == 0)

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low / 2 + high / 2
            cheap = g <= jnp.where(middle < high, jnp.maximum(middle, low), low)
            sides = [jnp.where(priced & x, y, jnp.inf) for x, y in ((cheap, -g), (~cheap, g))]
            filled, below, above = (
                jnp.expand_dims(x, self.axes)
                for x in reduce_together([jnp.where(cheap, width, 0)], sides, self.axes)
            )
            enough, going = filled >= mass, low < high
            return jnp.where(going & ~enough, above, low), jnp.where(going & enough, -below, high)

        ends = [jnp.where(priced, x, jnp.inf) for x in (g, -g)]
        low, high = (jnp.expand_dims(x, self.axes) for x in reduce_together((), ends, self.axes))
        return while_loop(lambda bracket: bracket[0] < bracket[1], narrow, (low, -high))[1]

    def complementarity(self, w: Array, reduced: Array) -> Array:
        below = w - self.lower
        above = jnp.maximum(jnp.minimum(self.upper - w, self.mass - below), 0)
        return jnp.where(reduced < 0, -above, below) * reduced

    def vertex(self, g: Array) -> tuple[Array, Array]:
        """For a vector g, the vertex that minimizes g·v, and the last weight filled."""
        price, width = self.multiplier(g), self.width
        tied = jnp.where(g == price, width, 0)
        left = self.mass - self.sum(jnp.where(g < price, width, 0)) - (jnp.cumsum(tied) - tied)
        filling = (tied > 0) & (left > 0)
        last = jnp.max(jnp.where(filling, jnp.arange(len(g), dtype=jnp.int32), 0))
        v = jnp.where(g < price, jnp.inf, jnp.where(filling, left, 0))
        return jnp.where(v >= self.upper - self.lower, self.upper, self.lower + v), last


Domain = Standard | Bounded


def resolve_domain(
    simplex: Simplex | None, shape: tuple[int, ...], axes: Axes, dtype: Any
) -> Domain:
    """The domain of an array of this shape and dtype."""
    if simplex is None:
        return Standard(axes)
    lower, upper, total = fields(simplex, shape, axes, jnp, dtype)
    slack, total_of = resolution(simplex, dtype), Standard(axes).sum
    spare_below, spare_above = total - total_of(lower), total_of(upper) - total
    slack_below = slack * total_of(abs(lower))
    slack_above = slack * total_of(jnp.where(upper < jnp.inf, abs(upper), 0))
    feasible = (spare_below >= -slack_below) & (spare_above >= -slack_above)
    feasible &= jnp.all(lower <= upper, axes, keepdims=True) & jnp.isfinite(spare_below)
    # A domain that is one point up to rounding becomes exactly that point.
    upper = jnp.where(spare_below <= slack_below, lower, upper)
    lower = jnp.where(spare_above <= slack_above, upper, lower)
    total = jnp.where(
        (spare_below <= slack_below) | (spare_above <= slack_above), total_of(lower), total
    )
    return Bounded(lower, upper, nan_unless(feasible, total), axes)


def contains(simplex: Simplex | None, w: Any, axes: Axes) -> Any:
    """For each slice, whether it lies in the domain up to rounding.

    Concrete values are judged in NumPy, so the verdict can be read even inside a trace.
    """
    if simplex is None:
        return on_simplex(w, axes)
    xp: Any = jnp if is_traced((simplex, w)) else np
    eps = max(float(jnp.finfo(w.dtype).eps), resolution(simplex, np.float32))
    w = xp.asarray(w).astype(np.float32 if xp is jnp and w.dtype.itemsize < 8 else np.float64)
    lower, upper, total = fields(simplex, w.shape, axes, xp, w.dtype)
    inside = (w >= lower - eps * abs(lower)) & (w <= upper + eps * abs(upper)) & xp.isfinite(w)
    size = xp.maximum(abs(w).sum(axes, keepdims=True), abs(lower).max(axes, keepdims=True))
    summed = abs(w.sum(axes, keepdims=True) - total) <= (1e-4 + 2 * eps) * size
    return inside.all(axes, keepdims=True) & summed
