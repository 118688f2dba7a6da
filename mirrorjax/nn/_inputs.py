"""Checks of what users pass to the layer and the loss."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.checks import as_float, is_false, is_traced, working_dtype
from mirrorjax._plumbing.inputs import as_array
from mirrorjax._plumbing.labels import axes_of
from mirrorjax._sets import (
    Axes,
    Box,
    Domain,
    Simplex,
    by_position,
    check_axis,
    check_domain,
    check_feasible,
    lacks_lower_bound,
    on_simplex,
)
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import MirrorMap, check_usable, in_range
from mirrorjax.nn._layer import Layer, Mask

_DEFAULT_Q = 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The arguments that the layer and the loss share.

    Attributes:
        logits: Broadcast against q.
        mask: Its arrays have as many axes as the logits, or none.
        link: The q of Tsallis's may be negative, and has no axes or as many as the logits.
        axes: Those of one slice.
        plain_q: The link's q, if it is known to be one that needs no powers.
    """

    logits: Array
    mask: Mask
    link: Link
    axes: Axes = dataclasses.field(metadata={"static": True})
    plain_q: float | None = dataclasses.field(metadata={"static": True})

    def layer(self, domain: Domain) -> Layer:
        f = MirrorMap.of(self.link, working_dtype(self.logits))
        return Layer(f, domain, self.mask, self.plain_q)


def checked(logits: Any, q: Any, link: Any, axis: Any, where: Any) -> Inputs:
    logits = as_float(as_array("logits", logits))
    axes = _axes_from_last(axis, logits.shape)
    where = None if where is None else _checked_mask(where, logits.shape)
    link, usable = _checked_link(q, link)
    if isinstance(link, Tsallis) and jnp.ndim(link.q):
        logits = jnp.broadcast_to(logits, _shape_with_q(jnp.shape(link.q), logits.shape, axes))
        link = jax.tree.map(lambda q: _with_axes(logits.ndim, q), link)
    mask = Mask(where, usable, float(jnp.finfo(logits.dtype).min))
    mask = jax.tree.map(lambda x: _with_axes(logits.ndim, x), mask)
    return Inputs(logits, mask, link, tuple(a + logits.ndim for a in axes), _plain_q(link))


def _with_axes(ndim: int, x: Any) -> Any:
    return x[(None,) * (ndim - x.ndim)] if jnp.ndim(x) else x


def _axes_from_last(axis: Any, shape: tuple[int, ...]) -> Axes:
    given = check_axis(axis) or tuple(range(len(shape)))
    axes = {a % len(shape) - len(shape) for a in given if -len(shape) <= a < len(shape)}
    if not axes or len(axes) < len(given):
        raise ValueError(f"axis must name distinct axes of logits of shape {shape}, got {axis!r}.")
    return tuple(sorted(axes))


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return jnp.broadcast_shapes(*shapes)
    except (TypeError, ValueError):
        return None


def _checked_mask(where: Any, shape: tuple[int, ...]) -> Any:
    where = as_array("where", where)
    if where.dtype != bool:
        raise TypeError(
            f"where must be boolean, got dtype {where.dtype}. Pass `mask != 0` for a mask of 0 "
            "and 1, and add a mask of 0 and -inf to the logits."
        )
    if _broadcast(where.shape, shape) != shape:
        raise ValueError(f"where must broadcast to the logits' shape {shape}, got {where.shape}.")
    return where


def _checked_link(q: Any, link: Any) -> tuple[Link, Any]:
    """The link, and whether it is usable: plainly `True` unless it is traced."""
    if link is not None:
        if is_traced(q) or np.ndim(q) or q not in (_DEFAULT_Q, None):
            raise ValueError(f"Pass q or link, not both. Got q={q!r} and link={link!r}.")
        return link, in_range(link) if type(link) is Tsallis else check_usable(link)
    if q is None or isinstance(q, Link):
        raise TypeError(f"q must be a number or an array, got {q!r}. Pass a link as link=.")
    q = as_array("q", q)
    seen = q if is_traced(q) else np.asarray(q)
    usable = (seen > -np.inf) & (seen < 2)
    if is_false(usable):
        raise ValueError(f"q must be finite and below 2, got {q}. The literature's alpha is 2 - q.")
    # This passes by the constructor, which refuses a q below 0 since no optimizer can take one.
    return jax.tree.map(lambda _: q, Tsallis(1.0)), usable if is_traced(q) else True


def _shape_with_q(q: tuple[int, ...], logits: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    shape = _broadcast(q, logits)
    if shape is None or any(-a <= len(q) and q[a] != 1 for a in axes):
        raise ValueError(
            f"q has shape {q}, but must broadcast against the logits' {logits} with length 1 "
            "along axis. For a q for each head of (batch, heads, queries, keys), pass "
            "q[:, None, None]."
        )
    return shape


def _plain_q(link: Link) -> float | None:
    if type(link) is Natural:
        return 1.0
    if type(link) is not Tsallis or is_traced(link) or np.ndim(link.q):
        return None
    q = float(np.asarray(link.q))
    return q if q in (0, 0.5, 1) else None


def checked_domain(domain: Any, logits: Any, inputs: Inputs) -> Simplex | None:
    if check_domain(domain, single=True) is None:
        return None
    if isinstance(domain, Box) or lacks_lower_bound(domain):
        raise ValueError(f"domain must be a Simplex with finite lower bounds, got {domain!r}.")
    domain = by_position(domain, inputs.logits.shape, axes_of(logits))
    check_feasible(domain, inputs.logits.shape, inputs.axes, working_dtype(inputs.logits))
    return domain


def checked_labels(labels: Any, inputs: Inputs) -> tuple[Any, Any]:
    """The labels, which broadcast against the logits, and whether each slice's are valid."""
    labels = labels if isinstance(labels, Array) else np.asarray(labels)
    shape = inputs.logits.shape
    axes = tuple(a - len(shape) for a in inputs.axes)
    batch = tuple(size for a, size in enumerate(shape) if a not in inputs.axes)

    def ends(shape: tuple[int, ...], least: int) -> bool:
        return labels.ndim >= least and shape[len(shape) - labels.ndim :] == labels.shape

    if jnp.issubdtype(labels.dtype, jnp.floating) and ends(shape, -axes[0]):
        return labels, on_simplex(labels, axes)
    if jnp.issubdtype(labels.dtype, jnp.integer) and len(axes) == 1 and ends(batch, -axes[0] - 1):
        labels = labels[(..., None) + (slice(None),) * (-axes[0] - 1)]
        last = min(shape[axes[0]] - 1, np.iinfo(labels.dtype).max)
        return labels, (labels >= 0) & (labels <= last)
    raise ValueError(
        f"labels must be integers of shape {batch} that are classes along one axis, or floats of "
        f"shape {shape} that are probabilities. Got {labels.dtype} of shape {labels.shape}."
    )
