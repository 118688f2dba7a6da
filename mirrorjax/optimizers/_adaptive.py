"""`adaptive`: mirror descent that finds its rate from noisy gradients."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.export import serializable
from mirrorjax._plumbing.fused import ratio, reduce_together, root
from mirrorjax._plumbing.types import PyTree
from mirrorjax._sets import Axes, Axis, Simplex
from mirrorjax.geometry.internal import Setup
from mirrorjax.links import Link
from mirrorjax.optimizers._alias import choose_link
from mirrorjax.optimizers._floor import above_floor, falling_floor
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._rules import centred
from mirrorjax.optimizers._slicewise import Slices, per_slice
from mirrorjax.optimizers._transform import transformation

_FIRST_RADIUS = 1e-2  # As a fraction of the weights' own length.
_WINDOW = 50  # About how many gradients, or outliers, a running mean remembers.
_CLIP = 4.0, 32.0  # In typical norms, for outliers that are symmetric and that are one-sided.
_PRIOR = 4  # Outliers count as symmetric until more than this many have said otherwise.
_WARM_UP = 8  # In this many steps, a far smaller gradient shows the earlier ones to be outliers.
_KEPT = 0.5  # The least share of a weight that survives a step, which nothing can take back.

# A run lasts as long as its decay. These are its steps if it has none, and the most in any case.
_PLAIN_RUN, _LONGEST_RUN = 1000, 20_000
_SPREAD = 60.0  # ln r² may grow by this over a run, so r reaches the weights' length after 15%.
# Beside other parameters: the share of its start that a weight keeps, and the part of the run over
# which that fades. Weights that are fitted to parameters which are still random kill components.
_RESERVE, _RESERVE_ENDS = 2 / 3, 0.5
# In this step the weights wait. If the gradient then stays as it was, no reserve is kept. By now
# an optimizer that warms up has begun to move, and the weights' own slow start has cost little.
_PAUSE = 20
_SAME = 4  # Rates that differ by at most so many ulps are taken for those of one gradient.
_SAG = 1e-6  # A schedule in float32 can fall this far below a straight line by rounding alone.
_NEAR = 1.1  # Within this factor of its reserve, a weight counts as resting on it.


@serializable
class AdaptiveState(NamedTuple):
    """The state of `adaptive`. Every field but `count` is a pytree like the weights.

    Attributes:
        count: The number of steps taken.
        weights: As in `MirrorState`.
        rounded: As in `MirrorState`.
        rate: For each simplex, the rate of its last step, `learning_rate` included. After the
            one step in which it waits, the rate that a first step would have had at a
            `learning_rate` of 1.
        start: The first weights.
        radius: The largest squared distance from them so far.
        typical: The running mean of the clipped gradients' norms, over 4.
        energy: The sum of `radius` times each squared norm, in units of `typical` squared. Weights
            that are pressed against a bound add nothing to it.
        seen: How many gradients were not 0, up to the running mean's window. It is negative if
            there are other parameters, but they have not changed the gradient.
        outliers: A fading count of the gradients well above `typical`.
        skew: A fading sum of their signs.
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params
    rate: Any
    start: Any
    radius: Any
    typical: Any
    energy: Any
    seen: Any
    outliers: Any
    skew: Any


