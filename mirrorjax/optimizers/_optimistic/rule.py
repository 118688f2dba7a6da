"""Restarted optimistic mirror descent: the rule of `optimistic` and of `minimax`.

With g each player's gradient of its own loss, and s and y the last change in w and in g,

    w⁺ = Π(w − η·g − η_old·y),    η ≤ 0.45·‖s‖/‖y‖

is the forward–reflected–backward step (Malitsky and Tam, 2020), here in any link's geometry. It
spirals in slowly, and the mean of a turn of the spiral lies near its centre. So the run restarts
from that mean now and then, as PDLP does (Applegate and others, 2021). A restart also tunes the
metric: each simplex or box has a rate of its own, and each weight a scale.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import ratio, reduce_together, root
from mirrorjax._sets import Domain, Rectangle

_SAFE = 0.45  # The step converges while η·‖y‖/‖s‖ is below ½.
_FIRST_STEP = 0.1  # As a fraction of the weights' own length.
_LEAST_STAKE = 1e-2  # A gradient that starts out flatter than this, beside all, will not stay so.
_DEEPEST_CUT = 1e-3  # Of the rates in one step, so that one outlier cannot freeze them.
_SUFFICIENT = 0.2  # An epoch ends when the gap has fallen to this share,
_OVERDUE = 0.36  # or when it holds this share of all steps so far.
_SHORTEST_EPOCH = 4  # Fewer steps tell too little to tune the metric by.
_REBALANCING = 0.5  # How far the rates go towards balance at a restart, in logarithms.
_PRIOR = 16  # The scales start out as if so many steps had shown them to be equal.
_LEAST_UNREST = 1e-4  # Beside the mean. It bounds the scale of a weight whose gradient is constant.


class Geometry(Protocol):
    """What the rule uses of a `Setup`."""

    @property
    def domain(self) -> Domain: ...

    def scaled(self, scale: Array) -> "Geometry": ...

    def mobility(self, w: Array) -> Array: ...

    def lasting_step(self, w: Array, u: Array) -> Array: ...


class Sample(NamedTuple):
    w: Array
    g: Array  # Less its mean, so that a weight wants to rise wherever this is negative.


class Player(NamedTuple):
    """The memory of one array."""

    rate: Array  # For each simplex.
    scale: Array  # Multiplies it, for each weight.
    unrest: Array  # Each weight's share of its simplex's |y|, summed over all steps.
    last: Sample
    anchor: Sample  # Where the epoch began.
    drift: Sample  # The epoch's rate-weighted mean, less the anchor, which would drown its digits.


class Epoch(NamedTuple):
    """The steps since the last restart."""

    steps: Array
    span: Array  # The sum of their rates, in units of the latest.
    gap: Array  # At the anchor.


class Play(NamedTuple):
    players: list[Player]
    corrections: list[Array]  # η_old·y
    epoch: Epoch


Geometries = Sequence[Geometry]


def begin(geometries: Geometries, samples: Sequence[Sample]) -> Play:
    """The play at its first point. The rates are 0 unless some gradient has a slope."""
    lengths, stakes = zip(*map(_length_and_stake, geometries, samples), strict=True)
    least, players = _LEAST_STAKE * _total(stakes), []
    for length, stake, x in zip(lengths, stakes, samples, strict=True):
        rate = _FIRST_STEP * ratio(length, jnp.maximum(stake, _like(least, stake)))
        zero = jnp.zeros_like(x.w)
        players.append(Player(rate, zero + 1, zero, x, x, Sample(zero, zero)))
    zero = jnp.zeros_like(least)
    corrections = [jnp.zeros_like(x.w) for x in samples]
    return Play(players, corrections, Epoch(zero, zero, zero + jnp.inf))


def moved(geometries: Geometries, play: Play) -> list[Array]:
    """The next point."""

    def of(geometry: Geometry, p: Player, correction: Array) -> Array:
        update = -_push(geometry, p.rate, p.last.g) - correction
        return geometry.scaled(p.scale).lasting_step(p.last.w, update)

    return list(map(of, geometries, play.players, play.corrections))


def sample(geometry: Geometry, w: Array, g: Array) -> Sample:
    """The mean of g is taken over the free weights, or at a vertex over the full ones."""
    domain = geometry.domain.around(w)
    if isinstance(domain, Rectangle):
        return Sample(w, g)
    freedom = domain.margin(w) + float(jnp.finfo(w.dtype).eps) * (w - domain.lower)
    mass, moment = _sums(geometry, freedom, freedom * g)
    return Sample(w, g - _each(geometry, ratio(moment, mass)))


def observed(
    geometries: Geometries,
    play: Play,
    samples: Sequence[Sample],
    count: Array,
    settled: Array | bool = False,
) -> Play:
    """The play after step number `count`, which led to these samples.

    Once it has `settled`, the rates no longer grow.
    """
    old, sides = play.epoch, list(zip(geometries, play.players, samples, strict=True))
    ways, answers, changes = zip(*(_secant(g, p, p.last, x) for g, p, x in sides), strict=True)
    way, answer = _total(ways), _total(answers)
    # After a restart the last gradient is a mean, which is exact only in a bilinear game.
    measured = (old.steps > 0) & (way > 0)
    limit = jnp.where(measured, _SAFE * root(ratio(way, answer, jnp.inf)), jnp.inf)
    growth = jnp.where(settled, 1, 1 + jax.lax.rsqrt(_like(count, way)))
    factor = jnp.clip(limit, _DEEPEST_CUT, growth)
    span = old.span / factor + 1

    players, corrections = [], []
    for (geometry, p, x), change in zip(sides, changes, strict=True):
        y, share = x.g - p.last.g, _like(1 / span, x.w)
        largest = float(jnp.finfo(y.dtype).max) ** 0.9  # In a flat game, rates grow for ever.
        rate = jnp.minimum(p.rate * _like(factor, y), largest)
        unrest = p.unrest + abs(y) * _each(geometry, ratio(1.0, change))
        offset = jax.tree.map(jnp.subtract, x, p.anchor)
        drift = optax.incremental_update(offset, p.drift, share)
        players.append(p._replace(rate=rate, unrest=unrest, last=x, drift=drift))
        corrections.append(_push(geometry, p.rate, y))
    return Play(players, corrections, Epoch(old.steps + 1, span, old.gap))


def gap(geometries: Geometries, samples: Sequence[Sample]) -> Array:
    """The sum of the Frank–Wolfe gaps."""

    def of(geometry: Geometry, x: Sample) -> Array:
        domain = geometry.domain.around(x.w)
        return _sums(geometry, domain.complementarity(x.w, x.g - domain.multiplier(x.g)))[0]

    return jax.lax.stop_gradient(_total(list(map(of, geometries, samples))))


def restarted(geometries: Geometries, play: Play, last_gap: Array, count: Array) -> Play:
    """The play in a new epoch, if one is due: from the last point or the mean, by their gaps."""
    old, means = play.epoch, list(map(_mean, geometries, play.players))
    mean_gap = gap(geometries, means)
    to_mean, least = mean_gap < last_gap, jnp.minimum(mean_gap, last_gap)
    due = (least < _SUFFICIENT * old.gap) | (old.steps >= _OVERDUE * _like(count, least))
    due &= old.steps >= _SHORTEST_EPOCH

    starts = select(to_mean, means, [p.last for p in play.players])
    rates = _rebalanced(geometries, play.players, starts)
    players = [
        p._replace(rate=rate, scale=_equilibrated(geometry, p.unrest), last=x, anchor=x)
        for geometry, p, rate, x in zip(geometries, play.players, rates, starts, strict=True)
    ]
    corrections = [jnp.where(to_mean, 0, x) for x in play.corrections]
    zero = jnp.zeros_like(least)  # With no span, the next step replaces the drift.
    return select(due, Play(players, corrections, Epoch(zero, zero, least)), play)


def _mean(geometry: Geometry, p: Player) -> Sample:
    return Sample(geometry.domain.clip(p.anchor.w + p.drift.w), p.anchor.g + p.drift.g)


def _rebalanced(geometries: Geometries, players: list[Player], ends: list[Sample]) -> list[Array]:
    """Rates nearer to the ratios of each simplex's own ‖s‖/‖y‖ over the epoch.

    Their geometric mean stays. In a matrix game this is PDLP's primal weight.
    """
    known, logs = [], []
    for geometry, p, end in zip(geometries, players, ends, strict=True):
        way, answer, _ = _secant(geometry, p, p.anchor, end)
        square = ratio(way, answer)
        known.append((square > 0) & (square < jnp.inf))
        logs.append(jnp.log(jnp.where(known[-1], square, 1)) / 2)
    total = _total(logs)
    mean = ratio(total, _total([_like(x, total) for x in known]))
    return [
        p.rate * jnp.exp(jnp.where(flag, _REBALANCING * (log - _like(mean, log)), 0))
        for p, flag, log in zip(players, known, logs, strict=True)
    ]


def _equilibrated(geometry: Geometry, unrest: Array) -> Array:
    """A weight's step is shorter the more its gradient varies, as in Pock and Chambolle (2011).

    Without it, a payoff whose rows differ widely in size takes ten times the steps or more.
    """
    total, count = _sums(geometry, unrest, jnp.ones_like(unrest))
    share = (_each(geometry, count) * unrest + _PRIOR) / _each(geometry, total + _PRIOR)
    return 1 / (share + _LEAST_UNREST)


def _secant(geometry: Geometry, p: Player, old: Sample, new: Sample) -> tuple[Array, Array, Array]:
    """For each simplex: ‖s‖²/η and η·‖y‖² in the metric, both in units of the loss; and Σ|y|."""
    domain, s, y = geometry.domain, new.w - old.w, new.g - old.g
    mobility = geometry.scaled(p.scale).mobility(old.w + s / 2)
    # The gradient of a weight that a bound holds moves nothing, however much it changes.
    held = ((new.w <= domain.lower) & (new.g >= 0)) | ((new.w >= domain.upper) & (new.g <= 0))
    answers = jnp.where(held & (s == 0), 0, mobility) * _push(geometry, p.rate, y) * y
    length, answer, change = _sums(geometry, ratio(s * s, mobility), answers, abs(y))
    return ratio(length, p.rate), answer, change


def _length_and_stake(geometry: Geometry, x: Sample) -> list[Array]:
    """For each simplex, a typical point's squared length, and what so long a step could gain."""
    near = geometry.domain.around(x.w)
    inner = near.interior(x.w)
    height = near.local(inner - near.lower, x.w)  # Loose bounds say nothing of the weights' size.
    return _sums(geometry, ratio(height**2, geometry.mobility(inner)), height * abs(x.g))


def _push(geometry: Geometry, rate: Array, g: Array) -> Array:
    """η·g, cut to where nothing that is made of it can overflow."""
    largest = float(jnp.finfo(g.dtype).max) ** 0.5
    return jnp.clip(_each(geometry, rate) * g, -largest, largest)


def _sums(geometry: Geometry, *terms: Array) -> list[Array]:
    return reduce_together(terms, axes=geometry.domain.axes)


def _each(geometry: Geometry, x: Array) -> Array:
    """A value for each simplex, as one for each weight."""
    return jnp.expand_dims(x, geometry.domain.axes)


def _total(values: Sequence[Array]) -> Array:
    """The sum over all simplices, in the widest dtype. One with a NaN keeps that to itself."""
    dtype = max((x.dtype for x in values), key=lambda dtype: dtype.itemsize)
    return functools.reduce(jnp.add, [jnp.nansum(x.astype(dtype)) for x in values])


def _like(x: Any, like: Array) -> Array:
    return jnp.asarray(x, like.dtype)
