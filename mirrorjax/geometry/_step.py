"""What a step does with a link: the mirror step, its projection, and the care of zeros."""

import dataclasses
import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import any_instance, skipped_on_cpu, where_needed
from mirrorjax._plumbing.fused import ratio
from mirrorjax._sets import (
    Domain,
    Open,
    Path,
    Rectangle,
    Standard,
    shift_into_bounds,
    shift_onto_simplex,
)
from mirrorjax.geometry._entmax import entmax_step
from mirrorjax.links import Dual, Tsallis
from mirrorjax.links.internal import MirrorMap

Projection = Literal["rescale", "bregman"] | None

_REMOTE = 4  # A sum that is off by up to this factor costs a projection two bits at most.
_POLE_ULPS = 4  # A link's logarithm of infinity can differ from its pole by this much.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """Where and how a step is taken: Nemirovski's proximal setup.

    Attributes:
        f: The link.
        domain: The domain of the weights, which knows their axes.
        projection: How a step returns to the domain.
        euclidean: Whether the link is known to be the Euclidean one, which has a faster step.
        entmax: Whether it is known to be Tsallis's with q = 0, ½ or 1, or the natural one, which
            have one too.
        scale: Multiplies each weight's mobility: a diagonal preconditioner.
    """

    f: MirrorMap
    domain: Domain
    projection: Projection = dataclasses.field(default="bregman", metadata={"static": True})
    euclidean: bool = dataclasses.field(default=False, metadata={"static": True})
    entmax: bool = dataclasses.field(default=False, metadata={"static": True})
    scale: Array | None = None

    def scaled(self, scale: Array) -> "Setup":
        return dataclasses.replace(self, scale=scale, entmax=False)

    @property
    def linked(self) -> Any:
        """Marks the weights that the link acts on. The rest have no origin, and are Euclidean."""
        if isinstance(self.domain, Open):
            return jnp.all(self.domain.lower > -jnp.inf, self.domain.axes, keepdims=True)
        return self.domain.lower > -jnp.inf if isinstance(self.domain, Rectangle) else True

    def height(self, w: Array) -> Array:
        """The weights as the link sees them: measured from the domain's origin."""
        if isinstance(self.domain, Standard):
            return w
        # A weight that rounding has put on a negative bound must be able to leave it.
        origin = self.domain.origin
        least = -float(jnp.finfo(w.dtype).eps) * origin
        lifted = (w - origin < least) & jnp.logical_not(self.f.finite_at_zero(w.dtype))
        return jnp.where(lifted, least, jnp.where(w < origin, 0, w - origin))

    def defined_at(self, w: Array) -> Any:
        """Marks the weights that are not past the link's pole. A step can round onto the pole."""
        pole = self.f.pole(w.dtype)
        if self.euclidean or pole is None:
            return True
        past = self.height(w) > pole * (1 + _POLE_ULPS * float(jnp.finfo(w.dtype).eps))
        return ~(past & self.linked)

    def mobility(self, w: Array) -> Array:
        """How far each weight moves for a unit of update, to first order."""
        if self.euclidean:
            return self._stretched(jnp.ones_like(w))
        mobility = self.f.mobility(self.height(w))
        if self.linked is not True:
            mobility = jnp.where(self.linked, mobility, 1)
        return self._stretched(mobility)

    def _stretched(self, u: Array) -> Array:
        return u if self.scale is None else self.scale * u

    def _shrunk(self, u: Array) -> Array:
        return u if self.scale is None else u / self.scale

    def _euclidean_step(self, w: Array, u: Array) -> Array:
        domain, y = self.domain, w + self._stretched(u)
        if self.scale is None or isinstance(domain, Rectangle):
            return domain.project(y)
        closed = domain.holding(y) if isinstance(domain, Open) else domain
        fixed, start = jax.lax.stop_gradient((self, w))
        path = Path(
            lambda u: closed.clip(w + self._stretched(u)),
            lambda x: fixed._stretched(jnp.ones_like(x)),
            lambda x: fixed._shrunk(x - start),
        )
        return dataclasses.replace(self, domain=closed).shifted(path, start, u)

    def exact_step(self, w: Array, u: Array, near: Array | None = None) -> Array:
        """The mirror step f⁻¹(f(w) + u) followed by the Bregman projection.

        It is found sooner if `near` is a point close to it.
        """
        if self.euclidean:
            return self._euclidean_step(w, u)
        if isinstance(self.domain, Rectangle):
            u = self._stretched(u)
            moved = self.domain.origin + translate(self.f, self.height(w), u)
            return self.domain.project(jnp.where(self.linked, moved, w + u))
        if isinstance(self.domain, Open):
            closed = dataclasses.replace(self, domain=self.domain.holding(w))
            plain = functools.partial(self._euclidean_step, w, u)
            return where_needed(~self.linked, plain, closed.exact_step(w, u, near))
        if self.entmax and isinstance(self.domain, Standard) and w.ndim == 1:
            q = self.f.link.q if isinstance(self.f.link, Tsallis) else 1.0
            return entmax_step(w, u, jnp.asarray(q, w.dtype))
        return self.shifted(self.path(self.height(w)), jax.lax.stop_gradient(w), u, near)

    def path(self, height: Array) -> Path:
        """Where the mirror step takes the weights of this `height`."""
        fixed, start = jax.lax.stop_gradient((self, height))
        before, quick = fixed.f.forward(start), fixed.f.path(start)

        def shortcut(u: Array) -> tuple[Array, Array]:
            assert quick is not None
            new, mobility = quick(fixed._stretched(u))
            return fixed.domain.origin + new, fixed._stretched(mobility)

        return Path(
            step=lambda u: self.domain.origin + translate(self.f, height, self._stretched(u)),
            mobility=fixed.mobility,
            reach=lambda x: fixed._shrunk(fixed.f.forward(x - fixed.domain.origin) - before),
            power=fixed.f.power(height.dtype),
            shortcut=None if quick is None else shortcut,
        )

    def anchored(self, x: Array) -> tuple[Array, Array]:
        """A `w` and a `u` whose `exact_step` is the projection of x, or NaN if it has none.

        Far from the domain λ would cancel against f(x). Then w is one weight of the right size,
        and u holds the differences between the entries of f(x).
        """
        domain, f = self.domain, self.f
        height = jnp.where(x < domain.origin, 0, x - domain.origin)
        below = jnp.where((x < domain.origin) & self.linked, x - domain.origin, 0)
        valid = jnp.all(
            ((below == 0) | f.is_euclidean()) & (x < jnp.inf), domain.axes, keepdims=True
        )

        fixed, size = jax.lax.stop_gradient((domain, height))
        mass, top = (
            fixed.sum(fixed.interior(x) - fixed.origin),
            size.max(domain.axes, keepdims=True),
        )
        excess = ratio(fixed.sum(size), mass, 1)
        anchor = jnp.where(top > 0, mass / fixed.sum(ratio(size, top)), mass / x.size)
        dead = (height == 0) & jnp.logical_not(f.finite_at_zero(x.dtype))
        remote = ((excess > _REMOTE) | (excess < 1 / _REMOTE)) & ~dead & self.linked

        y = height if self.euclidean else f.forward(jnp.where(remote, height, 1))
        y = jnp.where(remote, y + below, -jnp.inf)
        u = y - jax.lax.stop_gradient(jnp.max(y, domain.axes, keepdims=True))
        w = jnp.where(remote, domain.origin + anchor, jnp.where(below < 0, domain.origin, x))
        return nan_unless(valid, w), nan_unless(valid, jnp.where(remote, u, below))

    def shifted(self, path: Path, w: Array, u: Array, near: Array | None = None) -> Array:
        """`path.step(u − λ)` for the λ that puts it in the domain. The path starts at `w`."""
        domain, rest = self.domain, u
        if near is not None:
            w = jax.lax.stop_gradient(near)
            rest = jnp.where(domain.margin(w) > 0, u - path.reach(w), 0)
        # To first order, λ is the mean of the update weighted by how freely each weight moves.
        free = jnp.where(domain.margin(w) > 0, path.mobility(w), 0)
        guess = ratio(domain.sum(free * rest), domain.sum(free))
        if isinstance(domain, Standard):
            return shift_onto_simplex(path, u, guess, domain.axes)
        return shift_into_bounds(domain, path, u, guess)

    def lasting_step(self, w: Array, u: Array) -> Array:
        """`exact_step`, for a method that must be able to bring any weight back.

        A weight so small that the link would take many steps to move it is lifted first.
        """
        # This also keeps XLA from fusing a huge u's product into only some of its differences.
        largest = float(jnp.finfo(w.dtype).max) ** 0.8
        u = jnp.clip(u, -largest, largest)
        if self.euclidean:
            return self.exact_step(w, u)
        least = float(jnp.finfo(w.dtype).eps) ** 2 * self.domain.around(w).mass
        stuck = (w < least) & (self.domain.lower >= 0) & (least <= self.domain.upper)
        w = jnp.where(stuck & jnp.logical_not(self.f.finite_at_zero(w.dtype)), least, w)
        return self.kept_alive(w, self.exact_step(w, u))

    def kept_alive(self, w: Array, new: Array) -> Array:
        """`new`, unless it underflowed to a zero that the link can neither reach nor leave."""
        if self.euclidean:
            return new
        tiny = float(jnp.finfo(w.dtype).tiny)
        lost = (new < tiny) & (w > 0) & jnp.logical_not(self.f.finite_at_zero(w.dtype))
        return jnp.where(lost & (self.domain.lower >= 0), tiny, new)


