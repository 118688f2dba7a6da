"""Which of the candidate geometries all simplices step in, and whether it may make exact zeros.

The short rate over the long one is 1 where the loss looks round in a metric. A geometry's score is
a fading sum of that ratio's logarithm, and the top score wins.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax.optimizers import _barzilai_borwein as bb
from mirrorjax.optimizers._spectral._report import Report
from mirrorjax.optimizers._spectral._search import Verdict

_FADE = 0.9  # So a score remembers about ten steps.
_FAR_BEHIND = 6.0  # A Euclidean score this far below the best shows a loss like a logarithm.
_BARRED = -1e4  # The lasting score of a geometry whose zeros the loss may not bear.


class Geometry(NamedTuple):
    scores: Array
    choice: Array
    zeros: Array


def choose(heard: Report, verdict: Verdict, long: Array, short: Array) -> Geometry:
    index = jnp.arange(len(heard.scores))
    last = len(index) - 1  # The Euclidean one, or the user's link. No other makes exact zeros.

    measured = verdict.accepted & heard.moved & ~verdict.drifting & (long > 0)
    scores = jnp.where(measured, _FADE * heard.scores + bb.fit(long, short), heard.scores)
    # A geometry loses a point if its step was rejected, or could not move the weights that need it.
    stalled = heard.pushed & heard.stirred & ~heard.moved
    used = index == jnp.argmax(heard.scores)
    scores = jnp.where(used & (stalled | ~verdict.accepted), scores - 1, scores)

    barred = (heard.scores <= _BARRED) | (scores < jnp.max(scores) - _FAR_BEHIND)
    barred |= heard.failed & heard.zeroed
    scores = jnp.where(barred & (index == last), _BARRED, scores)

    # Under drift the scores say little, and the middle geometry is safe for any loss. A zero
    # would be final there, since nothing trains the parameters of a component without weight.
    choice = jnp.where(verdict.drifting, last // 2, jnp.argmax(scores))
    return Geometry(scores, choice, (choice == last) & ~barred[last] & ~verdict.drifting)
