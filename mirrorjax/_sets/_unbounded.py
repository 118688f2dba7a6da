"""Domains in which weights may go on without end.

A gap needs a bounded domain. So each of these gives one `around` any point, in which the missing
bounds stand about as far from the point as that is large.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import any_instance, cond
from mirrorjax._plumbing.fused import ratio
from mirrorjax._sets._bounded import Bounded


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Open(Bounded):
    """A simplex whose lower bounds may be −∞."""

    @property
    def capped(self) -> Array:
        return super().capped | ((self.upper < jnp.inf) & (self.mass == jnp.inf))

    def radius(self, w: Array) -> Array:
        typical = (self.sum(abs(w)) + abs(self.total)) / (2 * self.sum(jnp.ones_like(w)))
        return abs(w) + jnp.where(typical == 0, 1, typical)

    def around(self, w: Array, reach: float = 1.0) -> Bounded:
        return self._closed(w - reach * self.radius(w))

    def endless(self, reduced: Array) -> Array:
        return (reduced > 0) & (self.lower == -jnp.inf) & ~self._others_capped

    @property
    def _others_capped(self) -> Array:
        uncapped = (self.upper == jnp.inf).astype(self.upper.dtype)
        return self.sum(uncapped) == uncapped

    def _closed(self, floor: Array) -> Bounded:
        # Caps on all other weights bound this one too. A stand-in must not cut into that range.
        caps = jnp.where(self.upper < jnp.inf, self.upper, 0)
        implied = self.total - (self.sum(caps) - caps)
        floor = jnp.where(self._others_capped, jnp.minimum(floor, implied), floor)
        lower = jnp.where(self.lower == -jnp.inf, jax.lax.stop_gradient(floor), self.lower)
        return Bounded(lower, self.upper, self.total, self.axes)

    def holding(self, y: Array) -> Bounded:
        """A part of the domain that holds the projection of y."""
        # All weights move the same way from here, and together by the error in the sum.
        x = self.clip(y)
        return self._closed(x - 2 * abs(self.sum(x) - self.total) - self.radius(x))

    def interior(self, like: Array) -> Array:
        return self.holding(like).interior(like)

    def project(self, y: Array) -> Array:
        # A traced bound gets this type even if it is finite. Then there is nothing to stand in for.
        endless = any_instance(self.lower == -jnp.inf)
        lower = cond(endless, lambda: self.holding(y).lower, self.lower)
        return Bounded(lower, self.upper, self.total, self.axes).project(y)

    def rebalanced(self, w: Array) -> Array:
        return self.holding(w).rebalanced(w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rectangle(Bounded):
    """Bounds and no sum. Every sum counts as 0, so nothing is ever centred or shared out.

    `total` is 0, or NaN for an empty domain.
    """

    @property
    def mass(self) -> Array:
        return jnp.sum(self.width, self.axes, keepdims=True)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def capped(self) -> Array:
        return self.upper < jnp.inf

    def sum(self, x: Array) -> Array:
        return jnp.zeros_like(self.total)

    def radius(self, w: Array) -> Array:
        return abs(w) + 1

    def around(self, w: Array, reach: float = 1.0) -> "Rectangle":
        w, radius = jax.lax.stop_gradient((w, reach * self.radius(w)))
        lower = jnp.where(self.lower == -jnp.inf, w - radius, self.lower)
        upper = jnp.where(self.upper == jnp.inf, w + radius, self.upper)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def endless(self, reduced: Array) -> Array:
        return ((reduced > 0) & (self.lower == -jnp.inf)) | (
            (reduced < 0) & (self.upper == jnp.inf)
        )

    def interior(self, like: Array) -> Array:
        near = self.around(self.clip(like))
        return near.lower / 2 + near.upper / 2

    def project(self, y: Array) -> Array:
        return self.clip(y) + self.total

    def rebalanced(self, w: Array) -> Array:
        return self.clip(w)

    def local(self, d: Array, w: Array) -> Array:
        return d * jnp.minimum(ratio(self.radius(w), abs(d)), 1)

    def multiplier(self, g: Array) -> Array:
        return jnp.zeros_like(self.total)

    def complementarity(self, w: Array, reduced: Array) -> Array:
        return (w - jnp.where(reduced < 0, self.upper, self.lower)) * reduced
