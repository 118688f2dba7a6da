"""Shifting an update by the level, for any link: the weights that follow, and their derivative."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import skipped_on_cpu
from mirrorjax._plumbing.fused import ratio
from mirrorjax._sets._level import NOISE_ULPS, Search, find_level
from mirrorjax._sets._slices import Axes
from mirrorjax.links.internal import expm1_over, log

Elementwise = Callable[[Array], Array]

_PAST_A_POLE = 2  # Rounding alone does not take a weight of at most 1 this far.


class Path(NamedTuple):
    """Where an update takes each weight.

    Attributes:
        step: The new weights after an update. Elementwise and non-decreasing.
        mobility: The derivative of `step`, as a function of the new weights.
        reach: The inverse of `step`: the update that takes each entry to a given weight.
        power: The power of a weight that is about linear in the update, as w^(1 − q) is for
            Tsallis's link. None is 1.
        shortcut: A quicker `trial`. It need have no derivative.
    """

    step: Elementwise
    mobility: Elementwise
    reach: Elementwise
    power: Array | None = None
    shortcut: Callable[[Array], tuple[Array, Array]] | None = None

    def trial(self, u: Array) -> tuple[Array, Array]:
        """The new weights and their mobilities."""
        if self.shortcut is not None:
            return self.shortcut(u)
        x = self.step(u)
        return x, self.mobility(x)

    def straightened(self, slope: Array, mass: Array, goal: Array | float) -> Array:
        """The slope with which a step of Newton's on the mass is one on the mass to `power`.

        That is nearly straight in the level, and exactly so for equal weights and for softmax.
        """
        if self.power is None:
            return slope
        t = log(goal / mass)
        factor = expm1_over(1.0, t) / expm1_over(self.power, t)
        return jnp.where((factor > 0) & (factor < jnp.inf), slope * factor, slope)


def with_derivative(
    excess: Elementwise, search: Callable[[Array], Search], guess: Array
) -> tuple[Array, Search]:
    """The level of `search(guess)`, differentiable as a root of `excess`; and the search."""

    def solve(_excess: Elementwise, guess: Array) -> tuple[Array, Search]:
        end = search(guess)
        return end.level, end

    def solve_linear(linear: Elementwise, b: Array) -> Array:
        return ratio(-b, -linear(jnp.ones_like(b)))

    guess = jax.lax.stop_gradient(guess)
    return jax.lax.custom_root(excess, guess, solve, solve_linear, has_aux=True)


def shift_onto_simplex(path: Path, u: Array, guess: Array, axes: Axes) -> Array:
    """`path.step(u − λ)` for the λ at which each slice sums to 1, given a guess of λ."""
    total = functools.partial(jnp.sum, axis=axes, keepdims=True)
    one = jnp.ones((1,) * u.ndim, u.dtype)
    to_one, to_share = path.reach(one), path.reach(one / math.prod(u.shape[a] for a in axes))

    def bracket(u: Array) -> tuple[Array, Array]:
        # At the lower end one weight is 1; at the upper end none is above 1/n.
        low, high = (jnp.max(u - x, axes, keepdims=True) for x in (to_one, to_share))
        return jax.lax.stop_gradient((low, high))

    # Move a huge λ into u, where it cancels exactly, and leave a small one alone.
    offset = jnp.clip(0, *bracket(u))
    u = u - offset

    def measure(level: Array) -> tuple[Array, Array]:
        x, mobility = path.trial(u - level)
        mass = total(x)
        return mass - 1, path.straightened(total(jnp.where(x > 0, mobility, 0)), mass, 1)

    level, end = with_derivative(
        lambda level: total(path.step(u - level)) - 1,
        lambda guess: find_level(measure, guess, bracket(u)),
        guess - offset,
    )
    end = jax.lax.stop_gradient(end)
    low, high, _ = end.bracket
    # Beside a pole or a steep cut-off, the sum leaps past 1 from one float to the next.
    leaps = abs(end.excess) > NOISE_ULPS * float(jnp.finfo(u.dtype).eps)
    # Newton's last step can be less than an ulp of the level, so it is subtracted apart.
    step = end.excess / end.slope
    step = jnp.where(~leaps & (step >= low - end.level) & (step <= high - end.level), step, 0)
    x = _short_of_pole(path.step(u - level - step))
    found = jax.lax.stop_gradient(x)

    def towards_other_end() -> Array:
        excess = total(found) - 1
        other, _ = path.trial(u - jnp.where(excess > 0, high, low))
        way = abs(_short_of_pole(jax.lax.stop_gradient(other)) - found)
        return jnp.where(leaps, jnp.maximum(found - way * ratio(excess, total(way)), 0), found)

    x = skipped_on_cpu(leaps, towards_other_end, found) + (x - found)  # 0, with x's derivative.
    return x / total(x)


def _short_of_pole(x: Array) -> Array:
    return jnp.where(x > _PAST_A_POLE, 1, x)
