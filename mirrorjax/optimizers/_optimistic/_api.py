"""`optimistic`, and the state in which it keeps the rule's memory."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.export import serializable
from mirrorjax._sets import Axes, Axis, Domains
from mirrorjax.links import Link
from mirrorjax.optimizers._alias import choose_link
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._optimistic import rule
from mirrorjax.optimizers._optimistic.rule import Epoch, Play, Player, Sample
from mirrorjax.optimizers._rules import centred
from mirrorjax.optimizers._slicewise import per_slice
from mirrorjax.optimizers._transform import transformation

_JITTER = 3 / 4  # A move within ε to this power of the weights may be magnified rounding error.
_CLOSED = 1 / 2  # A gap within ε to this power of its peak has lost half of the dtype's digits.


@serializable
class OptimisticState(NamedTuple):
    """The state of `optimistic`. Every field but `count` is a pytree like the weights.

    An epoch is the steps since the last restart. Gradients are kept less their mean, and over 4.

    Attributes:
        count: The number of steps taken.
        weights: As in `MirrorState`.
        rounded: As in `MirrorState`.
        rate: For each simplex, 4 times the rate of its last step. It is 0 until there is a slope.
        scale: Multiplies it, for each weight.
        unrest: Each weight's share of the change in its simplex's gradient, summed over all steps.
        last: The point from which the last step went.
        last_gradient: The gradient there.
        anchor: The point at which the epoch began.
        anchor_gradient: The gradient there.
        drift: The epoch's mean point, less `anchor`.
        gradient_drift: Its mean gradient, less `anchor_gradient`.
        steps: Its length. Each simplex holds a copy of this field and of the next three.
        span: The sum of its rates, in units of the last.
        gap: A quarter of the gap at its anchor.
        peak: A quarter of the largest gap so far, of those that say something of the game's scale.
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params
    rate: Any
    scale: Any
    unrest: Any
    last: Any
    last_gradient: Any
    anchor: Any
    anchor_gradient: Any
    drift: Any
    gradient_drift: Any
    steps: Any
    span: Any
    gap: Any
    peak: Any


