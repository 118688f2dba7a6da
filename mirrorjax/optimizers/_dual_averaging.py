"""`dual_averaging`: follow the leader, regularized by the link's divergence from the start."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import is_false, nan_unless
from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.export import serializable
from mirrorjax._plumbing.fused import ratio
from mirrorjax._plumbing.types import PyTree
from mirrorjax._sets import Axes, Axis, Simplex
from mirrorjax.geometry.internal import Setup
from mirrorjax.links import Link
from mirrorjax.optimizers._alias import choose_link
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._rules import centred, largest_update
from mirrorjax.optimizers._slicewise import Slices, per_slice
from mirrorjax.optimizers._transform import transformation

_HEADROOM = 8  # Sums saturate this far below overflow, so that their differences are finite.


@serializable
class DualAveragingState(NamedTuple):
    """The state of `dual_averaging`. Every field but `count` is a pytree like the weights.

    Attributes:
        count: The number of steps taken.
        weights: As in `MirrorState`.
        rounded: As in `MirrorState`.
        start: The first weights.
        losses: The sum of the gradients, less a constant for each simplex.
        losses_remainder: What rounding has left out of that sum.
        gap: For each simplex, the sum Δ of the gaps. It is 0 if there is a `learning_rate`.
        gap_remainder: What rounding has left out of that sum.
        radius: The largest divergence D from the start. It is 0 until it is needed.
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params
    start: Any
    losses: Any
    losses_remainder: Any
    gap: Any
    gap_remainder: Any
    radius: Any


