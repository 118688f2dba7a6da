"""The points x(u) that are nearest to a prior for some bounds on the rows, where u = −Aᵀy.

For `project` a point is the weights, and for `calibrate` their ratios to the design weights.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.fused import ratio
from mirrorjax._sets import Domain, Rectangle
from mirrorjax.geometry._step import Setup, translate
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import MirrorMap

_PROJECTION_ULPS = 8  # How far rounding can take a sum of weights from its total.


class Anchor(NamedTuple):
    """The point f⁻¹(f(base) + shift), which may be outside the bounds or the range of the dtype.

    After each step the free weights become their own base. So a small step keeps its digits
    however large the multipliers have grown.
    """

    base: Array
    shift: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Projections:
    """x = Π f⁻¹(f(prior) + u), where Π is the Bregman projection onto the domain."""

    setup: Setup
    prior: Array

    # What errors call the weights and their bounds.
    argument: ClassVar[str] = "w"
    bounds: ClassVar[str] = "the domain"

    @classmethod
    def of(cls, link: Link | None, prior: Array, domain: Domain) -> "Projections":
        f = MirrorMap.of(link or Tsallis(0.0), prior.dtype)
        setup = Setup(f, domain, euclidean=link is None, entmax=isinstance(link, Natural))
        return cls(setup, prior)

    @property
    def f(self) -> MirrorMap:
        return self.setup.f

    @property
    def domain(self) -> Domain:
        return self.setup.domain

    def start(self) -> Anchor:
        return Anchor(*self.setup.anchored(self.prior))

    def point(self, anchor: Anchor, u: Array, near: Array) -> Array:
        return self.setup.exact_step(anchor.base, anchor.shift + u, near)

    def differentiable(self, u: Array, x: Array) -> Array:
        """The point x, as a function of u and of the family."""
        return self.point(self.start(), u, x)

    def anchored_at(self, x: Array, anchor: Anchor, u: Array) -> Anchor:
        """A new anchor for the point x, which the step u led to."""
        mobility = self.mobility(x)
        free = mobility > 0
        shift = anchor.shift + u
        # On the free weights, what is left of the shift is the level that the projection took off.
        left = jnp.where(free, shift - self._reach(anchor.base, x), 0)
        level = ratio(self.domain.sum(mobility * left), self.domain.sum(mobility))
        return Anchor(jnp.where(free, x, anchor.base), jnp.where(free, 0, shift - level))

    def _reach(self, start: Array, end: Array) -> Array:
        if self.setup.euclidean:
            return end - start
        change = self.f.forward(self.height(end)) - self.f.forward(self.height(start))
        return jnp.where(self.setup.linked, change, end - start)

    def weighted(self, x: Array) -> Array:
        return x

    def height(self, x: Array) -> Array:
        return self.setup.height(x)

    def mobility(self, x: Array) -> Array:
        """dx / du before the projection, and 0 at a bound."""
        return jnp.where(self.domain.margin(x) > 0, self.setup.mobility(x), 0)

    def typical(self) -> tuple[Array, Array]:
        """The size and the mobility of weights that are well inside the domain."""
        x = self.domain.interior(self.prior)
        return abs(x - self.domain.origin), self.setup.mobility(x)

    def frozen(self) -> Array:
        """Marks the weights that the link holds at 0."""
        at_zero = (self.height(self.prior) == 0) & self.setup.linked
        return at_zero & jnp.logical_not(self.f.finite_at_zero(self.prior.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ratios:
    """x = f⁻¹(f(1) + u), clipped to the domain. The weights are x times the design weights."""

    f: MirrorMap
    domain: Rectangle
    design: Array
    start_ratio: Array  # It stands for the 1 in f(1) where that makes no difference.
    euclidean: bool = dataclasses.field(metadata={"static": True})  # If it is known to be.

    argument: ClassVar[str] = "weights"
    bounds: ClassVar[str] = "the range of ratio"

    @classmethod
    def of(cls, link: Link | None, design: Array, domain: Domain) -> "Ratios":
        assert isinstance(domain, Rectangle)
        f = MirrorMap.of(link or Tsallis(0.0), design.dtype)
        # Only the Euclidean link goes on below 0.
        lower = jnp.where((domain.lower < 0) & jnp.logical_not(f.is_euclidean()), 0, domain.lower)
        valid = (design >= 0) & (design < jnp.inf) & (lower <= domain.upper)
        domain = dataclasses.replace(domain, lower=lower)
        design = nan_unless(jnp.all(valid), design)
        return cls(f, domain, design, jnp.ones((), design.dtype), euclidean=link is None)

    def start(self) -> Anchor:
        return Anchor(jnp.full_like(self.design, self.start_ratio), jnp.zeros_like(self.design))

    def point(self, anchor: Anchor, u: Array, near: Array) -> Array:
        u = anchor.shift + u
        linear = anchor.base + u
        if self.euclidean:
            return self.domain.clip(linear)
        negative = self.f.is_euclidean() & (jnp.minimum(anchor.base, linear) <= 0)
        x = jnp.where(negative, linear, translate(self.f, anchor.base, u))
        # No row holds back a unit without weight, so it may pass the link's pole. 0·∞ is NaN.
        return self.domain.clip(jnp.where((self.design == 0) & ~(x < jnp.inf), 1, x))

    def differentiable(self, u: Array, x: Array) -> Array:
        # A ratio at a bound may be past the link's pole, whose derivative would be NaN.
        free = self.domain.margin(x) > 0
        finite = free & ((self.design > 0) | (x != 1))
        moved = self.point(self.start(), jnp.where(finite, u, 0), x)
        bound = jnp.where(x <= self.domain.lower, self.domain.lower, self.domain.upper)
        return jnp.where(free, moved, bound)

    def anchored_at(self, x: Array, anchor: Anchor, u: Array) -> Anchor:
        free = (self.domain.margin(x) > 0) & (self.design > 0)
        return Anchor(jnp.where(free, x, anchor.base), jnp.where(free, 0, anchor.shift + u))

    def weighted(self, x: Array) -> Array:
        return self.design * x

    def height(self, x: Array) -> Array:
        return x

    def mobility(self, x: Array) -> Array:
        free = (self.domain.margin(x) > 0) & (self.design > 0)
        if self.euclidean:
            return free.astype(x.dtype)
        return jnp.where(free, jnp.where(x > 0, self.f.mobility(x), 1), 0)

    def typical(self) -> tuple[Array, Array]:
        return self.design * self.start_ratio, self.design * self.f.mobility(self.start_ratio)

    def frozen(self) -> Array:
        return self.design == 0


Family = Projections | Ratios


def centred(domain: Domain, u: Array, mobility: Array) -> Array:
    """`u` less its weighted mean in each simplex: to first order, what the projection leaves."""
    return u - ratio(domain.sum(mobility * u), domain.sum(mobility))


def to_first_order(family: Family, start: Array, u: Array, end: Array) -> Array:
    """The `end` of the step u, but by a linear step for each weight on which the two agree.

    A projection can add more rounding error to a small weight than its rows allow. This adds none.
    """
    domain, mobility = family.domain, family.mobility(start)
    linear = start + mobility * u
    height = abs(family.height(start))
    # The error in a simplex's sum is shared out by mobility.
    size = height + mobility * ratio(domain.sum(height), domain.sum(mobility))
    agree = abs(end - linear) <= _PROJECTION_ULPS * float(jnp.finfo(u.dtype).eps) * size
    return domain.rebalanced(jnp.where(agree & (mobility > 0), linear, end))
