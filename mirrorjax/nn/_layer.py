"""The weights f⁻¹(z − λ) of checked logits z, and their derivative."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.fused import ratio, root
from mirrorjax._sets import (
    Axes,
    Bounded,
    Domain,
    Standard,
    shift_into_bounds,
    shift_onto_simplex,
    thresholded,
)
from mirrorjax.geometry.internal import Setup
from mirrorjax.links.internal import MirrorMap
from mirrorjax.nn._blocks import by_blocks

# Where f(1) − f(0) is less, small weights keep more digits if they are reckoned from 0 than from 1.
_NEAR_CUT_OFF = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask:
    """Which logits count.

    Attributes:
        where: None keeps all.
        usable: Whether the link is.
        least: The least number of the user's dtype.
    """

    where: Array | None
    usable: Any
    least: float = dataclasses.field(metadata={"static": True})

    def __call__(self, z: Array) -> Array:
        """z, with −∞ for every kind of mask, and NaN if the link is unusable."""
        masked = z <= self.least if self.where is None else (z <= self.least) | ~self.where
        return nan_unless(self.usable, jnp.where(masked, -jnp.inf, z))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layer:
    """All that the weights depend on, but for the logits.

    Attributes:
        f: The link. The q of Tsallis's may be negative, and may broadcast against the logits.
        domain: Both bounds of a masked weight are 0.
        mask: It is applied block by block, which saves a pass over all logits.
        q: 0, ½ or 1 if the link is known to be Tsallis's with that q, which needs no powers.
    """

    f: MirrorMap
    domain: Domain
    mask: Mask
    q: float | None = dataclasses.field(metadata={"static": True})

    def mobility(self, height: Array) -> Array:
        """1 / f′ at positive weights."""
        if self.q is None:
            # With q < 0 it grows without end towards the cut-off.
            return jnp.minimum(self.f.mobility(height), float(jnp.finfo(height.dtype).max) ** 0.5)
        return height if self.q == 1 else root(height) if self.q else jnp.ones_like(height)


@jax.custom_jvp
def weights(z: Array, layer: Layer) -> Array:
    """f⁻¹(z − λ), clipped to the domain, for the λ at which it lies there."""
    standard = isinstance(layer.domain, Standard)
    return by_blocks(_on_simplex if standard else _within_bounds, z, layer, layer.domain.axes)


def _on_simplex(z: Array, layer: Layer) -> Array:
    axes, z = layer.domain.axes, layer.mask(z)
    top = jnp.max(z, axes, keepdims=True)
    empty = top == -jnp.inf
    z = jnp.where(empty, 0, z - top)
    lowest = jnp.full_like(top, -1)
    if layer.q == 1:
        w = jax.nn.softmax(z, axes)
    elif layer.q is not None:
        w = thresholded((1 - layer.q) * z, lowest, layer.q > 0, axes)
    else:
        w = shift_onto_simplex(_path(layer, z.dtype), z, jnp.inf * lowest, axes)
    return jnp.where(empty, 0, w)


def _within_bounds(z: Array, layer: Layer) -> Array:
    domain, z = layer.domain, layer.mask(z)
    assert isinstance(domain, Bounded)
    kept = z != -jnp.inf
    # Under a cap the level can be beside any logit. So take off only what all have in common.
    least = jnp.min(jnp.where(kept, z, jnp.inf), domain.axes, keepdims=True)
    top = jnp.max(z, domain.axes, keepdims=True)
    z = jnp.where(kept, z - jnp.clip(0, least, top), 0)
    w = shift_into_bounds(domain, _path(layer, z.dtype), z, jnp.full_like(top, jnp.inf))
    return jnp.where(top < jnp.inf, w, jnp.nan)


def _path(layer: Layer, dtype: Any) -> Any:
    """The mirror step from equal weights, after which the level undoes any choice of them."""
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    near = layer.f.forward(one) - layer.f.forward(zero) < _NEAR_CUT_OFF
    path = Setup(layer.f, layer.domain).path(jnp.where(near, zero, one))
    # Nothing differentiates these weights, so the quick form serves for the last pass too.
    return path if path.shortcut is None else path._replace(step=lambda u: path.trial(u)[0])


@functools.partial(weights.defjvp, symbolic_zeros=True)
def _weights_jvp(primals: tuple[Array, Layer], tangents: tuple[Any, Layer]) -> tuple[Array, Array]:
    """On the free weights f(w) = z − λ, so that dw = (dz − df − dλ) / f′(w)."""
    (z, layer), (dz, d_layer) = primals, tangents
    w, domain = weights(z, layer), layer.domain
    total = functools.partial(jnp.sum, axis=domain.axes, keepdims=True)

    free = (w > domain.lower) & (w < domain.upper)
    height = jnp.where(free, w - domain.origin, 1)
    mobility = jnp.where(free, layer.mobility(height), 0)
    moving = mobility >= float(jnp.finfo(w.dtype).tiny)

    force = jnp.where(moving, filled_in(dz), 0)
    if is_perturbed(d_layer.f):
        at = jnp.where(moving, height, 1)
        force -= jax.jvp(lambda f: f.forward(at), (layer.f,), (filled_in(d_layer.f),))[1]
    if layer.q is None:
        force = _from_most_mobile(force, mobility, domain.axes)
    dw = mobility * (force - ratio(total(mobility * force), total(mobility)))

    if is_perturbed(d_layer.domain):
        carried, d_total = _carried_by_bounds(w, domain, filled_in(d_layer.domain))
        dw += carried + mobility * ratio(d_total - total(carried), total(mobility))
    return w, dw


def _from_most_mobile(force: Array, mobility: Array, axes: Axes) -> Array:
    """`force`, less its entry at the most mobile weight.

    That changes no derivative. But one mobility can dwarf the others, and would multiply the
    rounding error of a mean that is nearly its own entry.
    """
    most = mobility == jnp.max(mobility, axes, keepdims=True)
    alone = most & (jnp.sum(most, axes, keepdims=True) == 1)
    return jnp.where(alone, 0, force - jnp.sum(jnp.where(alone, force, 0), axes, keepdims=True))


def _carried_by_bounds(w: Array, domain: Any, change: Any) -> tuple[Array, Array]:
    """How each weight moves with the domain while the level stays; and how the total does."""
    with_origin = jnp.where(domain.lower < 0, change.lower, 0)
    carried = jnp.where(w >= domain.upper, change.upper, with_origin)
    return jnp.where(w <= domain.lower, change.lower, carried), change.total


def is_perturbed(tangents: Any) -> bool:
    return not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents))


def filled_in(tangents: Any) -> Any:
    """The tangents, with arrays for their symbolic zeros."""
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, tangents
    )
