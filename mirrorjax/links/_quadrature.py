"""Gauss–Legendre quadrature of elementwise functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.sharding import vary, varying_axes


def unit_rule(nodes: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. Panels grow quadratically, so they are finest near 0."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    edges = np.linspace(0, 1, panels + 1) ** 2
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (x + 1) / 2).ravel(), (widths * weights / 2).ravel()


def integrate(f: Callable[[Array], Array], dtype: np.dtype, panels: int = 1) -> Array:
    """∫₀¹ f(s) ds for an array-valued f of a scalar, one node at a time to bound memory."""
    nodes, weights = (jnp.asarray(x, dtype) for x in unit_rule(16, panels))

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return total + node[1] * f(node[0]), None

    zero = jnp.zeros(jax.eval_shape(f, nodes[0]).shape, dtype)
    zero = vary(zero, varying_axes(zero, lambda: f(nodes[0])))
    return jax.lax.scan(add, zero, (nodes, weights))[0]
