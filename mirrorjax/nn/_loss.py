"""The Fenchel–Young loss of checked logits. A masked logit is −∞."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.nn._layer import Layer, filled_in, is_perturbed, weights


def fenchel_young(z: Array, labels: Array, layer: Layer) -> Array:
    """Ω*(z) + Ω(y) − z·y for the labels y, where Ω(w) = Σ ∫₀ʷ f. The axes are kept.

    The labels are probabilities, or flags of which each slice raises one.
    """
    axes = layer.domain.axes
    top = jax.lax.stop_gradient(jnp.max(z, axes, keepdims=True))
    z = z - jnp.where(top == -jnp.inf, 0, top)  # The same loss, from terms that do not cancel.

    if labels.dtype == bool:
        own = layer.f.area(jnp.ones((), z.dtype))
        score = jnp.where(labels, z, 0)
    else:
        own = jnp.sum(layer.f.area(labels), axes, keepdims=True)
        score = labels * jnp.where((z == -jnp.inf) & (labels == 0), 0, z)
    loss = _conjugate(z, layer) + own - jnp.sum(score, axes, keepdims=True)
    return loss - jax.lax.stop_gradient(jnp.minimum(loss, 0))  # Only rounding makes it negative.


@jax.custom_jvp
def _conjugate(z: Array, layer: Layer) -> Array:
    """Ω*(z), the largest value of z·w − Ω(w) on the simplex."""
    return _value_at(weights(z, layer), z, layer)


def _value_at(w: Array, z: Array, layer: Layer) -> Array:
    terms = w * jnp.where(w == 0, 0, z) - layer.f.area(w)
    return jnp.sum(terms, layer.domain.axes, keepdims=True)


@functools.partial(_conjugate.defjvp, symbolic_zeros=True)
def _conjugate_jvp(primals: tuple[Array, Layer], tangents: tuple[Any, Layer]) -> Any:
    """By Danskin's theorem the weights count as fixed."""
    (z, layer), (dz, d_layer) = primals, tangents
    w = weights(z, layer)
    change = w * filled_in(dz)
    if is_perturbed(d_layer.f):
        change -= jax.jvp(lambda f: f.area(w), (layer.f,), (filled_in(d_layer.f),))[1]
    return _value_at(w, z, layer), jnp.sum(change, layer.domain.axes, keepdims=True)
