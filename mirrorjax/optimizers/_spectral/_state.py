"""What `spectral` remembers. The fields and their shapes are a stored format."""

from typing import Any, NamedTuple

import optax
from jax import Array

from mirrorjax._plumbing.export import serializable


@serializable
class SpectralState(NamedTuple):
    """The state of `spectral`. Every field but `count` is a pytree like the weights.

    Attributes:
        count: The number of steps taken.
        weights: As in `MirrorState`.
        rounded: As in `MirrorState`.
        q: For each simplex, the Tsallis index of its last step. None for a link without one.
        rate: For each simplex, the rate of its last step.
        anchor: The last point that the line search accepted.
        gradient: The gradient there, less its mean and over `scale`.
        scale: A quarter of that gradient's range, and 0 until there is a finite one. It is the
            unit of `gradient` and `rates`, so that a loss of any size overflows nothing.
        allowance: Only its sign counts. It is positive if the loss has been seen to stand still
            while the weights do, negative if it has been seen to drift, and 0 before either.
        rates: For each simplex, its own part of the rate in each geometry that can be chosen.
        scores: How well each has fitted lately.
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params
    q: Any
    rate: Any
    anchor: Any
    gradient: Any
    scale: Any
    allowance: Any
    rates: Any
    scores: Any


class Memory(NamedTuple):
    """The memory of one simplex: the last fields of `SpectralState`."""

    q: Any
    rate: Array
    anchor: Array
    gradient: Array
    scale: Array
    allowance: Array
    rates: Array
    scores: Array
