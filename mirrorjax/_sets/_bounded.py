"""A simplex with bounds on its weights and any total."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing import fused
from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import skipped_on_cpu, while_loop
from mirrorjax._plumbing.fused import ratio, reduce_slices, reduce_together
from mirrorjax._plumbing.sharding import vary, varying_axes
from mirrorjax._sets._level import NOISE_ULPS, find_level
from mirrorjax._sets._shift import Path, with_derivative
from mirrorjax._sets._slices import Axes, as_slices

_ULPS_IN_A_SUM = 8  # How far rounding can take a sum of weights from its total.
_SEARCH_ULPS = 4  # No looser, since the size of a domain can be far above that of its weights.
_USUAL_PASSES = 16  # With caps the sum is not convex, and some passes are bisections.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounded:
    """lower ≤ w ≤ upper with a given sum in every slice. It has the methods of `Standard`.

    The bounds have the weights' shape. `total` keeps the axes, and is NaN for an empty domain.
    """

    lower: Array
    upper: Array
    total: Array
    axes: Axes = dataclasses.field(metadata={"static": True})

    @property
    def mass(self) -> Array:
        """What is left to share out once every weight has its lower bound."""
        return jnp.maximum(self.total - self.sum(self.lower), 0)

    @property
    def width(self) -> Array:
        """How far each weight can rise from its lower bound. It is finite."""
        return jnp.minimum(self.upper - self.lower, self.mass)

    @property
    def origin(self) -> Array:
        """The weight that a link takes for 0."""
        return jnp.where((self.lower < 0) & (self.lower > -jnp.inf), self.lower, 0)

    @property
    def capped(self) -> Array:
        """Marks the weights that could reach their caps."""
        return self.upper - self.lower < self.mass

    def around(self, w: Array, reach: float = 1.0) -> "Bounded":
        return self

    def radius(self, w: Array) -> Array:
        return jnp.full_like(w, jnp.inf)

    def endless(self, reduced: Array) -> Array:
        return jnp.zeros_like(reduced, bool)

    def sum(self, x: Array) -> Array:
        return fused.total(x, self.axes)

    def _rough_sum(self, x: Array) -> Array:
        """A sum whose last digits do not matter, in one pass with what computes `x`."""
        return jnp.expand_dims(reduce_together([x], axes=self.axes)[0], self.axes)

    def clip(self, w: Array) -> Array:
        # Not `jnp.clip`, whose derivative at a bound is an average.
        return jnp.where(w <= self.lower, self.lower, jnp.where(w >= self.upper, self.upper, w))

    def margin(self, w: Array) -> Array:
        return jnp.minimum(w - self.lower, self.upper - w)

    def interior(self, like: Array) -> Array:
        return self.lower + self.width * ratio(self.mass, self.sum(self.width))

    def project(self, y: Array) -> Array:
        guess = (self.sum(y) - self.total) / math.prod(y.shape[a] for a in self.axes)
        # A projection brings points closer, so this bounds its size however loose the bounds are.
        size = abs(self.total) + self._rough_sum(abs(y) + abs(self.clip(jnp.zeros_like(y))))
        x = shift_into_bounds(self, Path(lambda u: u, jnp.ones_like, lambda x: x), y, guess, size)
        # At a vertex the search ends on a kink, a rounding error away from some bound.
        rounding = _ULPS_IN_A_SUM * float(jnp.finfo(x.dtype).eps) * abs(x)
        vertex = self._rough_sum(self.margin(x) - rounding) <= 0
        nearer = jnp.where(x - self.lower <= self.upper - x, self.lower, self.upper)
        return jnp.where(vertex, nearer, x)

    def local(self, d: Array, w: Array) -> Array:
        # Bounds may be a million times as far as any answer. Weights that are all 0 have no size.
        size = self.sum(abs(w))
        return d * jnp.minimum(ratio(2 * jnp.where(size > 0, size, 1), self.sum(abs(d))), 1)

    def rebalanced(self, w: Array) -> Array:
        w = self.clip(w)
        margin, excess = self.margin(w), self.sum(w) - self.total
        # Weights leave their bounds only if the free ones have too little to give.
        rounding = _ULPS_IN_A_SUM * float(jnp.finfo(w.dtype).eps) * self.sum(abs(w))
        room = jnp.where(excess > 0, w - self.lower, jnp.minimum(self.upper - w, self.mass))
        share = jnp.where(self.sum(margin) + rounding >= abs(excess), margin, room)
        return self.clip(w - share * ratio(excess, self.sum(share)))

    def multiplier(self, g: Array) -> Array:
        """The cheapest weights are filled to their caps. This is the price of the last one."""
        fixed, g = jax.lax.stop_gradient((self, g))
        g = vary(g, varying_axes((fixed, g), tuple))
        return jax.lax.platform_dependent(g, cpu=fixed._by_bisection, default=fixed._by_sorting)

    def _by_sorting(self, g: Array) -> Array:
        priced = (self.width > 0) | (self.sum(self.width) == 0)
        slices = [as_slices(x, self.axes) for x in (g, self.width, priced)]
        prices, widths, priced = jax.lax.sort(slices, num_keys=1)
        short = jnp.cumsum(widths, 1) < self.mass.reshape(-1, 1)
        highest = jnp.max(jnp.where(priced, prices, -jnp.inf), 1, keepdims=True)
        return jnp.min(jnp.where(priced & ~short, prices, highest), 1).reshape(self.total.shape)

    def _by_bisection(self, g: Array) -> Array:
        """A CPU sorts slowly. Each pass here moves an end of the bracket onto an entry of g, so a
        cluster of close prices costs no more passes than a spread of them.
        """
        width, mass = self.width, self.mass
        priced = (width > 0) | (self.sum(width) == 0)

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low / 2 + high / 2
            cheap = g <= jnp.where(middle < high, jnp.maximum(middle, low), low)
            sides = [jnp.where(priced & x, y, jnp.inf) for x, y in ((cheap, -g), (~cheap, g))]
            filled, below, above = (
                jnp.expand_dims(x, self.axes)
                for x in reduce_together([jnp.where(cheap, width, 0)], sides, self.axes)
            )
            enough, going = filled >= mass, low < high
            return jnp.where(going & ~enough, above, low), jnp.where(going & enough, -below, high)

        ends = [jnp.where(priced, x, jnp.inf) for x in (g, -g)]
        low, high = (jnp.expand_dims(x, self.axes) for x in reduce_together((), ends, self.axes))
        return while_loop(lambda bracket: bracket[0] < bracket[1], narrow, (low, -high))[1]

    def complementarity(self, w: Array, reduced: Array) -> Array:
        below = w - self.lower
        above = jnp.maximum(jnp.minimum(self.upper - w, self.mass - below), 0)
        return jnp.where(reduced < 0, -above, below) * reduced

    def vertex(self, g: Array) -> tuple[Array, Array]:
        """For a vector g, the vertex that minimizes g·v, and the last weight filled."""
        price, width = self.multiplier(g), self.width
        tied = jnp.where(g == price, width, 0)
        left = self.mass - self.sum(jnp.where(g < price, width, 0)) - (jnp.cumsum(tied) - tied)
        filling = (tied > 0) & (left > 0)
        last = jnp.max(jnp.where(filling, jnp.arange(len(g), dtype=jnp.int32), 0))
        v = jnp.where(g < price, jnp.inf, jnp.where(filling, left, 0))
        return jnp.where(v >= self.upper - self.lower, self.upper, self.lower + v), last


def shift_into_bounds(
    domain: Bounded, path: Path, u: Array, guess: Array, size: Array | float = math.inf
) -> Array:
    """`path.step(u − λ)`, clipped, for the λ at which it lies in `domain`. NaN if there is none.

    The sum is right to rounding at the size of the domain, or at `size` if that is less.
    """
    fixed, axes, eps = jax.lax.stop_gradient(domain), domain.axes, float(jnp.finfo(u.dtype).eps)

    def weights(level: Array) -> Array:
        return domain.clip(path.step(u - level))

    def if_free(x: Array, value: Array) -> Array:
        return jnp.where((x > fixed.lower) & (x < fixed.upper), value, 0)

    def measure(level: Array) -> tuple[Array, Array]:
        x, mobility = path.trial(u - level)
        mass, slope = reduce_slices(axes, [fixed.clip(x), if_free(x, mobility)])
        excess = mass - fixed.total
        if path.power is None:
            return excess, slope
        (free_mass,) = reduce_slices(axes, [if_free(x, x - fixed.origin)])
        return excess, path.straightened(slope, free_mass, free_mass - excess)

    # At the lower end every weight that can move is at its cap. At the upper end none is above
    # its place in a point of the domain.
    full, spread = (
        jax.lax.stop_gradient(u - path.reach(x))
        for x in (fixed.lower + fixed.width, fixed.interior(u))
    )
    ends = [jnp.where((fixed.width > 0) & jnp.isfinite(x), x, jnp.inf) for x in (full, -spread)]
    low, high = (jnp.where(x < jnp.inf, x, 0) for x in reduce_slices(axes, minima=ends))
    size = jnp.minimum(jax.lax.stop_gradient(size), fixed.mass + fixed.sum(abs(fixed.lower)))
    level, end = with_derivative(
        lambda level: jnp.sum(weights(level), axes, keepdims=True) - domain.total,
        lambda guess: find_level(measure, guess, (low, -high), size, _SEARCH_ULPS, _USUAL_PASSES),
        guess,
    )
    x = weights(level)

    # The sum is off by a rounding error, which the free weights take up.
    found = jax.lax.stop_gradient(x)
    error = fixed.sum(found) - fixed.total
    shift = jnp.where(abs(error) <= NOISE_ULPS * eps * size, ratio(error, end.slope), 0)
    exact = fixed.clip(
        found - jnp.where(shift != 0, if_free(found, path.mobility(found)) * shift, 0)
    )
    excess = fixed.sum(exact) - fixed.total
    missed = ~(abs(excess) <= 6 * eps * size)

    def towards_other_end() -> Array:
        other_level = jnp.where(excess > 0, end.bracket.high, end.bracket.low)
        other = jax.lax.stop_gradient(weights(other_level))
        reaches = abs(fixed.sum(other - exact)) >= abs(excess) - 1024 * eps * size
        way = abs(other - exact)
        between = fixed.clip(exact - way * ratio(excess, fixed.sum(way)))
        return jnp.where(missed, nan_unless(reaches, between), exact)

    # Where λ is so large that the next float overshoots, the answer lies between the two.
    return skipped_on_cpu(missed, towards_other_end, exact) + (x - found)  # 0, with x's derivative.
