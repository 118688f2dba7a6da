"""Checks of the domains that users pass."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirrorjax._plumbing.checks import is_false, is_traced
from mirrorjax._sets._region import Box, Region, fields
from mirrorjax._sets._slices import Axes, on_simplex, resolve_axes

FREE_PARAMETER = "If it is a free parameter, such as an intercept, give it mj.Box() as its domain."
_SHAPED = "domain must be one Simplex or Box, or a pytree of them shaped as the weights are"


def domains_for(domain: Any, weights: Any) -> list[Region | None]:
    """The domain of each leaf, given one for all or a pytree of them that is a prefix."""

    def is_one(x: Any) -> bool:
        return x is None or isinstance(x, Region)

    if is_one(domain):
        return [domain] * len(jax.tree.leaves(weights))
    # They are matched by their keys, so that a dict also fits a Flax state or a named tuple.
    pairs = jax.tree.leaves_with_path(check_domain(domain), is_leaf=is_one)
    domains = {_keys(path): one for path, one in pairs}
    found, unused = [], set(domains)
    for path, w in jax.tree.leaves_with_path(weights, is_leaf=_is_empty):
        keys = _keys(path)
        if _is_empty(w):  # As where `optax.masked` has left out a part, with all its domains.
            unused -= {other for other in domains if other[: len(keys)] == keys[: len(other)]}
            continue
        prefix = next((keys[:i] for i in range(len(keys) + 1) if keys[:i] in domains), None)
        if prefix is None:
            raise ValueError(f"{_SHAPED}: it has none for {jax.tree_util.keystr(path)}.")
        found.append(domains[prefix])
        unused.discard(prefix)
    if unused:
        raise ValueError(f"{_SHAPED}: the weights have no {sorted(map(list, unused), key=str)}.")
    return found


def _keys(path: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _is_empty(tree: Any) -> bool:
    return not jax.tree.leaves(tree)


def check_domain(domain: Any, single: bool = False) -> Any:
    """Returns `domain` if it is None, a `Simplex`, a `Box` or, unless `single`, a tree of them."""
    leaves = [domain] if single else jax.tree.leaves(domain, lambda x: isinstance(x, Region))
    if not all(x is None or isinstance(x, Region) for x in leaves):
        raise TypeError(
            f"domain must be a Simplex or a Box, as in mj.Simplex(upper=0.1), got {domain!r}."
        )
    return domain


def axes_for(domain: Region | None, axis: Axes | None, shape: tuple[int, ...], name: str) -> Axes:
    """The axes of one simplex. A box is one whole, of any shape."""
    return resolve_axes(None if isinstance(domain, Box) else axis, shape, name)


def resolution(bounds: Any, dtype: Any) -> float:
    """The relative error that rounding can leave in a sum of bounds."""
    dtypes = [x.dtype for x in jax.tree.leaves(bounds) if hasattr(x, "dtype")]
    return max(map(_resolution, (dtype, *dtypes)))


@functools.cache  # JAX's queries of a dtype would be a tenth of a small solve.
def _resolution(dtype: Any) -> float:
    if not jnp.issubdtype(dtype, jnp.floating):
        return 0
    return float(jnp.finfo(dtype).eps) * (4 if jnp.finfo(dtype).bits > 16 else 0.5)


def check_feasible(region: Region | None, shape: tuple[int, ...], axes: Axes, dtype: Any) -> None:
    """Raises if the domain is known to be empty, or not to fit weights of this shape."""
    if region is None or is_traced(region) or not all(isinstance(n, int) for n in shape):
        return
    lower, upper, *totals = fields(region, shape, axes, np, float)
    if is_false((lower < np.inf) & (upper > -np.inf)) or is_false(np.isfinite(totals)):
        raise ValueError(
            "The domain's bounds must not be NaN, and its total must be finite. "
            "For no bound, pass lower=-jnp.inf or upper=jnp.inf."
        )
    if is_false(lower <= upper):
        index = tuple(np.argwhere(lower > upper)[0].tolist())
        raise ValueError(
            f"The domain is empty: lower is {lower[index]:g} and upper {upper[index]:g} at index "
            f"{index}. Make lower at most upper."
        )
    if isinstance(region, Box):
        return
    (total,), slack = totals, resolution(region, jax.dtypes.canonicalize_dtype(dtype))
    for name, bound, sign, side in (("lower", lower, 1, "above"), ("upper", upper, -1, "below")):
        sums = bound.sum(axes, keepdims=True)
        empty = sign * (sums - total) > slack * abs(bound).sum(axes, keepdims=True)
        if empty.any():
            raise ValueError(
                f"The domain is empty: {name} sums to {sums[empty][0]:.15g}, which is {side} the "
                f"total of {total[empty][0]:.15g}. Loosen {name}, or change total."
            )


def contains(region: Region | None, w: Any, axes: Axes) -> Any:
    """For each slice, whether it lies in the domain up to rounding.

    Concrete values are judged in NumPy, so the verdict can be read even inside a trace.
    """
    if region is None:
        return on_simplex(w, axes)
    xp: Any = jnp if is_traced((region, w)) else np
    eps = max(float(jnp.finfo(w.dtype).eps), resolution(region, np.float32))
    w = xp.asarray(w).astype(np.float32 if xp is jnp and w.dtype.itemsize < 8 else np.float64)
    lower, upper, *totals = fields(region, w.shape, axes, xp, w.dtype)
    inside = (w >= lower - eps * abs(lower)) & (w <= upper + eps * abs(upper)) & xp.isfinite(w)
    if isinstance(region, Box):
        return inside.all(axes, keepdims=True)
    depth = xp.where(lower > -np.inf, abs(lower), 0).max(axes, keepdims=True)
    size = xp.maximum(abs(w).sum(axes, keepdims=True), depth)
    summed = abs(w.sum(axes, keepdims=True) - totals[0]) <= (1e-4 + 2 * eps) * size
    return inside.all(axes, keepdims=True) & summed


def warn_if_fixed(
    name: str, region: Region | None, shape: tuple[int, ...], axes: Axes, stacklevel: int = 3
) -> None:
    """A simplex of one weight, among other arrays, was most likely meant to be a parameter."""
    if region is None and all(shape[a] == 1 for a in axes):
        message = f"{name} is a simplex of one weight, so it stays 1. {FREE_PARAMETER}"
        warnings.warn(message, stacklevel=stacklevel)