def dual_averaging(
    learning_rate: optax.ScalarOrSchedule | None = None,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Dual averaging, or follow the regularized leader: the form for online learning.

    Each step goes from the first weights along the sum of all gradients so far,

    $$
    w_{t+1} = f^{-1}\\Big(f(w_0) - \\eta_t \\sum_{k \\le t} g_k - \\lambda\\Big),
    $$

    clipped to the bounds, with the λ that gives it its sum. So a falling rate weighs early and
    late gradients alike, and a weight that has underflowed comes back when its turn has come.
    At q = 1 it is Hedge, and at q = 1.5 it has the regularizer of Tsallis-INF.

    With no rate it is AdaHedge: η = D / Δ, where D is the largest divergence from the start and Δ
    sums what each gradient would have saved if it had been known beforehand. That needs no unit
    and no horizon, and the regret is constant if one expert stays ahead.

    Args:
        learning_rate: The rate η, or a schedule of it. With None it finds one, unless q ≥ 2.
        q: Short for `link=Tsallis(q)`. With neither, q is 1.
        link: Any link that `geg` takes, or a `Dual` one.
        axis: The axis or axes of one simplex. Each simplex finds a rate of its own.
        domain: Bounds and a total, as a `Simplex` or a pytree of them.

    Examples:
        >>> optimizer, w = mj.dual_averaging(0.5), jnp.full(2, 0.5)
        >>> state = optimizer.init(w)
        >>> for losses in jnp.array([[500.0, 0], [0, 498]]):
        ...     updates, state = optimizer.update(losses, state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w)
        [0.26894 0.73106]

    References:
        Nesterov, *Primal-dual subgradient methods for convex problems*, 2009.
        De Rooij, van Erven, Grünwald and Koolen, *Follow the leader if you can, hedge if you
        must*, 2014.
    """
    method = _DualAveraging(
        finds_rate=learning_rate is None, default_link=q is None and link is None
    )
    link = choose_link(q, link, 1.0)
    if method.finds_rate and not method.default_link and is_false(link.potential(0.0) < jnp.inf):
        raise ValueError(
            f"With {link!r} the divergence has no largest value, as for any q ≥ 2, so no rate "
            "can be found. Pass a learning_rate."
        )
    return transformation(
        method, link, 1.0 if learning_rate is None else learning_rate, axis, domain
    )


class _Slice(NamedTuple):
    """The memory of one simplex: the last fields of `DualAveragingState`."""

    start: Array
    losses: Array
    losses_remainder: Array
    gap: Array
    gap_remainder: Array
    radius: Array


@dataclasses.dataclass(frozen=True)
class _DualAveraging:
    finds_rate: bool
    default_link: bool  # Its step needs no powers.

    State: ClassVar[Any] = DualAveragingState
    vectors: ClassVar[tuple[str, ...]] = ("start", "losses", "losses_remainder")
    joint: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = True

    def start(self, link: Link, w: Array, axes: Axes) -> _Slice:
        sums = jnp.zeros_like(w), jnp.zeros_like(w), per_slice(w, axes), per_slice(w, axes)
        return _Slice(jnp.copy(w), *sums, radius=per_slice(w, axes))

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> None:
        return None

    def step(self, blocks: list[Block], clock: None) -> list[tuple[Array, Any]]:
        slices = Slices(blocks, _Slice, self.vectors)
        return slices.assemble(slices.map(self._step_slice))

    def _step_slice(self, simplex: Block) -> tuple[Array, _Slice]:
        setup = dataclasses.replace(simplex.setup, entmax=self.default_link)
        w, g = simplex.w, nan_unless(jnp.all(jnp.isfinite(simplex.g)), simplex.g)
        state = _with_gradient(setup, simplex.memory, g)
        if not self.finds_rate:
            return _leader(setup, state, simplex.rate * state.losses, w), state

        radius = where_needed(state.radius == 0, lambda: _radius(setup, state.start), state.radius)
        state = state._replace(radius=radius)
        foresight = _leader(setup, state, _scaled_losses(state), w)
        # The gap is the integral of (w − w′)·g as w′ goes from w to the point that had foresight.
        # The trapezoid rule needs no difference of two large sums, as the exact value does.
        quarter, mean = centred(setup.domain, w, g, _movable(setup, state.start))
        gap = 2 * jnp.maximum(jnp.sum((w - foresight) * (quarter - mean)), 0)
        gap, remainder = _added(state.gap, state.gap_remainder, gap)
        state = state._replace(gap=gap, gap_remainder=remainder)
        return _leader(setup, state, _scaled_losses(state), w), state


def _movable(setup: Setup, start: Array) -> Array:
    """Marks the weights that a finite update can move."""
    return (setup.height(start) > 0) | setup.f.finite_at_zero(start.dtype)


def _with_gradient(setup: Setup, state: _Slice, g: Array) -> _Slice:
    """The state with g in its sum, and the losses beside the level brought back to 0."""
    losses, remainder = _added(state.losses, state.losses_remainder, g)
    price = setup.domain.multiplier(jnp.where(_movable(setup, state.start), losses, losses.max()))
    losses, remainder = _added(losses, remainder, -jax.lax.stop_gradient(price))
    return state._replace(losses=losses, losses_remainder=remainder)


def _added(total: Array, remainder: Array, x: Array) -> tuple[Array, Array]:
    """total + remainder + x as two floats again, which hold twice the digits of one."""
    largest = float(jnp.finfo(x.dtype).max) / _HEADROOM
    total, error = _two_sum(total, jnp.clip(x, -largest, largest))
    total, remainder = _two_sum(total, remainder + error)
    return jnp.clip(total, -largest, largest), remainder


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as it is rounded, and exactly what that lacks (Knuth)."""
    total = a + b
    b_kept = total - a
    return total, jax.lax.stop_gradient((a - (total - b_kept)) + (b - b_kept))


def _leader(setup: Setup, state: _Slice, scaled_losses: Array, near: Array) -> Array:
    """The weights that minimize their scaled loss plus their divergence from the start."""
    largest = largest_update(near)
    new = setup.exact_step(state.start, jnp.clip(-scaled_losses, -largest, largest), near)
    return nan_unless(~jnp.any(jnp.isnan(scaled_losses)), setup.kept_alive(state.start, new))


def _scaled_losses(state: _Slice) -> Array:
    """The losses times D / Δ. While Δ is 0 the rate is infinite, and it follows the leader."""
    largest = largest_update(state.losses)
    relative = ratio(state.losses, state.gap, jnp.sign(state.losses) * largest)
    return state.radius * jnp.clip(relative, -largest, largest)


def _radius(setup: Setup, start: Array) -> Array:
    """The largest divergence from the start on the domain, or NaN if it is infinite.

    Each weight's convex term is replaced by its chord, which is exact on a simplex with no caps.
    """
    f, domain, movable = setup.f, setup.domain, _movable(setup, start)
    centre = jnp.where(movable, setup.height(start), 1)

    def divergence(w: Array | float) -> Array:
        height = jnp.broadcast_to(jnp.asarray(w - domain.origin, start.dtype), start.shape)
        value = f.area(height) - f.area(centre) - f.forward(centre) * (height - centre)
        return jnp.where(movable, value, 0)

    width = jnp.asarray(domain.width, start.dtype)
    lowest = divergence(domain.lower)
    slope = ratio(divergence(domain.lower + width) - lowest, width)
    cost = jnp.where(movable, -slope, jnp.max(-slope))
    at_start = lowest + slope * (start - domain.lower)
    radius = jnp.sum(at_start + domain.complementarity(start, cost - domain.multiplier(cost)))
    return nan_unless(radius < jnp.inf, jnp.maximum(radius, 0))
