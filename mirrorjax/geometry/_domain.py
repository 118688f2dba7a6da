"""Where the weights of one array live: all that optimizers and solvers know of bounds."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing import fused
from mirrorjax._plumbing.checks import is_traced, nan_unless
from mirrorjax._plumbing.fused import reduce_together
from mirrorjax.geometry._bounded import Bounded
from mirrorjax.geometry._euclidean import euclidean_projection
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
    width: ClassVar[float] = 1.0
    origin: ClassVar[float] = 0.0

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
