"""The leaves of `params`, each with its axes and domain, after checking them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mirrorjax._plumbing.checks import has_shape, working_dtype
from mirrorjax._sets import (
    Axes,
    Box,
    Region,
    axes_for,
    check_domain,
    check_feasible,
    domains_for,
    lacks_lower_bound,
)


class Leaf(NamedTuple):
    name: str
    weights: Any
    axes: Axes
    domain: Region | None

    def check_feasible(self) -> None:
        shape, dtype = jnp.shape(self.weights), working_dtype(self.weights)
        check_feasible(self.domain, shape, self.axes, dtype)

    def check_gradient(self, g: Any) -> None:
        if not has_shape(g if hasattr(g, "shape") else jnp.asarray(g), jnp.shape(self.weights)):
            raise ValueError(
                f"{self.name} has shape {jnp.shape(self.weights)} but its gradient has shape "
                f"{jnp.shape(g)}. Pass one gradient entry per weight."
            )


def leaves_of(params: optax.Params, axis: Axes | None, domain: Any) -> tuple[list[Leaf], Any]:
    """The leaves, and the structure that puts them back together."""
    pairs, structure = jax.tree.flatten_with_path(params)
    leaves = []
    # Under `optax.masked` there may be no leaves, and then no domain need fit.
    for (path, w), one in zip(pairs, domains_for(domain, params) if pairs else (), strict=True):
        name = "params" + jax.tree_util.keystr(path)
        if not jnp.issubdtype(jnp.result_type(w), jnp.floating):
            raise TypeError(
                f"{name} has dtype {jnp.result_type(w)}, but weights must be floating point. "
                "Cast it with .astype(float), or keep it from this optimizer with optax.partition."
            )
        leaves.append(Leaf(name, w, axes_for(one, axis, jnp.shape(w), name), one))
    return leaves, structure


def only_simplices(domain: Any) -> Any:
    """Returns `domain`, unless it holds a box, or a simplex that is known to lack a lower bound."""
    for region in jax.tree.leaves(check_domain(domain), is_leaf=lambda x: isinstance(x, Region)):
        if isinstance(region, Box) or lacks_lower_bound(region):
            raise ValueError(
                f"This optimizer needs simplices with finite lower bounds, but domain holds "
                f"{region!r}. Send that leaf to another optimizer, such as optax.adam, with "
                "optax.partition; or use mj.spectral, which takes any domain."
            )
    return domain


def needed(params: optax.Params) -> optax.Params:
    if params is None:
        raise ValueError("A step on the simplex needs params. Call update(grads, state, params).")
    return params
