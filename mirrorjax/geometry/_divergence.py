"""Bregman divergences."""

import functools

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, nan_unless, working_dtype
from mirrorjax._sets import Axes, Axis, check_axis, resolve_axes
from mirrorjax.links import Link
from mirrorjax.links.internal import (
    MirrorMap,
    check_link,
    in_range,
    integrate,
)


def bregman_divergence(x: ArrayLike, y: ArrayLike, link: Link, *, axis: Axis = (-1,)) -> Array:
    """D_f(x ‖ y) = Σ h(x) − h(y) − f(y)·(x − y), where h is the link's potential.

    `Natural()` gives the Kullback–Leibler divergence, `Tsallis(0)` half the squared distance and
    `Tsallis(2)` the Itakura–Saito distance. It keeps its relative accuracy as x nears y.

    Args:
        x: Non-negative weights, which need not sum to 1.
        y: Likewise, broadcast against `x`.
        link: The link f.
        axis: The axis or axes to sum over. None sums over all.

    Examples:
        >>> print(geometry.bregman_divergence([1.0, 0.0], [0.5, 0.5], links.Natural()))  # ln 2
        0.69314
    """
    x, y = jnp.broadcast_arrays(as_float(x), as_float(y))
    return _divergence(check_link(link), x, y, resolve_axes(check_axis(axis), x.shape, "x"))


@functools.partial(BoundedJit, static_argnames="axes")
def _divergence(link: Link, x: Array, y: Array, axes: Axes) -> Array:
    valid, result_dtype = in_range(link), jnp.result_type(x, y)
    dtype = working_dtype(x, y)
    f, x, y = MirrorMap.of(link, dtype), x.astype(dtype), y.astype(dtype)

    # Between positive weights, integrate (x − s)·f′(s) from y to x, over ln s. Nothing cancels.
    inside = (x > 0) & (y > 0)
    to, start = jnp.where(inside, x, 1), jnp.where(inside, y, 1)
    close = abs(to - start) < start / 2
    span = jnp.where(
        close, jnp.log1p(jnp.where(close, to - start, 0) / start), jnp.log(to) - jnp.log(start)
    )

    def integrand(s: Array) -> Array:
        point = jnp.exp(jnp.log(to) - s * span)
        rest = jnp.where(close, -to * jnp.expm1(-s * jnp.where(close, span, 0)), to - point)
        return f.derivative(point) * point * rest

    between = span * integrate(integrand, dtype, panels=12)

    a, b = jnp.where(inside | (x == y), 1, x), jnp.where(inside | (x == y), 1, y)
    from_edge = f.potential(a) - f.potential(b) - f.forward(b) * (a - b)
    # With y = 0 and no floor to f, both terms can be infinite.
    from_edge = jnp.where((b == 0) & (f.forward(b) == -jnp.inf), jnp.inf, from_edge)
    terms = nan_unless((x >= 0) & (y >= 0), jnp.where(inside, between, from_edge))
    return nan_unless(valid, jnp.sum(terms, axes)).astype(result_dtype)