def translate(f: MirrorMap, w: Array, u: Array) -> Array:
    """The mirror step f⁻¹(f(w) + u), clipped at 0."""
    return grown(*f.translate(w, u))


def grown(base: Array, growth: Array | None) -> Array:
    """base · exp(growth)."""
    if growth is None:
        return base
    # Two half steps reach from the smallest weight to the largest without overflow.
    half = jnp.exp(jnp.minimum(growth / 2, math.log(jnp.finfo(base.dtype).max) - 1))
    return base * half * half


def translate_with_fallback(f: MirrorMap, w: Array, u: Array) -> tuple[Array, Array | None]:
    """`f.translate` as the paper takes it: where f(w) + u ≤ 0, DMD takes GEG's step instead."""
    if not isinstance(f.link, Dual):
        return f.translate(w, u)
    primal, (new, change) = MirrorMap(f.link.link), f.translate_dual(w, u)
    # Up to q = ½, an update that large takes any weight to 0 in GEG as well.
    possible = primal.link.q > 0.5 if isinstance(primal.link, Tsallis) else primal.increases()
    if possible is False:
        return new, None

    def with_fallback() -> Array:
        needed = (change <= -1) & possible
        fallback = translate(primal, jnp.where(needed, w, 1), jnp.where(needed, u, 0))
        return jnp.where(needed, fallback, new)

    wanted = any_instance(possible) & any_instance(~(jnp.min(change) > -1))
    return skipped_on_cpu(wanted, with_fallback, new), None