def optimistic(
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    domain: Domains = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent for games, with nothing to tune, for exact gradients.

    `params` holds all players, and each passes the gradient of its own loss: one who maximizes
    passes minus the gradient. With s and y the last change in the weights and in the gradients,
    it steps along

    $$
    \\eta_t \\, g_t + \\eta_{t-1} \\, y, \\qquad
    \\eta_t \\le 0.45 \\, \\frac{\\lVert s \\rVert}{\\lVert y \\rVert}.
    $$

    Now and then it restarts from the mean of its recent points, and rescales the steps of each
    simplex and each weight. In a zero-sum game that is convex–concave, `params` itself converges
    to an equilibrium, so there is no average to keep. Noise in the gradients brings it to a halt.

    Args:
        q: Short for `link=Tsallis(q)`. With neither, q is 0, which makes exact zeros. If a loss
            holds the logarithm of a weight, as an entropy does, pass 1.
        link: Any link that `geg` takes, or a `Dual` one.
        axis: The axis or axes of one simplex.
        domain: As in `spectral`.

    Examples:
        >>> A = jnp.array([[3.0, 0.0], [0.0, 1.0]])  # What the first player pays the second
        >>> optimizer, (x, y) = mj.optimistic(), (jnp.full(2, 0.5), jnp.full(2, 0.5))
        >>> state = optimizer.init((x, y))
        >>> for _ in range(100):
        ...     updates, state = optimizer.update((A @ y, -x @ A), state, (x, y))
        ...     x, y = optax.apply_updates((x, y), updates)
        >>> print(x.round(3), y.round(3))
        [0.25 0.75] [0.25 0.75]

    References:
        Malitsky and Tam, *A forward-backward splitting method for monotone inclusions without
        cocoercivity*, 2020.

        Applegate and others, *Practical large-scale linear programming using primal-dual hybrid
        gradient*, 2021.
    """
    return transformation(_Optimistic(), choose_link(q, link, 0.0), 1.0, axis, domain)


@dataclasses.dataclass(frozen=True)
class _Optimistic:
    State: ClassVar[Any] = OptimisticState
    vectors: ClassVar[tuple[str, ...]] = (
        "scale",
        "unrest",
        "last",
        "last_gradient",
        "anchor",
        "anchor_gradient",
        "drift",
        "gradient_drift",
    )
    joint: ClassVar[bool] = True
    needs_bounds: ClassVar[bool] = False

    def start(self, link: Link, w: Array, axes: Axes) -> tuple[Array, ...]:
        # Each field gets a buffer of its own, so that the state can be donated.
        samples = (Sample(jnp.zeros_like(w), jnp.zeros_like(w)) for _ in range(3))
        player = Player(per_slice(w, axes), jnp.ones_like(w), jnp.zeros_like(w), *samples)
        return *jax.tree.leaves(player), *(per_slice(w, axes) for _ in (*Epoch._fields, "peak"))

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> Array:
        return jnp.maximum(count, 1)

    def step(self, blocks: list[Block], clock: Array) -> list[tuple[Array, Any]]:
        setups, samples = [b.setup for b in blocks], list(map(_sample, blocks))
        (old, peak), gap = _restored(blocks), rule.gap(setups, samples)
        still = _stands_still(old, samples)
        # A gap beside the pole of a logarithm is no measure of others. An epoch does not begin at
        # a point that a step has thrown there, and from a start there the moves are tiny.
        telling = ~still & (old.epoch.gap < jnp.inf)
        peak = jnp.where(telling, jnp.maximum(peak, jnp.minimum(gap, old.epoch.gap)), peak)
        # Tiny moves set no limit to the rates. Those would grow until rounding threw players off.
        closed = gap <= float(jnp.finfo(gap.dtype).eps) ** _CLOSED * peak
        play = rule.observed(setups, old, samples, clock, settled=still & closed)
        play = rule.restarted(setups, play, gap, clock)
        begun = jnp.stack([jnp.any(p.rate > 0) for p in old.players]).any()
        play = select(begun, play, rule.begin(setups, samples))

        results = []
        for block, w, player in zip(blocks, rule.moved(setups, play), play.players, strict=True):
            finite = jnp.all(jnp.isfinite(block.g), block.setup.domain.axes, keepdims=True)
            zero = jnp.zeros_like(player.rate)
            shared = [zero + x.astype(zero.dtype) for x in (*play.epoch, peak)]
            results.append((nan_unless(finite, w), (*jax.tree.leaves(player), *shared)))
        return results


def _sample(block: Block) -> Sample:
    above, _ = centred(block.setup.domain, block.w, block.g, jnp.ones_like(block.w, bool))
    return rule.sample(block.setup, block.w, above)


def _stands_still(old: Play, samples: list[Sample]) -> Array:
    """Whether the last move was not much more than the rounding error of the largest weights."""
    flags = []
    for player, x in zip(old.players, samples, strict=True):
        eps = float(jnp.finfo(x.w.dtype).eps)
        flags.append(jnp.sum(abs(x.w - player.last.w)) <= eps**_JITTER * jnp.sum(abs(x.w)))
    return jnp.stack(flags).all()


def _restored(blocks: list[Block]) -> tuple[Play, Array]:
    """The rule's memory, and the largest gap so far."""
    players, shared = [], []
    for block in blocks:
        rate, scale, unrest, *arrays, steps, span, gap, peak = block.memory
        players.append(Player(rate, scale, unrest, *map(Sample, arrays[::2], arrays[1::2])))
        shared.append((steps, span, gap, peak))
    *epoch, peak = map(jnp.max, max(shared, key=lambda x: x[0].dtype.itemsize))
    return Play(players, [], Epoch(*epoch)), peak
