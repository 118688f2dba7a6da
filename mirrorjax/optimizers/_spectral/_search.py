"""One line search for all simplices: the verdict on the last step, and the length of the next.

It has no values of the loss. It takes the rise from the slopes at both ends of the step, as the
approximate Wolfe condition does (Hager and Zhang, 2005):

    rise = s·g + s·y / 2.

That needs a loss that stands still. The loss drifts if other parameters are being trained, or if
the gradient is an average or noisy. So the weights pause for one step after their first. If the
gradient changes all the same, there is no line search until a later pause finds it unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio
from mirrorjax.optimizers._spectral._report import Report
from mirrorjax.optimizers._spectral._secant import ROUNDING

_ARMIJO = 1e-4  # The share of the predicted fall that a step must achieve.
_BACKTRACK = 0.1, 0.5  # The least and the most of a rejected step that is tried next.
# A step may predict this many times the fall that the last one did. A steep slope, as beside the
# pole of a logarithm, holds only briefly, and over a long step it would hide any rise.
_TRUST = 10.0
_RECHECK = 16  # Under drift, the weights pause once in so many steps.


class Sums(NamedTuple):
    """The sums of `Secant` over all simplices, in the metric p·m and in one unit."""

    slope: Array
    curvature: Array
    length: Array
    variance: Array


class Verdict(NamedTuple):
    accepted: Array  # The current weights become the anchor.
    learned: Array  # The rates learn from this secant.
    fraction: Array  # How much of the next step is taken, or of a rejected one tried again.
    searching: Array  # The last step was ours, on a loss that stands still.
    checked: Array
    drifting: Array
    doubted: Array  # Even at the anchor, the gradient has proved not to be finite.


def judge(heard: Report, sums: Sums, count: Array) -> Verdict:
    failed = heard.started & heard.failed  # At the start there is nowhere to go back to.
    paused = heard.started & ~heard.stirred
    # An average that has nearly settled still lags, so only no change at all ends a drift.
    drifted = heard.drift > jnp.where(heard.drifting, 0, ROUNDING)
    drifting = jnp.where(paused & ~failed, drifted, heard.drifting)
    checked = heard.checked | (paused & ~failed)

    searching = ~drifting & ~heard.edited
    fell = sums.slope + sums.curvature / 2 <= _ARMIJO * sums.slope
    accepted = ~failed & (fell | ~searching | ~heard.moved | ~heard.started)

    # The minimum of the parabola through both slopes.
    backtrack = jnp.clip(jnp.where(failed, 0, ratio(-sums.slope, sums.curvature)), *_BACKTRACK)
    # If even a short step fails, the anchor's gradient may be out of date. A pause renews it.
    hopeless = ~accepted & ((sums.slope >= 0) | ~heard.strode)
    pause = hopeless | jnp.where(drifting, count % _RECHECK == 0, heard.started & ~checked)
    return Verdict(
        accepted=accepted,
        learned=accepted | (~failed & ~checked),
        fraction=jnp.where(pause, 0, jnp.where(accepted, 1, backtrack)),
        searching=searching,
        checked=checked,
        drifting=drifting,
        doubted=failed & paused,
    )


def step_fraction(verdict: Verdict, sums: Sums, slope: Array, has_momentum: Array) -> Array:
    """How far to go towards the trial point, along which the loss has this slope."""
    trusted = jnp.minimum(ratio(_TRUST * abs(sums.slope), -slope, 1), 1)
    trusted = jnp.where(verdict.searching & (sums.slope != 0), trusted, 1)
    # Bounds can turn momentum uphill. After a pause there is none.
    trusted = jnp.where(has_momentum & (slope >= 0), 0, trusted)
    return verdict.fraction * jnp.where(verdict.accepted, trusted, 1)
