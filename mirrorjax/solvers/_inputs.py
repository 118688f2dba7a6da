"""Checks of what users pass to a solver."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mirrorjax._plumbing.checks import is_false
from mirrorjax._plumbing.inputs import ARRAYS, as_array, float_dtype, is_array_like
from mirrorjax._plumbing.labels import Labels, axes_of, axes_within, check_among, check_order
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import (
    FREE_PARAMETER,
    Axis,
    Constraints,
    Region,
    RowBlock,
    axes_for,
    by_name,
    by_position,
    check_axis,
    check_feasible,
    checked_blocks,
    contains,
    domains_for,
    opened,
    positional_labels,
    warn_if_fixed,
)
from mirrorjax.links import Link
from mirrorjax.links.internal import check_usable, is_euclidean
from mirrorjax.solvers._request import MAX_STEPS, Layout


def as_weights(name: str, w: Any) -> Any:
    w = as_array(name, w)
    if not w.size:
        raise ValueError(f"{name} must be non-empty, got shape {w.shape}.")
    return w if jnp.issubdtype(w.dtype, jnp.floating) else w.astype(float)


class Weights(NamedTuple):
    """A pytree of weights, taken apart."""

    structure: Any
    arrays: list[Any]
    layout: Layout
    domains: list[Region | None]
    labels: Labels


def checked_weights(name: str, tree: Any, domain: Any, axis: Axis) -> Weights:
    structure: Any
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=is_array_like)
    if not pairs:
        raise ValueError(f"{name} must hold weights, such as jnp.full(n, 1 / n), got {tree!r}.")
    names = [name + jax.tree_util.keystr(path) for path, _ in pairs]
    arrays = [as_weights(name, w) for name, (_, w) in zip(names, pairs, strict=True)]
    domains = domains_for(domain, structure.unflatten(arrays))
    axis = check_axis(axis)
    leaves = zip(domains, arrays, names, strict=True)
    axes = tuple(axes_for(one, axis, w.shape, name) for one, w, name in leaves)
    layout = Layout(tuple(w.shape for w in arrays), axes, tuple(map(float_dtype, arrays)))
    labels = {name: axes_of(given) for name, (_, given) in zip(names, pairs, strict=True)}
    domains = [
        checked_domain(domains[i], layout, i, labels[name], name, arrays[i])
        for i, name in enumerate(names)
    ]
    if len(arrays) > 1:
        for leaf in zip(names, domains, layout.shapes, axes, strict=True):
            warn_if_fixed(*leaf, stacklevel=4)
    return Weights(structure, arrays, layout, domains, labels)


def check_function(fun: Any, args: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function of the weights, got {type(fun).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(x,).")


def as_pair(domain: Any) -> tuple[Any, Any]:
    """The domains of a game's two players."""
    if domain is None:
        return None, None
    if not isinstance(domain, tuple | list) or len(domain) != 2:
        raise TypeError(
            "domain must be a pair, for x and for y, as in (None, mj.Simplex(upper=0.1)); "
            f"got {domain!r}."
        )
    return domain[0], domain[1]


def checked_domain(
    domain: Region | None, layout: Layout, leaf: int, labels: list[Any], name: str, w0: Any
) -> Region | None:
    """One leaf's domain, matched to its labels. Raises if it is empty or the start is outside."""
    shape = layout.shapes[leaf]
    axes = layout.axes[leaf]
    domain = domain and opened(by_position(domain, shape, labels))
    check_feasible(domain, shape, axes, layout.dtype)
    if w0 is None or not is_false(contains(domain, w0, axes)):
        return domain
    if domain is not None:
        raise ValueError(
            f"{name} is outside the domain: it breaks a bound or misses the total. "
            f"Start from geometry.project({name}, domain=domain)."
        )
    raise ValueError(
        f"{name} must be non-negative and sum to 1 along axis {axes}. Clip it at 0 and divide it "
        f"by its sum, or start from jnp.full(n, 1 / n). {FREE_PARAMETER}"
    )


def check_labels(
    weights: Labels, layout: Layout, fun: Any, args: Any, constraints: Constraints
) -> None:
    """Raises if data that are read by position have the weights' labels in another order."""
    data = axes_within("fun", fun) | axes_within("args", args)
    data |= positional_labels(by_name(constraints))
    if any(weights.values()):
        check_order(weights, data)
    else:
        check_among(data, {length for shape in layout.shapes for length in shape})


def checked_constraints(
    constraints: Constraints, layout: Layout, labels: Labels, trace: Callable[..., Traced]
) -> tuple[RowBlock, ...]:
    """Their rows. `trace(function, check)` traces a function of the weights."""
    named = by_name(constraints)
    if not named:
        return ()
    for name, constraint in named.items():
        if len(layout.shapes) > 1 and not callable(constraint.fun):
            raise TypeError(
                f"{name}.fun is a matrix, but the weights are several arrays. Pass a function that "
                "picks one, as in lambda p: A @ p['w']."
            )
    leaf = layout.shapes[0], layout.axes[0], next(iter(labels.values()))
    return checked_blocks(named, *leaf, trace)


def check_size(shape: tuple[int, ...] | None, c: Any, w0: Any) -> int:
    """The number of weights. Raises unless Q, of this shape if it has one, agrees with c and w0."""
    if shape is not None:
        other = ("Q", shape)
        size = shape[0] if shape else 0
        if shape != (size, size) or not size:
            beside = "" if c is None else f" beside c of shape {c.shape}"
            raise ValueError(
                f"Q must be a non-empty square matrix, got shape {shape}{beside}. "
                "Use jax.vmap for a batch."
            )
    elif c is None and w0 is None:
        raise ValueError("A function Q has no size. Pass c, such as jnp.zeros(n), or w0.")
    else:
        name, x = ("w0", w0) if c is None else ("c", c)
        other = (name, x.shape)
        size = x.size
        if x.ndim != 1 or not size:
            raise ValueError(
                f"{name} must be a non-empty vector, got shape {x.shape}. Use jax.vmap for a batch."
            )
    for name, x in (("c", c), ("w0", w0)):
        if x is not None and x.shape != (size,):
            raise ValueError(
                f"{name} has shape {x.shape} but {other[0]} has shape {other[1]}. "
                f"Pass a vector of length {size}, and use jax.vmap for a batch."
            )
    return size


def settings(link: Link | None, tol: Any, max_steps: Any, callback: Any) -> tuple[Any, Any, Any]:
    """The checked link, tol and step limit, with None for each default."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of steps, value and gap, got {callback!r}.")
    if tol is not None and (np.ndim(tol) or is_false((tol >= 0) & (tol < math.inf))):
        raise ValueError(f"tol must be one finite number, not negative, or None; got {tol}.")
    if max_steps is not MAX_STEPS:
        whole = isinstance(max_steps, (int, *ARRAYS)) and jnp.result_type(max_steps).kind in "iu"
        if not whole or is_false((max_steps >= 0) & (max_steps < 2**31 - 1)):
            raise ValueError(
                f"max_steps must be an integer from 0 to 2**31 - 2, got {max_steps!r}."
            )
    if link is not None:
        check_usable(link)
        link = None if is_euclidean(link) else link
    return link, tol, None if max_steps is MAX_STEPS else max_steps
