"""`spectral`: mirror descent that finds its rate, and its geometry, from exact gradients."""

import dataclasses
import itertools
from typing import Any, ClassVar, NamedTuple

import chex
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.export import serializable
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry.internal import Axes, Axis, Domain, Setup, Simplex
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import MirrorMap
from mirrorjax.optimizers import _barzilai_borwein as bb
from mirrorjax.optimizers._alias import choose_link
from mirrorjax.optimizers._rules import centred
from mirrorjax.optimizers._slicewise import per_slice, slicewise
from mirrorjax.optimizers._transform import transformation

_GROWTH = 4.0


@serializable
class SpectralState(NamedTuple):
    """The state of `spectral`. Every field but `count` is a pytree like the weights.

    Attributes:
        count: The number of steps taken.
        weights: As in `MirrorState`.
        rounded: As in `MirrorState`.
        q: For each simplex, the Tsallis index of its last step. None for a link without one.
        rate: For each simplex, the rate of its last step.
        anchor: The last point that the line search accepted.
        gradient: The gradient there, less its mean and over `scale`.
        scale: A quarter of that gradient's range, and 0 at the start. It is the unit of the
            next two fields, so that a loss of any size overflows nothing.
        allowance: How far the loss may rise above the anchor's.
        rates: The rate of each geometry that it can choose.
        scores: How well each has fitted lately.
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params
    q: Any
    rate: Any
    anchor: Any
    gradient: Any
    scale: Any
    allowance: Any
    rates: Any
    scores: Any


def spectral(
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    domain: Simplex | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent with nothing to tune, for exact gradients.

    From the last change in the weights, s, and in the gradient, y, it takes the Barzilai–Borwein
    rates in the link's metric m = 1/f′(w):

    $$
    \\eta_\\text{long} = \\frac{\\sum s^2 / m}{s \\cdot y}, \\qquad
    \\eta_\\text{short} = \\frac{s \\cdot y}{\\sum m \\, (y - \\bar y)^2}.
    $$

    They agree where the loss looks round in that metric. With neither `q` nor `link`, each step
    uses the q among 0, ½ and 1 for which they have lately agreed best. A step that raised
    the loss too far, or met a gradient that is not finite, is taken again at a lower rate, so
    the loss does not fall at every step. For minibatches use `adaptive`.

    The state's `q` and `rate` hold those of the last step, for each simplex.

    Args:
        q: Short for `link=Tsallis(q)`.
        link: A fixed geometry: any link that `geg` takes, or a `Dual` one.
        axis: The axis or axes of one simplex. Each simplex adapts by itself.
        domain: Bounds and a total, as a `Simplex` or a pytree of them.

    Examples:
        >>> optimizer, w = mj.spectral(), jnp.full(3, 1 / 3)
        >>> state = optimizer.init(w)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(-jnp.array([1.0, 2.0, 5.0]) / w, state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w)
        [0.125 0.25  0.625]

    References:
        Barzilai and Borwein, *Two-point step size gradient methods*, 1988.
    """
    method = _Spectral(picks_q=q is None and link is None)
    return transformation(method, choose_link(q, link, 1.0), 1.0, axis, domain)


class _Slice(NamedTuple):
    """The memory of one simplex: the last fields of `SpectralState`."""

    q: Any
    rate: Array
    anchor: Array
    gradient: Array
    scale: Array
    allowance: Array
    rates: Array
    scores: Array


