"""A learning rate or a schedule, as a checked function of the step count."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import is_false, is_traced, nan_unless, snap
from mirrorjax._plumbing.control import counted_loop

# How far below 0 a schedule can end, for each unit of its largest value. It works in float32.
_ROUNDING = 2.0**-22
# `inject_hyperparams` passes on a schedule's value but not the schedule. Its size is taken as this.
_UNSEEN_PEAK = 128
_COUNT_BITS = 32


def as_schedule(learning_rate: optax.ScalarOrSchedule) -> Callable[[Array], Any]:
    """The rate at each step. One that is really negative raises, or is NaN if it is traced."""
    if not callable(learning_rate):
        typed = jax.typeof(_one_number(learning_rate)).weak_type  # By a person, not computed.
        rate = _checked(snap(learning_rate, 0, slack=_ROUNDING * (1 if typed else _UNSEEN_PEAK)))
        return lambda count: rate

    def rate_at(count: Array) -> Any:
        rate = _one_number(learning_rate(count))
        if not is_traced(rate) and rate >= 0:
            return _checked(rate)

        def look_back(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier, peak = carry
            value = jax.lax.stop_gradient(jnp.asarray(learning_rate(earlier), peak.dtype))
            return earlier >> 1, jnp.maximum(peak, value)

        # Halving the count again and again meets a warm-up's peak to within a factor of 2.
        start = count, jnp.zeros_like(rate)
        _, peak = counted_loop(lambda _: rate < 0, look_back, start, _COUNT_BITS, _COUNT_BITS)
        return _checked(snap(rate, 0, slack=4 * _ROUNDING * peak))

    return rate_at


def _one_number(rate: Any) -> Any:
    if not isinstance(rate, int | float) and getattr(rate, "shape", None) != ():
        raise TypeError(
            f"learning_rate must be one number or a schedule, got {rate!r}. "
            "Use jax.vmap to run several."
        )
    return rate


def _checked(rate: Any) -> Any:
    valid = (rate >= 0) & (rate < math.inf)
    if is_false(valid):
        raise ValueError(
            f"learning_rate must be finite and not negative, got {rate}. "
            "To maximize, negate the gradient instead."
        )
    return nan_unless(valid, rate)
