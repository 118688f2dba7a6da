"""One step of `spectral`: judge the last one as a whole, propose the next, and go towards it."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import select
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._sets import Axes
from mirrorjax.geometry.internal import Setup
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import MirrorMap
from mirrorjax.optimizers import _barzilai_borwein as bb
from mirrorjax.optimizers._floor import above_floor, falling_floor
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._slicewise import Slices, per_slice
from mirrorjax.optimizers._spectral import _bfgs as bfgs
from mirrorjax.optimizers._spectral import _rates as rates
from mirrorjax.optimizers._spectral._geometry import Geometry, choose
from mirrorjax.optimizers._spectral._report import Report, report
from mirrorjax.optimizers._spectral._search import Verdict, judge, step_fraction
from mirrorjax.optimizers._spectral._secant import Secant, measure
from mirrorjax.optimizers._spectral._state import Memory, SpectralState

# The least share of a weight that survives a step: with a line search to take it back, and without.
_KEPT, _KEPT_UNDER_DRIFT = 1e-3, 0.5


@dataclasses.dataclass(frozen=True)
class Spectral:
    picks_q: bool

    State: ClassVar[Any] = SpectralState
    vectors: ClassVar[tuple[str, ...]] = ("anchor", "gradient")
    joint: ClassVar[bool] = True
    needs_bounds: ClassVar[bool] = False

    def start(self, link: Link, w: Array, axes: Axes) -> Memory:
        q, count = _index_of(link, w), len(bb.CANDIDATES) if self.picks_q else 1
        # Each field gets a buffer of its own, so that the state can be donated.
        rate, scale, allowance = (per_slice(w, axes) for _ in range(3))
        own_rates, scores = (per_slice(w, axes, (count,)) for _ in range(2))
        q = None if q is None else rate + q
        return Memory(q, rate, jnp.copy(w), jnp.zeros_like(w), scale, allowance, own_rates, scores)

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> Array:
        return count.astype(float)

    def step(self, blocks: list[Block], clock: Array) -> list[tuple[Array, Any]]:
        slices = Slices(blocks, Memory, self.vectors)

        secants = slices.map(lambda simplex: measure(self._mobilities, simplex))
        heard = slices.max(slices.map(report, secants))
        shares = slices.map(rates.share, secants, heard=heard, count=clock)
        sums = slices.sum([share.sums for share in shares])
        verdict = judge(heard, sums, clock)

        long, short = bb.long_and_short(sums.length, sums.curvature, sums.variance)
        geometry = choose(heard, verdict, long, short)
        rate = rates.shared_rate(short[geometry.choice], heard, verdict)
        own = slices.map(rates.next_rates, secants, shares, sums=sums, verdict=verdict, count=clock)
        memories = slices.map(
            self._remember, secants, own, heard=heard, verdict=verdict, geometry=geometry, rate=rate
        )

        weights = [share.weight for share in shares]
        terms = slices.map(bfgs.terms, secants, own, weights, rate=rate, choice=geometry.choice)
        products = slices.sum([x.products for x in terms])
        momentum = bfgs.momentum(products, sums.curvature, verdict.searching)
        updates = slices.map(bfgs.update, terms, momentum=momentum)
        trials = slices.map(self._trial, secants, updates, verdict=verdict, geometry=geometry)

        slope = slices.sum(slices.map(_slope, secants, weights, trials))
        fraction = step_fraction(verdict, sums, slope, momentum.used)
        new = slices.map(_towards, secants, memories, trials, verdict=verdict, fraction=fraction)
        return slices.assemble(list(zip(new, memories, strict=True)))

    def _remember(
        self,
        simplex: Block,
        secant: Secant,
        own_rates: Array,
        heard: Report,
        verdict: Verdict,
        geometry: Geometry,
        rate: Array,
    ) -> Memory:
        old, seen = simplex.memory, secant.seen
        # A simplex whose gradient has always been flat starts out at the rate of the steepest.
        unit = jnp.where(secant.unit > 0, secant.unit, heard.unit)
        onward = simplex.w, seen.gradient, jnp.where(seen.scale > 0, seen.scale, unit)
        # With no scale it is as at the start, where a gradient that is not finite gives NaN.
        back = old.anchor, old.gradient, jnp.where(verdict.doubted, 0, old.scale)
        anchor, gradient, scale = select(verdict.accepted, onward, back)
        sign = jnp.where(verdict.drifting, -1, jnp.where(verdict.checked, 1, 0))
        setup = self._setup(simplex, geometry)
        q = _index_of(setup.f.link, simplex.w)
        return Memory(
            q=None if q is None else jnp.where(jnp.all(not setup.euclidean and setup.linked), q, 0),
            rate=ratio(rate * own_rates[geometry.choice] / 4, scale),
            anchor=anchor,
            gradient=gradient,
            scale=scale,
            allowance=sign.astype(scale.dtype),
            rates=own_rates,
            scores=geometry.scores,
        )

    def _trial(
        self, simplex: Block, secant: Secant, update: Array, verdict: Verdict, geometry: Geometry
    ) -> Array:
        """The far end of the line to search. After a rejection, it is the rejected point."""
        setup, w = self._setup(simplex, geometry), simplex.w
        kept = jnp.where(verdict.drifting, _KEPT_UNDER_DRIFT, _KEPT)
        floor = falling_floor(setup.domain, w, kept, geometry.zeros)
        new = above_floor(setup.domain, setup.lasting_step(w, update), floor)
        converged = (secant.seen.violation == 0) & ~secant.vanishing
        return jnp.where(verdict.accepted & ~converged, new, w)

    def _setup(self, simplex: Block, geometry: Geometry) -> Setup:
        if not self.picks_q:
            return simplex.setup
        q = jnp.asarray(bb.CANDIDATES, simplex.w.dtype)[geometry.choice]
        return dataclasses.replace(simplex.setup, f=MirrorMap(Tsallis(q)), entmax=True)

    def _mobilities(self, setup: Setup, w: Array) -> list[Array]:
        if not self.picks_q:
            return [setup.mobility(w)]
        linked = not setup.euclidean and setup.linked
        return [jnp.where(linked, m, 1) for m in bb.mobilities(w - setup.domain.origin)]


def _slope(simplex: Block, secant: Secant, weight: Array, trial: Array) -> Array:
    (slope,) = reduce_together([(trial - simplex.w) * secant.seen.gradient])
    return jnp.where(weight > 0, weight * secant.rescale * slope, 0)


def _towards(
    simplex: Block, secant: Secant, memory: Memory, trial: Array, verdict: Verdict, fraction: Array
) -> Array:
    new = jnp.where(fraction == 1, trial, memory.anchor + fraction * (trial - memory.anchor))
    return nan_unless(secant.seen.finite | ~verdict.accepted, new)


def _index_of(link: Link, like: Array) -> Array | None:
    q = link.q if isinstance(link, Tsallis) else 1.0 if isinstance(link, Natural) else None
    return None if q is None else jnp.asarray(q, like.dtype)
