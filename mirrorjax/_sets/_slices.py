"""Which entries of an array form one simplex, and reductions over them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Axis = int | Sequence[int] | None
Axes = tuple[int, ...]


def check_axis(axis: Any) -> Axes | None:
    """`axis` as a hashable tuple, or None for a whole array."""
    if axis is None:
        return None
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if any(isinstance(a, Array) for a in axes):
        raise TypeError(
            "axis must be static, but it is a JAX array. With optax.inject_hyperparams, pass "
            "static_args='axis' or write the axis as a tuple, such as (0,)."
        )
    if not axes or not all(isinstance(a, int | np.integer) for a in axes):
        raise TypeError(f"axis must be an int, a non-empty tuple of ints or None, got {axis!r}.")
    return tuple(int(a) for a in axes)


def resolve_axes(axis: Axes | None, shape: tuple[int, ...], name: str) -> Axes:
    """The non-negative axes that `axis` names in an array of this shape."""
    if axis is None:
        return tuple(range(len(shape)))
    if not all(-len(shape) <= a < len(shape) for a in axis):
        raise ValueError(
            f"axis={axis} does not exist in {name}, which has shape {shape}. Choose an axis it "
            "has, or None for the whole array. A free parameter needs mj.Box() as its domain, or "
            "another optimizer through optax.partition."
        )
    axes = tuple(sorted({a % len(shape) for a in axis}))
    if len(axes) < len(axis):
        raise ValueError(f"axis={axis} names an axis of {name} twice. List each once.")
    return axes


def dot(x: Array, y: Array, axes: Axes) -> Array:
    """Σ x·y over each slice, with the axes kept. On a CPU a product and a sum is far slower."""
    batch = tuple(a for a in range(x.ndim) if a not in axes)
    total = jax.lax.dot_general(x, y, ((axes, axes), (batch, batch)), precision="highest")
    return jnp.expand_dims(total, axes)


def on_simplex(w: Any, axes: Axes | None) -> Any:
    """For each slice, whether it is non-negative and, unless `axes` is None, sums to 1.

    Concrete weights are judged in NumPy, so the verdict can be read even inside a trace.
    """
    info = jnp.finfo(w.dtype)
    xp: Any = jnp if isinstance(w, jax.core.Tracer) else np
    w = xp.asarray(w).astype(np.float32 if xp is jnp and info.bits < 64 else np.float64)
    signs = (w >= 0) & (w < np.inf)
    if axes is None:
        return signs
    slack = (
        1e-4
        + 2 * float(info.eps)
        + math.prod(w.shape[a] for a in axes) * float(info.smallest_subnormal)
    )
    return signs.all(axes, keepdims=True) & (abs(w.sum(axes, keepdims=True) - 1) <= slack)


def as_slices(x: Array, axes: Axes) -> Array:
    """A matrix with a row for each slice along these axes."""
    last = range(-len(axes), 0)
    return jnp.moveaxis(x, axes, last).reshape(-1, math.prod(x.shape[a] for a in axes))


def from_slices(slices: Array, shape: tuple[int, ...], axes: Axes) -> Array:
    """The inverse of `as_slices`."""
    order = [a for a in range(len(shape)) if a not in axes] + list(axes)
    return jnp.moveaxis(slices.reshape([shape[a] for a in order]), range(len(shape)), order)
