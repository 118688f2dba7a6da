"""`center_gradients`."""

import functools
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import nan_unless, working_dtype
from mirrorjax._plumbing.export import serializable
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._plumbing.types import PyTree
from mirrorjax._sets import Axes, Axis, Simplex, check_axis, resolve_domain
from mirrorjax.optimizers._leaves import leaves_of, needed, only_simplices
from mirrorjax.optimizers._rules import centred


@serializable
class CenteringState(optax.EmptyState):
    """An empty state of our own, since only its owner should name a type for `jax.export`."""


def center_gradients(
    axis: Axis = (-1,), *, domain: Simplex | PyTree | None = None
) -> optax.GradientTransformationExtraArgs:
    """Replaces each gradient g by g − w·g, which is 0 on the support at an optimum.

    On a simplex a constant added to the gradient means nothing. Put this before Adam, clipping
    or anything else that would react to that constant.

    Args:
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        domain: Bounds and a total. The mean of g is then weighted by each weight's distance from
            its nearer bound, so that at an optimum the result is 0 wherever no bound holds.

    Examples:
        >>> center = mj.center_gradients()
        >>> w = jnp.array([0.25, 0.75])
        >>> print(center.update(jnp.array([104.0, 100.0]), center.init(w), w)[0])
        [ 3. -1.]
    """
    axis, domain = check_axis(axis), only_simplices(domain)

    def init(params: optax.Params) -> optax.EmptyState:
        for leaf in leaves_of(params, axis, domain)[0]:
            leaf.check_feasible()
        return CenteringState()

    def update(
        updates: optax.Updates, state: Any, params: optax.Params = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        leaves, structure = leaves_of(needed(params), axis, domain)
        results = structure.flatten_up_to(updates)
        for i, (leaf, g) in enumerate(zip(leaves, results, strict=True)):
            if g is not None:
                leaf.check_gradient(g)
                center = functools.partial(_center, leaf.axes)
                results[i] = auto_sharded(center, leaf.domain, leaf.weights, g, like=g)
        return structure.unflatten(results), state

    return optax.GradientTransformationExtraArgs(init, update)


def _center(axes: Axes, simplex: Simplex | None, w: Array, g: Array) -> Array:
    w = jnp.asarray(w, working_dtype(w))
    domain = resolve_domain(simplex, w.shape, axes, w.dtype)
    above, mean = centred(domain, w, jnp.asarray(g, w.dtype), w > domain.lower)
    if simplex is None:
        mean /= domain.sum(w)  # Half-precision weights sum to 1 only roughly.
    largest = float(jnp.finfo(g.dtype).max)
    result = jnp.clip(4 * (above - mean), -largest, largest)
    return nan_unless(jnp.isfinite(g) & jnp.isfinite(domain.total), result).astype(g.dtype)
