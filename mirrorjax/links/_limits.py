"""Probes of a generator G: its limits, and where it increases."""

import math
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit

_DEPTH = math.log(1e30)  # Links are probed for weights from 1e-30 to 1e30.
_GRID = _DEPTH * np.linspace(0, 1, 256) ** 2
_FAR = 1e18  # Stands in for infinity where G cannot take it. Its square is still a float32.


class Generator(Protocol):
    """What the probes read of a link."""

    _monotone: ClassVar[bool]

    def G(self, t: Array) -> Array: ...
    def _slope(self, t: Array) -> Array: ...
    def _range(self, dtype: Any) -> tuple[Array, Array]: ...
    def _astype(self, dtype: Any) -> Self: ...


def unbounded(dtype: Any) -> tuple[Array, Array]:
    """The range of a G with neither floor nor ceiling."""
    return jnp.asarray(-jnp.inf, dtype), jnp.asarray(jnp.inf, dtype)


def floor_and_ceiling(link: Generator, dtype: Any) -> tuple[Array, Array]:
    """G(−∞) and G(+∞) where G levels off on the way there, and ∓∞ otherwise."""

    def limit(sign: Array) -> Array:
        probes = sign * jnp.asarray([jnp.inf, _FAR, _DEPTH, 1, 0], dtype)
        end, far, deep, near, origin = sign * jax.vmap(jax.lax.stop_gradient(link).G)(probes)
        end = jnp.where(jnp.isnan(end), far, end)
        slack = 16 * float(jnp.finfo(dtype).eps) * abs(end)
        finite = (end < _FAR / 1e3) & (end + slack >= deep) & (deep >= near) & (near > origin)
        # The value comes from infinity, its derivative in the parameters from far out.
        value = link.G(sign * jnp.where(finite, _FAR, 0).astype(dtype))
        value = sign * end + (value - jax.lax.stop_gradient(value))
        return jnp.where(finite, value, sign * jnp.inf)

    floor, ceiling = jax.vmap(limit)(jnp.asarray([-1, 1], dtype))
    return floor, ceiling


def value_at_zero(link: Generator, dtype: Any) -> Array:
    """log_G(0): the floor of G, or NaN if G is undefined or has turned back by then."""
    floor = link._range(dtype)[0]
    if link._monotone:
        return floor
    deep, near = jax.vmap(jax.lax.stop_gradient(link).G)(jnp.asarray([-_DEPTH, -1], dtype))
    return jnp.where(deep <= near, floor, jnp.nan)


def underflow(link: Generator, dtype: Any) -> Array:
    """The y below which exp_G(y) rounds to 0, or −∞ if G is undefined or has turned back there."""
    t = jnp.asarray(math.log(jnp.finfo(dtype).smallest_subnormal) - 1, dtype)
    link = jax.lax.stop_gradient(link)
    rising = link._monotone or link._slope(t) > 0
    return jnp.where(rising, link.G(t), -jnp.inf)


def slope_at_zero(link: Generator, dtype: Any) -> Array:
    """f′(0): infinite or 0 if f′ is still rising or falling at the smallest weights."""
    t = jnp.asarray([-_DEPTH, -_DEPTH / 2], dtype)
    deep, near = jax.vmap(lambda t: jax.lax.stop_gradient(link)._slope(t) * jnp.exp(-t))(t)
    trend = jnp.where(deep > near, jnp.inf, 0 * deep)
    return jnp.where(abs(deep - near) < 1e-4 * near, deep, trend)


def _sample(link: Generator, t: Any) -> tuple[Array, Array]:
    """G and G′ on a grid, in the widest dtype at hand."""
    t = jnp.asarray(t, float)
    link = jax.lax.stop_gradient(link._astype(t.dtype))
    return jax.vmap(link.G)(t), jax.vmap(link._slope)(t)


def _rising(value: Array, slope: Array) -> Array:
    """Where G rises, on a grid from 0 downwards. Underflow and overflow count as rising."""
    underflowed = (slope == 0) & (jnp.min(jnp.where(slope > 0, slope, 1), axis=0) < 1e-30)
    steep = jnp.max(jnp.where(slope > 0, slope, 0), axis=0) > 1e15
    return (slope > 0) | underflowed | (steep & (value == -jnp.inf))


@BoundedJit
def increases_below_one(link: Generator) -> Array:
    """Whether G increases for t ≤ 0."""
    return jnp.all(_rising(*_sample(link, -_GRID))[1:], axis=0)


@BoundedJit
def rises_past_one(link: Generator) -> Array:
    """Whether G increases from t = 0 until it has passed 1."""
    value, slope = _sample(link, _GRID[1:])
    passed = jnp.argmax(value > 1, axis=0)
    return jnp.any(value > 1, axis=0) & (
        passed < jnp.argmin(jnp.insert(slope > 0, 255, False, 0), 0)
    )


def describe_domain(link: Generator) -> str:
    """The interval of weights on which log_G increases, for an error message."""
    t = -_DEPTH * np.linspace(0, 1, 20_000)[1:] ** 2
    rising = np.asarray(_rising(*_sample(link, t)))
    edge = "a bound below 1e-30" if rising.all() else f"{math.exp(t[np.argmin(rising)]):.2g}"
    return f"its logarithm is defined and increasing only for weights above {edge}"
