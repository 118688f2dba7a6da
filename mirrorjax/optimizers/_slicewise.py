"""Running a method that is written for one simplex on every slice of an array."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry.internal import Axes, Setup


def per_slice(w: Array, axes: Axes, shape: tuple[int, ...] = ()) -> Array:
    """Zeros of this shape for each slice, on the devices that hold the slice."""
    zeros = jnp.sum(jnp.zeros_like(w), axes)
    new_axes = tuple(range(zeros.ndim, zeros.ndim + len(shape)))
    return jnp.expand_dims(zeros, new_axes) + jnp.zeros((1,) * zeros.ndim + shape, w.dtype)


def slicewise(
    step: Callable[..., tuple[Array, Any]],
    setup: Setup,
    w: Array,
    g: Array,
    memory: Any,
    vectors: tuple[str, ...] = (),
) -> tuple[Array, Any]:
    """`step(setup, w, g, memory)` on each slice, as a vector.

    `memory` is a named tuple. Its fields in `vectors` have the weights' shape, and the others
    come from `per_slice`.
    """
    axes, last = setup.domain.axes, tuple(range(w.ndim - len(setup.domain.axes), w.ndim))
    batch = tuple(size for a, size in enumerate(w.shape) if a not in axes)

    def flat(x: Array) -> Array:
        return jnp.moveaxis(x, axes, last).reshape(*batch, math.prod(x.shape[a] for a in axes))

    def shaped(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*batch, *(w.shape[a] for a in axes)), last, axes)

    def with_vectors(change: Callable[[Array], Array], memory: Any) -> Any:
        return memory._replace(**{name: change(getattr(memory, name)) for name in vectors})

    def one(domain: Any, *rest: Any) -> tuple[Array, Any]:
        return step(dataclasses.replace(setup, domain=domain), *rest)

    for _ in batch:
        one = jax.vmap(one)
    domain = dataclasses.replace(jax.tree.map(flat, setup.domain), axes=(0,))
    new, memory = one(domain, flat(w), flat(g), with_vectors(flat, memory))
    return shaped(new), with_vectors(shaped, memory)
