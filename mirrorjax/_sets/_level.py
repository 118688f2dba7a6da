"""The search for the level: the one scalar λ in each exact projection, mirror step and entmax.

The weights fall as λ rises, and it is the root of their sum less its total. Newton's method finds
it with no sort, and bisection guards it where the sum is not known to be convex.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import packed_while_loop

Measure = Callable[[Array], tuple[Array, Array]]
"""From a level to the excess of the sum over its total, and how fast that falls."""

NOISE_ULPS = 256  # Rounding alone can leave a sum this far from its total.
_CLOSE_ULPS = 64  # One more step of Newton's turns an excess of this size into rounding error.
_USUAL_PASSES = 8  # Enough for logits of unit size, on a simplex with no caps.
_MOST_PASSES = 200  # Bisection has closed any bracket by then.
_PROGRESS = 0.75  # A step of Newton's must leave at most this share of the excess.


class Bracket(NamedTuple):
    """Two levels with the root between them."""

    low: Array
    high: Array
    bisected: Array  # Whether the last step was a bisection.


class Search(NamedTuple):
    """A level, with the excess and its slope at the last level that was tried."""

    level: Array
    excess: Array
    slope: Array
    going: Array
    bracket: Any  # A `Bracket`, or None.


def find_level(
    measure: Measure,
    guess: Array,
    ends: tuple[Array, Array] | None,
    size: Array | float = 1.0,
    ulps: float = _CLOSE_ULPS,
    usual_passes: int = _USUAL_PASSES,
) -> Search:
    """The search, once the excess is within `ulps` of `size` or no float is nearer the root.

    It has no derivative. Each entry of `guess` is a search of its own.

    Args:
        measure: The excess and its slope.
        guess: The first level.
        ends: Levels below and above the root. None if the excess is convex: then Newton's first
            step lands at or below the root, and the others rise to it unguarded.
        size: That of the terms in the sum.
        ulps: The tolerance.
        usual_passes: An accelerator takes this many before it asks whether they sufficed.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    # A lone search has scalars, which pack into one array and so into one kernel.
    shape = () if guess.size == 1 else guess.shape

    def each(x: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(x, guess.dtype), guess.shape).reshape(shape)

    def refine(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        last, passes = carry
        excess, slope = map(each, measure(last.level.reshape(guess.shape)))
        if ends is None:
            level, bracket = last.level + excess / slope, None
            useful = (level > last.level) | (passes == 0)
        else:
            level, bracket = _guarded_step(last, excess, slope)
            stalled = bracket.bisected & (abs(excess) <= NOISE_ULPS * ulp)
            useful = (level > bracket.low) & (level < bracket.high) & ~stalled
        going = last.going & useful & (abs(excess) > ulps * ulp) & (passes < _MOST_PASSES)
        level = jnp.where(going, level, last.level)
        return Search(level, excess, slope, going, bracket), passes + 1

    ulp, one, yes = each(eps * size), each(1), jnp.ones(shape, bool)
    start = Search(each(guess), one, one, yes, None)
    if ends is not None:
        low, high = map(each, ends)
        level = jnp.clip(jnp.where(jnp.isnan(start.level), 0, start.level), low, high)
        margin = 4 * eps * jnp.maximum(abs(low), abs(high))  # The ends are rounded too.
        start = start._replace(level=level, bracket=Bracket(low - margin, high + margin, yes))
    end, _ = packed_while_loop(lambda c: c[0].going, refine, (start, jnp.int32(0)), usual_passes)
    return jax.tree.map(lambda x: x.reshape(guess.shape), end)


def _guarded_step(last: Search, excess: Array, slope: Array) -> tuple[Array, Bracket]:
    """Newton's step if it stays in the bracket and his last one helped, and else a bisection."""
    low = jnp.where(last.going & (excess > 0), last.level, last.bracket.low)
    high = jnp.where(last.going & ~(excess > 0), last.level, last.bracket.high)
    # A step too short to change λ would leave the bracket open on one side.
    ulp = float(jnp.finfo(excess.dtype).eps) * abs(last.level)
    newton = last.level + jnp.sign(excess) * jnp.maximum(abs(excess) / slope, ulp)
    # On a convex sum each step halves the excess or the slope (Radzik, 1992).
    flattened = (excess > 0) & (excess < last.excess) & (slope < last.slope / 2)
    helped = (abs(excess) < _PROGRESS * abs(last.excess)) | flattened
    trusted = (newton > low) & (newton < high) & (helped | last.bracket.bisected)
    return jnp.where(trusted, newton, _between(low, high)), Bracket(low, high, ~trusted)


def _between(low: Array, high: Array) -> Array:
    """The middle of a bracket, by magnitude while it spans several orders of it."""
    wide = high - low > 16 * (1 + jnp.minimum(abs(low), abs(high)))

    def half_magnitude(x: Array) -> Array:
        return jnp.where(x < 0, jax.lax.rsqrt(1 - x), jnp.sqrt(1 + x))

    mean = half_magnitude(low) * half_magnitude(high)  # Geometric.
    return jnp.where(wide, jnp.where(mean < 1, 1 - 1 / mean, mean - 1), low / 2 + high / 2)
