"""The rate rule of the solvers' gradient steps and of `spectral`.

With s and y the last change in the weights and in the gradient, and m the link's mobility, the
two Barzilai–Borwein rates are long = Σ s²/m ÷ s·y and short = s·y ÷ Σ m (y − ȳ)². They are
alternated as in the adaptive (ABB) method, under a non-monotone line search. `spectral` also
chooses the geometry in which the two agree best.
"""

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, root

CANDIDATES = 1, 0.5, 0  # The values of q to choose among, with ties going to the first.
_FADE = 0.9  # How much of the allowance is left after a step.
_ARMIJO = 1e-4
_WORST_FIT = 1e-6  # Keeps one secant from deciding a score.


def secant_terms(s: Array, y: Array, mobility: Array, free: Array) -> list[Array]:
    """Arrays whose sums go to `secant_rates`. `free` marks the weights that no bound holds."""
    weight = jnp.where(free, mobility, 0)
    return [ratio(s * s, mobility), weight, weight * y, weight * y * y]


def secant_rates(curvature: Array, sums: list[Array]) -> tuple[Array, Array]:
    """`long_and_short`, given s·y and the sums of `secant_terms`."""
    length, weight, first, second = sums
    return long_and_short(length, curvature, second - first * ratio(first, weight))


def long_and_short(length: Array, curvature: Array, variance: Array) -> tuple[Array, Array]:
    """The two rates, from Σ s²/m, s·y and Σ m (y − ȳ)². Both are 0 unless s·y is positive."""
    long = ratio(length, curvature)
    return long, jnp.where(long > 0, jnp.minimum(ratio(curvature, variance, long), long), 0)


def acceptable(rise: Array, slope: Array, allowance: Array) -> Array:
    """Whether a step keeps the loss under a fading maximum of its past, `allowance` above it."""
    return rise <= allowance + _ARMIJO * slope


def next_allowance(allowance: Array, rise: Array) -> Array:
    return _FADE * (allowance - rise)


def after_acceptance(rate: Array, long: Array, short: Array, growth: float) -> Array:
    """The short rate if it is far below the long one, and else the long one.

    Along a line without curvature the rate grows by `growth`.
    """
    chosen = jnp.where(short < long / 2, short, long)
    return jnp.where((long > 0) & (long < jnp.inf), chosen, growth * rate)


def after_rejection(rate: Array, long: Array) -> Array:
    """A lower rate: the one that would have minimized a quadratic, within limits."""
    return jnp.where(long > 0, jnp.clip(long, rate / 1e3, rate / 2), rate / 4)


def fit(long: Array, short: Array) -> Array:
    """ln(short / long), which is 0 where the loss looks round in a metric and else negative."""
    return jnp.log(jnp.maximum(ratio(short, long, 1), _WORST_FIT))


def mobilities(height: Array) -> list[Array]:
    """wᵠ for each of `CANDIDATES`."""
    return [height, root(height), jnp.ones_like(height)]
