"""What each simplex tells the others of the last step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, root
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._spectral._secant import ROUNDING, Secant


class Report(NamedTuple):
    """They all hear the maximum of each field, which for a flag is whether any raises it."""

    failed: Array  # Its gradient is not finite.
    zeroed: Array
    edited: Array
    stirred: Array  # Its weights differ from the anchor's at all,
    moved: Array  # by more than rounding error,
    strode: Array  # or in the first half of their digits.
    pushed: Array  # Its rate should move it by far more than rounding error.
    drift: Array  # How far its change in gradient would move it, in units in the last place.
    unit: Array
    moving_unit: Array  # The same, or 0 if it has not `moved`.
    # The rest is memory, which every simplex holds a copy of.
    started: Array
    checked: Array  # It is known whether the loss drifts.
    drifting: Array
    scores: Array


def report(simplex: Block, secant: Secant) -> Report:
    old, eps = simplex.memory, float(jnp.finfo(simplex.w.dtype).eps)
    drift = secant.rates * root(ratio(secant.variance, secant.reach)) / eps
    return Report(
        failed=secant.alive & ~secant.seen.finite,
        zeroed=secant.zeroed,
        edited=secant.edited,
        stirred=secant.distance > 0,
        moved=secant.moved,
        strode=secant.distance > eps**-0.5,
        pushed=secant.push[jnp.argmax(old.scores)] > ROUNDING**2,
        drift=jnp.where(secant.alive, jnp.max(drift), 0),
        unit=secant.unit,
        moving_unit=jnp.where(secant.moved, secant.unit, 0),
        started=old.scale > 0,
        checked=old.allowance != 0,
        drifting=old.allowance < 0,
        scores=old.scores,
    )