def adaptive(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent with nothing to tune, for minibatch and noisy gradients.

    Its rate is the distance over weighted gradients (DoWG), measured in the link's metric. With
    r the largest distance from the start so far,

    $$
    \\eta_t = \\frac{r_t^2}{\\sqrt{\\sum_{k \\le t} r_k^2 \\, \\lVert g_k \\rVert^2}}.
    $$

    A gradient far above the running mean of the norms is clipped: hard if such outliers are
    symmetric, and gently if they are one-sided, as a likelihood's are, since clipping those would
    bias the answer. Weights come within rounding of 0 but never reach it, where a logarithm in the
    loss would be infinite, and a step leaves at least half of each.

    It starts slowly: r takes 150 steps, or 15% of a shorter decay, to reach the simplex's size.
    Inside `optax.partition` or `optax.masked`, where other parameters are still random at first,
    each weight also keeps a reserve. That fades from ⅔ of its start to nothing in 500 steps. Under
    a linear or cosine decay it lasts until `learning_rate` has halved, and for 10,000 steps at
    most. After 20 steps the weights wait for one, to see whether their gradient changes by itself.
    If not, they drop the reserve and go on at full speed.

    Args:
        learning_rate: Multiplies the rate that it finds. For the best final loss, pass
            `optax.linear_schedule(1.0, 0.0, steps)`.
        q: Short for `link=Tsallis(q)`. With neither, q is ½.
        link: Any link that `geg` takes, or a `Dual` one.
        axis: The axis or axes of one simplex. Each simplex has a rate of its own.
        domain: Bounds and a total, as a `Simplex` or a pytree of them.

    Examples:
        >>> optimizer, w = mj.adaptive(optax.linear_schedule(1.0, 0.0, 200)), jnp.full(2, 0.5)
        >>> state = optimizer.init(w)
        >>> for sample in jnp.eye(2)[jnp.array([0, 1, 1, 1] * 50)]:
        ...     updates, state = optimizer.update(w - sample, state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(2))
        [0.25 0.75]

    References:
        Khaled, Mishchenko and Jin, *DoWG unleashed*, 2023.
    """
    method = _Adaptive(default_link=q is None and link is None)
    return transformation(method, choose_link(q, link, 0.5), learning_rate, axis, domain)


class _Slice(NamedTuple):
    """The memory of one simplex: the last fields of `AdaptiveState`."""

    rate: Array
    start: Array
    radius: Array
    typical: Array
    energy: Array
    seen: Array
    outliers: Array
    skew: Array


class _Clock(NamedTuple):
    spread: Array  # How many times its first value the squared radius may be.
    reserve: Array  # The share of its first height above its bound that a weight must keep.
    paused: Array  # Whether the weights wait in this step, to see if the gradient changes.
    resumed: Array  # Whether they waited in the last one.


@dataclasses.dataclass(frozen=True)
class _Adaptive:
    default_link: bool  # Its step needs no powers.

    State: ClassVar[Any] = AdaptiveState
    vectors: ClassVar[tuple[str, ...]] = ("start",)
    joint: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = True

    def start(self, link: Link, w: Array, axes: Axes) -> _Slice:
        return _Slice(
            *(jnp.copy(w) if x in self.vectors else per_slice(w, axes) for x in _Slice._fields)
        )

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> _Clock:
        def remaining(count: Array) -> Array:
            first = jnp.asarray(rate_at(jnp.zeros_like(count)), float)
            return ratio(jnp.asarray(rate_at(count), float), first, 1)

        decay, steps = 1 - remaining(count), count.astype(float)
        # A longer run needs no slower start for the weights' own sake, but it may for the others'.
        spread = jnp.exp(_SPREAD * jnp.clip(decay, steps / _PLAIN_RUN, 1))
        if not _is_partitioned(params):
            return _Clock(spread, 0 * spread, jnp.array(False), jnp.array(False))
        # A decay that levels off, as an exponential one does, may never end. It tells of no length.
        half = count // 2
        straight = 1 - decay * ratio(half.astype(float), steps)
        ending = (decay > 0) & (remaining(half) > straight - _SAG)
        progress = jnp.maximum(decay, steps / jnp.where(ending, _LONGEST_RUN, _PLAIN_RUN))
        fading = jnp.maximum(1 - (progress / _RESERVE_ENDS) ** 2, 0)
        return _Clock(spread, fading * _RESERVE, count == _PAUSE, count == _PAUSE + 1)

    def step(self, blocks: list[Block], clock: _Clock) -> list[tuple[Array, Any]]:
        slices = Slices(blocks, _Slice, self.vectors)
        return slices.assemble(slices.map(self._step_slice, clock=clock))

    def _step_slice(self, simplex: Block, clock: _Clock) -> tuple[Array, _Slice]:
        setup = dataclasses.replace(simplex.setup, entmax=self.default_link)
        w, g, old, domain = simplex.w, simplex.g, simplex.memory, setup.domain
        above, mean = centred(domain, w, g, jnp.ones_like(w, bool))
        size = jnp.max(above)
        direction = ratio(above - mean, size)
        undisturbed = old.seen < 0
        share = jnp.where(undisturbed, 0, clock.reserve)
        reserve = domain.lower + share * (old.start - domain.lower)
        sums = _measure(setup, w, direction, old.start, reserve)

        norm = jnp.minimum(size * root(sums.square), float(jnp.finfo(w.dtype).max))
        sign = ratio(sums.signed, sums.square)
        relative, state = _clipped_norm(norm, sign, old._replace(seen=abs(old.seen)))

        first = _FIRST_RADIUS**2 * sums.length
        # This depends on the gradient alone, so it can tell the next step whether that has changed.
        first_rate = ratio(root(first) / 4, norm)
        undisturbed |= clock.resumed & _is_same(first_rate, old.rate)
        state = state._replace(seen=jnp.where(undisturbed, -state.seen, state.seen))

        farthest = jnp.where(undisturbed, jnp.inf, first * clock.spread)
        distance = jnp.minimum(sums.distance, farthest)
        radius = jnp.maximum(jnp.maximum(old.radius, distance), first)
        energy = state.energy + radius * relative**2 * ratio(sums.effective, sums.square)
        rate = simplex.rate * ratio(radius, root(energy))

        new = setup.lasting_step(w, -rate * relative * ratio(direction, root(sums.square)))
        floor = jnp.maximum(falling_floor(domain, w, _KEPT, zeros=False), jnp.minimum(w, reserve))
        new = jnp.where(clock.paused, w, above_floor(domain, new, floor))
        rate = jnp.where(clock.paused, first_rate, ratio(rate / 4, state.typical))
        state = state._replace(rate=rate, radius=radius, energy=energy)
        return nan_unless(jnp.all(jnp.isfinite(g)), new), state


class _Sums(NamedTuple):
    """Squared norms in the link's metric."""

    square: Array  # Of the gradient's direction.
    signed: Array  # The same, with each term's sign.
    effective: Array  # Of the part of it that can move a weight.
    distance: Array  # Of the way from the start.
    length: Array  # Of a typical point.


def _measure(setup: Setup, w: Array, direction: Array, start: Array, reserve: Array) -> _Sums:
    domain, inner = setup.domain, setup.domain.interior(w)
    # A small weight is counted as a larger one, since its gradient may be about to make it so.
    mobility = jnp.where(domain.lower < domain.upper, setup.mobility(jnp.maximum(w, inner)), 0)
    # Weights that are pressed against a bound must not slow down the others.
    resting = w <= domain.lower + _NEAR * (reserve - domain.lower)
    falling = jnp.where(resting, 0, setup.mobility(w))
    rising = jnp.where(w < domain.upper, mobility, 0)
    terms = _Sums(
        square=mobility * direction**2,
        signed=mobility * direction * abs(direction),
        effective=jnp.where(direction > 0, falling, rising) * direction**2,
        distance=ratio((w - start) ** 2, setup.mobility((w + start) / 2)),
        length=ratio((inner - domain.lower) ** 2, setup.mobility(inner)),
    )
    return _Sums(*reduce_together(terms))


def _is_partitioned(params: optax.Params) -> bool:
    """Whether `optax.partition` or `optax.masked` has left the mark of other parameters."""

    def is_mark(x: Any) -> bool:
        return isinstance(x, optax.MaskedNode)

    return any(map(is_mark, jax.tree.leaves(params, is_leaf=is_mark)))


def _is_same(rate: Array, other: Array) -> Array:
    """Whether two rates come from one gradient. One that is 0 tells nothing."""
    return abs(rate - other) < _SAME * float(jnp.finfo(rate.dtype).eps) * rate


def _clipped_norm(norm: Array, sign: Array, old: _Slice) -> tuple[Array, _Slice]:
    """The clipped norm in units of the new `typical`, and the state with its statistics updated."""
    gentle = _CLIP[1]
    # A GPU keeps subnormal numbers, and the first norm becomes a divisor.
    norm = jnp.where(norm < float(jnp.finfo(norm.dtype).tiny), 0, norm)
    misled = (old.seen < _WARM_UP) & (norm > 0) & (norm < old.typical / gentle)
    typical = jnp.where((old.seen == 0) | misled, norm, old.typical)

    outlier, fade = norm / _CLIP[0] > typical, 1 - 1 / _WINDOW
    outliers = jnp.where(outlier, fade * old.outliers + 1, old.outliers)
    skew = jnp.where(outlier, fade * old.skew + sign, old.skew)
    limit = _CLIP[0] + (gentle - _CLIP[0]) * (skew / (outliers + _PRIOR)) ** 2
    clipped = ratio(jnp.where(norm / limit > typical, limit * typical, norm), typical)

    seen = jnp.where(norm > 0, jnp.minimum(old.seen + 1, _WINDOW), old.seen)
    change = jnp.where(norm > 0, 1 + ratio(clipped - 1, seen), 1)
    largest = float(jnp.finfo(norm.dtype).max)
    state = old._replace(
        typical=jnp.minimum(typical * change, largest),
        energy=jnp.minimum(old.energy / change**2, largest**0.5),
        seen=seen,
        outliers=outliers,
        skew=skew,
    )
    return clipped / change, state
