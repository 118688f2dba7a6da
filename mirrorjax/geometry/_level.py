"""The one scalar λ in every exact projection, found by safeguarded Newton steps and no sort."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import while_loop
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.geometry._slices import Axes

Elementwise = Callable[[Array], Array]

_MAX_STEPS = 200
_PAST_A_POLE = 2  # Rounding alone does not take a weight of at most 1 this far.


def shift_onto_simplex(
    step: Elementwise, mobility: Elementwise, reach: Elementwise, u: Array, guess: Array, axes: Axes
) -> Array:
    """`step(u − λ)` for the λ at which each slice sums to 1.

    Args:
        step: The new weights after an update. Elementwise and non-decreasing.
        mobility: The derivative of `step`, as a function of the new weights.
        reach: The inverse of `step`: the update that takes each entry to a given weight.
        u: The update.
        guess: A guess of λ.
        axes: The axes of one simplex.
    """
    total = functools.partial(jnp.sum, axis=axes, keepdims=True)
    one = jnp.ones((1,) * u.ndim, u.dtype)
    to_one, to_share = reach(one), reach(one / math.prod(u.shape[a] for a in axes))

    def bracket(u: Array) -> tuple[Array, Array]:
        # At the lower end one weight is 1; at the upper end none is above 1/n.
        low, high = (jnp.max(u - x, axes, keepdims=True) for x in (to_one, to_share))
        return jax.lax.stop_gradient((low, high))

    # Move a huge λ into u, where it cancels exactly, and leave a small one alone.
    offset = jnp.clip(0, *bracket(u))
    u = u - offset

    def weights(level: Array) -> Array:
        return step(u - level)

    def slopes(x: Array) -> Array:
        return jnp.where(x > 0, mobility(x), 0)

    level, _ = find_level(weights, slopes, one, one, guess - offset, *bracket(u), axes)
    x = weights(level)
    # Beside a link's pole, the nearest float to λ can take a weight past it.
    x = jnp.where(x > _PAST_A_POLE, 1, x)
    return x / total(x)


class Search(NamedTuple):
    """A level with its bracket."""

    level: Array
    low: Array
    high: Array
    slope: Array  # How fast the sum falls at the last level that was tried.
    last_excess: Array
    going: Array


def find_level(
    weights: Elementwise,
    slopes: Elementwise,
    total: Array,
    size: Array,
    guess: Array,
    low: Array,
    high: Array,
    axes: Axes,
) -> tuple[Array, Search]:
    """The λ at which `weights(λ)` sums to `total`, to rounding at this `size`; and the search."""
    eps = float(jnp.finfo(guess.dtype).eps)

    def refine(carry: tuple[Array, int]) -> tuple[Array, int]:
        s, x = Search(*carry[0]), weights(carry[0][0])
        mass, slope = (jnp.expand_dims(y, axes) for y in reduce_together([x, slopes(x)], (), axes))
        excess, going = mass - total, s.going > 0
        low = jnp.where(going & (excess > 0), s.level, s.low)
        high = jnp.where(going & ~(excess > 0), s.level, s.high)
        # A step too short to change λ would leave the bracket open on one side.
        newton = s.level + jnp.sign(excess) * jnp.maximum(abs(excess) / slope, eps * abs(s.level))
        trusted = (newton > low) & (newton < high) & (abs(excess) < 0.75 * s.last_excess)
        level = jnp.where(trusted, newton, _between(low, high))
        going &= (abs(excess) > 4 * eps * size) & (level > low) & (level < high)
        # Once Newton stops helping this close to the answer, what is left is rounding.
        going &= (abs(excess) > 256 * eps * size) | trusted
        last = jnp.where(trusted, abs(excess), jnp.inf)
        new = Search(
            jnp.where(going, level, s.level), low, high, slope, last, going.astype(x.dtype)
        )
        return jnp.stack(new), carry[1] + 1

    def solve(_excess: Elementwise, level: Array) -> tuple[Array, Search]:
        margin, one = 4 * eps * jnp.maximum(abs(low), abs(high)), jnp.ones_like(level)
        start = jnp.stack(Search(level, low - margin, high + margin, one, jnp.inf * one, one))
        end, _ = while_loop(lambda c: (c[1] < _MAX_STEPS) & (c[0][-1] > 0), refine, (start, 0))
        return end[0], Search(*end)

    return jax.lax.custom_root(
        lambda level: jnp.sum(weights(level), axes, keepdims=True) - total,
        jax.lax.stop_gradient(jnp.clip(jnp.where(jnp.isfinite(guess), guess, 0), low, high)),
        solve,
        lambda linear, b: ratio(-b, -linear(jnp.ones_like(b))),
        has_aux=True,
    )


def _between(low: Array, high: Array) -> Array:
    """The middle of a bracket, by magnitude while it spans several orders of it."""
    wide = high - low > 16 * (1 + jnp.minimum(abs(low), abs(high)))

    def magnitude(x: Array) -> Array:
        return jnp.sign(x) * jnp.log(1 + abs(x))

    middle = (magnitude(low) + magnitude(high)) / 2
    return jnp.where(wide, jnp.sign(middle) * (jnp.exp(abs(middle)) - 1), low / 2 + high / 2)
