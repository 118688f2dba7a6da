"""Group entropies of a probability distribution."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, is_false, nan_unless, working_dtype
from mirrorjax._sets import Axes, Axis, check_axis, on_simplex, resolve_axes
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import (
    MirrorMap,
    check_link,
    expm1_over,
    in_range,
    lambert_w,
    log1p_over,
)


def z_entropy(p: ArrayLike, alpha: chex.Numeric, link: Link, *, axis: Axis = (-1,)) -> Array:
    """The Z-entropy log_G(Σ pᵅ) / (1 − α), and its limit at α = 1.

    Args:
        p: Probabilities.
        alpha: The order, α ≥ 0.
        link: The group logarithm log_G.
        axis: The axis or axes of one distribution. None makes the whole array one.

    Examples:
        >>> print(geometry.z_entropy([0.25] * 4, 0.5, links.Kaniadakis(1.0)))
        1.5
    """
    return _entropy(_deform, check_link(link), p, alpha, axis, in_range(link))


def renyi_entropy(p: ArrayLike, alpha: chex.Numeric, *, axis: Axis = (-1,)) -> Array:
    """ln(Σ pᵅ) / (1 − α): `z_entropy` with `Natural()`. At α = 1 it is Shannon's entropy.

    Examples:
        >>> print(geometry.renyi_entropy([0.5, 0.5], 1.0))
        0.69314
    """
    return z_entropy(p, alpha, Natural(), axis=axis)


def tsallis_entropy(p: ArrayLike, q: chex.Numeric, *, axis: Axis = (-1,)) -> Array:
    """(Σ p^q − 1) / (1 − q): `z_entropy` of order q with `Tsallis(0)`.

    Examples:
        >>> print(geometry.tsallis_entropy([0.5, 0.5], 2.0))
        0.5
    """
    return z_entropy(p, q, Tsallis(0.0), axis=axis)


def super_exponential_entropy(
    p: ArrayLike, alpha: chex.Numeric, gamma: chex.Numeric, *, axis: Axis = (-1,)
) -> Array:
    """exp(W(R / γ)) − 1, where R is `renyi_entropy` and W is Lambert's function.

    This is the paper's entropy with λ = 1. `z_entropy` with the paper's `SuperExponential` link
    is a different function, exp(W((1 − α) R) / (γ (1 − α))) − 1.

    Examples:
        >>> print(geometry.super_exponential_entropy([0.25] * 4, 0.5, 1.0))  # 2² states
        1.0
    """
    if is_false(gamma > 0):
        raise ValueError(f"gamma must be positive, got {gamma}.")
    return _entropy(_super_exponential, gamma, p, alpha, axis, gamma > 0)


def _super_exponential(gamma: Array, renyi: Array, a: Array) -> Array:
    return jnp.expm1(lambert_w(renyi / gamma))


def _deform(link: Link, renyi: Array, a: Array) -> Array:
    """G(a·R) / a."""
    near = abs(a * renyi) < float(jnp.finfo(renyi.dtype).eps) ** 0.5
    quotient = link.G(a * renyi) / jnp.where(near, 1, a)
    return jnp.where(near, renyi * MirrorMap(link).slope(a * renyi / 2), quotient)


def _entropy(
    of_renyi: Callable[..., Array], shape: Any, p: Any, alpha: Any, axis: Axis, valid: Any
) -> Array:
    p = as_float(p)
    axes = resolve_axes(check_axis(axis), p.shape, "p")
    normalized = on_simplex(p, axes).squeeze(axes)
    if is_false(normalized):
        raise ValueError(f"p must be non-negative and sum to 1 along axis {axes}. Normalize it.")
    if jnp.ndim(alpha) or is_false(alpha >= 0):
        raise ValueError(f"The order must be one number, not negative, got {alpha}.")
    return nan_unless(valid & normalized & (alpha >= 0), _compiled(of_renyi, axes, shape, p, alpha))


@functools.partial(BoundedJit, static_argnums=(0, 1))
def _compiled(
    of_renyi: Callable[..., Array], axes: Axes, shape: Any, p: Array, alpha: Any
) -> Array:
    dtype = working_dtype(p)
    shape, x, alpha = jax.tree.map(lambda x: jnp.asarray(x, dtype), (shape, p, alpha))
    a, log = 1 - alpha, jnp.log(jnp.where(x > 0, x, 1))
    # Near α = 1 go through (Σ pᵅ − 1) / a. Elsewhere that would lose a small Σ pᵅ.
    log_sum = jax.nn.logsumexp(alpha * log, axes, where=x > 0)
    near = abs(log_sum) < 0.5
    surprise = jnp.where(jnp.expand_dims(near, axes), -log, 0)
    tsallis = jnp.sum(x * expm1_over(a, surprise), axes)
    renyi = jnp.where(near, log1p_over(a, tsallis), log_sum / jnp.where(near, 1, a))
    return of_renyi(shape, renyi, a).astype(p.dtype)
