"""A face of the domain with its inverse Hessian, for the active-set method.

The face has a fixed number of slots. Its inverse Hessian is held as ZZᵀ, where the columns of Z
sum to 0. Both adding and dropping a weight are rank-one changes of Z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax.solvers._objectives import Quadratic, take


class Face(NamedTuple):
    slots: Array  # The free weights. Unused slots hold n, and have 0 in x and Z's row and column.
    x: Array
    Z: Array


def vertex_face(w: Array, index: Array, capacity: int) -> Face:
    """The face on which only the weight at `index` is free."""
    used = jnp.arange(capacity, dtype=jnp.int32) == (index if capacity == len(w) else 0)
    Z = jnp.zeros((capacity, capacity), w.dtype)
    return Face(jnp.where(used, index, len(w)), jnp.where(used, w[index], 0), Z)


def face_of(objective: Quadratic, w: Array, free: Array, capacity: int, scale: Array) -> Face:
    """The face of the `free` weights, which must fit, by one Cholesky factorization."""
    if capacity == len(w):
        slots = jnp.where(free, jnp.arange(capacity, dtype=jnp.int32), capacity)
    else:
        slots = jnp.nonzero(free, size=capacity, fill_value=len(w))[0].astype(jnp.int32)
    used = (slots < len(w)).astype(w.dtype)
    block, index = objective.block(slots) / scale, jnp.arange(capacity)
    sums = dot(used, block)
    size, total, largest = reduce_together([used, used * sums], [-used * abs(block[index, index])])
    # The block is centred on both sides. A constant then fills in the direction that leaves the
    # simplex, and a ridge covers the rounding error of a singular block.
    means = sums / size - (total / size**2 - largest / size) / 2
    hessian = jnp.outer(used, used) * (block - means[:, None] - means[None, :])
    hessian += jnp.diag(1 - used + least_curvature(-largest * jnp.sqrt(size)))
    lower = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
    basis = jnp.diag(used) - jnp.outer(used, used) / size
    Z = jax.lax.linalg.triangular_solve(lower, basis, lower=True, transpose_a=True)
    return Face(slots, used * take(w, slots), Z)


def least_curvature(magnitude: Array) -> Array:
    eps = float(jnp.finfo(magnitude.dtype).eps)
    return 4 * eps * (magnitude + eps)


def exchanged(
    Z: Array, column: Array, unit: Array, leaving: Array, slot: Array, moved: Array
) -> tuple[Array, Array]:
    """Z with `column` put in at `unit` and then the `leaving` slot taken out; and Σ `moved`.

    A Householder reflection gathers the leaving row into its own column, which is then cleared.
    """
    out = leaving.astype(Z.dtype)
    row = Z.at[slot].get(mode="clip") + column.at[slot].get(mode="clip") * unit
    square, corner, overlap, both, leaves, total = reduce_together(
        [row * row, row * out, row * unit, out * unit, out, moved]
    )
    norm = jnp.copysign(jnp.sqrt(square), corner)
    mirror = row + out * norm
    image = dot(Z, mirror) + column * (overlap + both * norm)
    image = jnp.where(leaves > 0, image / (norm * (norm + corner)), 0)
    Z = Z + jnp.outer(column, unit) - jnp.outer(image, mirror)
    return jnp.where(leaving[:, None] | leaving[None, :], 0, Z), total