@dataclasses.dataclass(frozen=True)
class _Spectral:
    picks_q: bool

    State: ClassVar[Any] = SpectralState

    def start(self, link: Link, w: Array, axes: Axes) -> _Slice:
        q, count = _index_of(link), len(bb.CANDIDATES) if self.picks_q else 1
        # Each field gets a buffer of its own, so that the state can be donated.
        rate, scale, allowance = (per_slice(w, axes) for _ in range(3))
        rates, scores = (per_slice(w, axes, (count,)) for _ in range(2))
        q = None if q is None else rate + jnp.asarray(q, w.dtype)
        return _Slice(q, rate, jnp.copy(w), jnp.zeros_like(w), scale, allowance, rates, scores)

    def step(self, setup: Setup, w: Array, g: Array, rate: Array, memory: Any) -> tuple[Array, Any]:
        return slicewise(self._step_slice, setup, w, g, _Slice(*memory), ("anchor", "gradient"))

    def _step_slice(self, setup: Setup, w: Array, g: Array, old: _Slice) -> tuple[Array, _Slice]:
        seen = _observe(setup.domain, w, g)
        accepted, state = self._line_search(setup, w, seen, old)

        q, choice = _index_of(setup.f.link), jnp.argmax(state.scores)
        if self.picks_q:
            q = jnp.asarray(bb.CANDIDATES, w.dtype)[choice]
            setup = Setup(MirrorMap(Tsallis(q)), setup.domain, entmax=True)
        rate = state.rates[choice]
        new = setup.lasting_step(state.anchor, -rate * state.gradient)
        new = jnp.where(accepted & seen.converged, w, new)
        q = None if q is None else jnp.asarray(q, w.dtype)
        state = state._replace(q=q, rate=ratio(rate / 4, state.scale))
        return nan_unless(seen.finite | (old.scale > 0), new), state

    def _line_search(
        self, setup: Setup, w: Array, seen: "_Observation", old: _Slice
    ) -> tuple[Array, _Slice]:
        """Whether to go on from `w`, and the state with what the last step has taught."""
        largest, started = float(jnp.finfo(w.dtype).max) ** 0.25, old.scale > 0
        scale = jnp.where(seen.scale > 0, seen.scale, old.scale)
        units = jnp.clip(ratio(scale, old.scale, 1), 1 / largest, largest)
        s, y = w - old.anchor, seen.gradient * units - old.gradient

        free = setup.domain.margin(w) > 0
        terms = [
            bb.secant_terms(s, y, m, free) for m in self._mobilities(setup, old.anchor + s / 2)
        ]
        slope, curvature, *sums = reduce_together(
            [s * old.gradient, s * y, *itertools.chain(*terms)]
        )
        sums = list(jnp.stack(sums).reshape(len(terms), -1).T)
        long, short = bb.secant_rates(curvature, sums)
        rise = slope + curvature / 2
        # A step that did not point downhill was rounding error, or not ours.
        accepted = seen.finite & (bb.acceptable(rise, slope, old.allowance) | (slope >= 0))

        next_rates = bb.after_acceptance(old.rates, long, short, _GROWTH)
        next_rates = jnp.where(seen.converged, old.rates, next_rates) * units
        # The first rates move a weight by about its own size.
        first_rates = ratio(setup.domain.mass, sums[1], 1)
        onward = old._replace(
            anchor=w,
            gradient=seen.gradient,
            scale=scale,
            allowance=jnp.clip(bb.next_allowance(old.allowance, rise) / units, 0, largest),
            rates=jnp.where(started, next_rates, first_rates),
        )
        back = old._replace(rates=bb.after_rejection(old.rates, jnp.where(seen.finite, long, 0)))
        new = select(accepted, onward, back)
        return accepted, new._replace(
            rates=jnp.clip(new.rates, largest**-2, largest**2),
            scores=bb.rescored(old.scores, long, short, accepted),
        )

    def _mobilities(self, setup: Setup, w: Array) -> list[Array]:
        return bb.mobilities(w - setup.domain.origin) if self.picks_q else [setup.mobility(w)]


class _Observation(NamedTuple):
    gradient: Array  # Without its mean, over `scale`. 0 if it is not finite.
    scale: Array
    finite: Array
    converged: Array  # Whether the optimality conditions hold to the gradient's last place.


def _observe(domain: Domain, w: Array, g: Array) -> _Observation:
    finite = jnp.all(jnp.isfinite(g))
    g = jnp.where(finite, g, 0)
    above, mean = centred(domain, w, g, jnp.ones_like(w, bool))
    mean = mean.reshape(())
    pull = jnp.where(w < domain.upper, mean - above, above - mean)
    pull = jnp.where(domain.lower < domain.upper, pull, 0)
    sums, minima = [abs(w * (g / 4)), abs(w)], [above, -above, -pull]
    size, mass, bottom, top, violation = reduce_together(sums, minima)
    converged = -violation <= 2 * float(jnp.finfo(w.dtype).eps) * ratio(size, mass)
    return _Observation(ratio(above - mean, -top - bottom), -top - bottom, finite, converged)


def _index_of(link: Link) -> Any:
    return link.q if isinstance(link, Tsallis) else 1.0 if isinstance(link, Natural) else None
