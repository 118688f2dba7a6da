"""The rate of each simplex.

Simplices that share a loss change each other's gradients, so only sums over all of them measure
its curvature. Simplex i steps at the rate R·pᵢ. Its own pᵢ slowly follows ‖sᵢ‖/‖yᵢ‖, which keeps
simplices of any scale moving. R is the short Barzilai–Borwein rate in the metric p·m.

Under drift, y also measures what others did to the loss, and s·y can have any sign. Then R is
‖s‖/‖y‖, and a rate may only grow slowly (Malitsky and Mishchenko, 2020).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, root
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._spectral._report import Report
from mirrorjax.optimizers._spectral._search import Sums, Verdict
from mirrorjax.optimizers._spectral._secant import ROUNDING, Secant, largest

_GROWTH = 4.0  # Of a rate, along a line without curvature.
_CUT = 0.1  # Of a rate, when no part of its step could be used.
# How far pᵢ goes towards ‖sᵢ‖/‖yᵢ‖ in a step, in logarithms. A simplex whose moves are rounding
# error has no line search to keep it stable, so its pᵢ must fall sooner.
_PULL, _UNGUARDED_PULL = 0.1, 0.5
_DRIFTING_GROWTH = 1.1  # A rate that swings faster than this resonates with momentum.
# Under drift, how far a weight may move at first, relative to its size, and how that grows with
# each step. Weights that are fitted to parameters which are still random kill components.
_SLOW_START = 2e-3, 1.015


class Share(NamedTuple):
    """A simplex's part in the whole."""

    weight: Array  # Its unit over the one that all share, or 0 if it is left out of the sums.
    rates: Array  # pᵢ, if the secant is to be believed.
    sums: Sums


def share(simplex: Block, secant: Secant, heard: Report, count: Array) -> Share:
    # The first secant replaces a guess, and the next few are averaged with equal weights.
    pull = jnp.where(heard.checked, jnp.maximum(ratio(1.0, count), _PULL), 1)
    rates = secant.rates * _correction(secant, pull)

    # The rounding error of a large simplex that has converged would drown out a small one.
    moving = ratio(jnp.where(secant.moved, secant.unit, 0), heard.moving_unit)
    weight = jnp.where(heard.moved, moving, ratio(secant.unit, heard.unit))
    weight = jnp.where(secant.alive, weight, 0)
    terms = secant.slope, secant.curvature, ratio(secant.length, rates), secant.variance * rates
    return Share(weight, rates, Sums(*(weight * x for x in terms)))


def _correction(secant: Secant, pull: Array) -> Array:
    """What pᵢ is multiplied by."""
    eps, limit = float(jnp.finfo(pull.dtype).eps), largest(pull)
    pull = jnp.where(secant.moved, pull, jnp.maximum(pull, _UNGUARDED_PULL))
    whole = ratio(root(ratio(secant.length, secant.variance)), secant.rates)
    pulled = jnp.clip(whole, 1 / limit, limit) ** pull
    pulled = jnp.where(pull < 1, jnp.minimum(pulled, _GROWTH), pulled)

    # With one free weight there is no variance either, so only s·y can show a linear loss.
    straight = abs(secant.curvature) < -ROUNDING * eps * secant.slope
    correction = jnp.where(secant.variance > 0, pulled, jnp.where(straight, _GROWTH, 1))
    correction = jnp.where(secant.length > 0, correction, _GROWTH)

    # Rounding error may only lengthen a rate that is too short to make a larger move.
    too_short = (secant.push > 0) & (secant.push < jnp.where(secant.length > 0, ROUNDING, 1))
    return jnp.where(secant.moved | too_short, correction, jnp.minimum(correction, 1))


def shared_rate(short: Array, heard: Report, verdict: Verdict) -> Array:
    """R. Under drift it is part of each pᵢ, so that their growth can be limited."""
    rate = jnp.where(short > 0, short, _GROWTH)
    rate = jnp.where(heard.moved, rate, jnp.minimum(rate, 1))
    return jnp.where(verdict.drifting | ~heard.stirred, 1, rate)


def next_rates(
    simplex: Block, secant: Secant, share: Share, sums: Sums, verdict: Verdict, count: Array
) -> Array:
    """pᵢ, in the unit of the gradient at the next anchor."""
    drifting = root(ratio(sums.length, sums.variance, 1))
    drifting = share.rates * jnp.where(secant.distance > 0, drifting, 1)
    drifting = jnp.minimum(drifting, _DRIFTING_GROWTH * secant.rates)
    learned = jnp.where(verdict.drifting, drifting, share.rates)
    kept = secant.rates * jnp.where((verdict.fraction == 0) & (secant.distance > 0), _CUT, 1)
    rates = jnp.where(verdict.learned, learned, kept)
    rates = jnp.where(verdict.accepted, rates * secant.rescale, rates)

    (first, growth), limit = _SLOW_START, largest(rates)
    longest = jnp.where(verdict.drifting, jnp.minimum(first * growth**count, limit), limit)
    return jnp.clip(rates, secant.reach / limit**2, secant.reach * longest)
