"""Exact projections onto the simplex, found without sorting."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import any_instance
from mirrorjax._cache import BoundedJit
from mirrorjax._checks import as_float, is_false, is_traced, nan_unless, working_dtype
from mirrorjax.geometry._euclidean import euclidean_projection
from mirrorjax.geometry._slices import Axes, Axis, check_axis, resolve_axes
from mirrorjax.links import Link, Tsallis
from mirrorjax.links._usable import check_usable

_MAX_STEPS = 200


def project(w: Any, link: Link | None = None, *, axis: Axis = (-1,)) -> Array:
    """The Bregman projection of `w` onto the simplex: argminₓ D_f(x ‖ w).

    The result is xᵢ = f⁻¹(f(wᵢ) − λ), clipped at 0, for the λ at which it sums to 1.

    Args:
        w: Non-negative weights. The Euclidean link takes any real numbers.
        link: The link f. The default is the Euclidean one, `Tsallis(0)`.
        axis: Each slice along this axis, or these axes, is projected on its own.
            None projects the whole array.

    Example:
        >>> print(geometry.project(jnp.array([1.0, 0.5, -0.2])))
        [0.75 0.25 0.  ]
        >>> print(geometry.project(jnp.array([3.0, 1.0]), links.Natural()))
        [0.75 0.25]
    """
    link = Tsallis(0.0) if link is None else link
    usable, w = check_usable(link), as_float(w)
    axes = resolve_axes(check_axis(axis), w.shape, "w")
    euclidean = is_euclidean(link)
    if not euclidean and not is_traced((link, w)) and is_false(~(w < 0)):
        raise ValueError(f"w has negative entries, which {link!r} cannot take. Use Tsallis(0).")
    return nan_unless(usable, _project(None if euclidean else link, w, axes))


def is_euclidean(link: Link) -> bool:
    """Whether `link` is known, without tracing, to be the Euclidean one."""
    return not is_traced(link) and not is_false(jax.device_get(link)._is_euclidean())


@functools.partial(BoundedJit, static_argnames="axes")
def _project(link: Link | None, w: Array, axes: Axes) -> Array:
    x = w.astype(working_dtype(w))
    if link is None:
        return euclidean_projection(x, axes).astype(w.dtype)
    link = link._astype(x.dtype)
    valid = jnp.all(((x >= 0) | link._is_euclidean()) & (x < jnp.inf), axes, keepdims=True)
    x, u = jnp.where(x < 0, 0, x), jnp.where(x < 0, x, 0)

    # Far from the simplex λ would cancel against f(x), so first move the largest weight to 1.
    y = link._forward(x) + u
    top = jax.lax.stop_gradient(jnp.max(y, axes, keepdims=True))
    one, share = _landmarks(link, x, axes)
    remote, dead = (top > one) | (top < 2 * share - one - 1), y == -jnp.inf
    moved = link._step(jnp.ones_like(x), jnp.where(remote & ~dead, y - top, 0))
    x, u = jnp.where(remote & ~dead, moved, x), jnp.where(remote, 0, u)
    return nan_unless(valid, projected_step(link, x, u, axes)).astype(w.dtype)


def _landmarks(link: Link, w: Array, axes: Axes) -> tuple[Array, Array]:
    """f(1) and f(1/n)."""
    size = math.prod(w.shape[a] for a in axes)
    one, share = jax.lax.stop_gradient(link)._forward(jnp.asarray([1, 1 / size], w.dtype))
    return one, share


def projected_step(link: Link, w: Array, u: Array, axes: Axes) -> Array:
    """The exact mirror step: f⁻¹(f(w) + u − λ), clipped at 0, for the λ that makes it sum to 1."""
    frozen = jax.lax.stop_gradient(link)
    one, share = _landmarks(link, w, axes)
    height = frozen._forward(jax.lax.stop_gradient(w))

    def mobility(x: Array) -> Array:
        return jnp.where(x > 0, frozen._mobility(x), 0)

    return shift_onto_simplex(
        lambda u: link._step(w, u), mobility, w, u, one - height, share - height, axes
    )


class _Search(NamedTuple):
    level: Array
    low: Array
    high: Array
    last_excess: Array
    going: Array


def shift_onto_simplex(
    step: Callable[[Array], Array],
    mobility: Callable[[Array], Array],
    w: Array,
    u: Array,
    to_one: Array,
    to_share: Array,
    axes: Axes,
) -> Array:
    """`step(u − λ)` for the λ at which each slice sums to 1, by safeguarded Newton steps.

    Args:
        step: The new weights after an update. Elementwise and non-decreasing.
        mobility: The derivative of `step`, as a function of the new weights.
        w: The weights that `step` starts from.
        u: The update.
        to_one: For each entry, the update that takes it to 1.
        to_share: The update that takes it to 1/n.
        axes: The axes of one simplex.
    """
    eps = float(jnp.finfo(u.dtype).eps)
    total = functools.partial(jnp.sum, axis=axes, keepdims=True)

    def bounds(u: Array) -> tuple[Array, Array]:
        # At the lower bound one weight is 1; at the upper bound none is above 1/n.
        low, high = (jnp.max(u - x, axes, keepdims=True) for x in (to_one, to_share))
        return jax.lax.stop_gradient((low, high))

    # Move a huge λ into u, where it cancels exactly, and leave a small one alone.
    u = u - jnp.clip(0, *bounds(u))
    low, high = bounds(u)

    def refine(carry: tuple[_Search, int]) -> tuple[_Search, int]:
        s, count = carry
        x = step(u - s.level)
        excess = total(x) - 1
        low, high = jnp.where(excess > 0, s.level, s.low), jnp.where(excess > 0, s.high, s.level)
        newton = s.level + excess / total(mobility(x))
        trusted = (newton > low) & (newton < high) & (abs(excess) < 0.75 * s.last_excess)
        level = jnp.where(trusted, newton, _between(low, high))
        going = s.going & (abs(excess) > 4 * eps) & (level > low) & (level < high)
        # Once Newton stops helping this close to the answer, what is left is rounding.
        going &= (abs(excess) > 256 * eps) | trusted
        level = jnp.where(going, level, s.level)
        return _Search(level, low, high, jnp.where(trusted, abs(excess), jnp.inf), going), count + 1

    def solve(_excess: Callable[[Array], Array], level: Array) -> Array:
        margin = 4 * eps * jnp.maximum(abs(low), abs(high))
        unknown = jnp.full_like(level, jnp.inf)
        start = _Search(level, low - margin, high + margin, unknown, jnp.ones_like(level, bool))
        return jax.lax.while_loop(
            lambda carry: (carry[1] < _MAX_STEPS) & any_instance(carry[0].going), refine, (start, 0)
        )[0].level

    # To first order, λ is the mean of u weighted by how freely each weight moves.
    free = mobility(jax.lax.stop_gradient(w))
    first_order = total(free * jax.lax.stop_gradient(u)) / total(free)
    guess = jnp.clip(jnp.where(jnp.isfinite(first_order), first_order, 0), low, high)
    level = jax.lax.custom_root(
        lambda level: total(step(u - level)) - 1,
        guess,
        solve,
        lambda linear, b: b / linear(jnp.ones_like(b)),
    )
    x = step(u - level)
    return x / total(x)


def _between(low: Array, high: Array) -> Array:
    """The middle of a bracket, by magnitude while it spans several orders of it."""
    wide = high - low > 16 * (1 + jnp.minimum(abs(low), abs(high)))
    return jnp.where(wide, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2), (low + high) / 2)
