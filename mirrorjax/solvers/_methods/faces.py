"""A face of the domain with its inverse Hessian, for the active-set method.

The face has a fixed number of slots. If there are n, weight i can be in slot i only, which spares
all indexing. The inverse Hessian is held as ZZᵀ, where the columns of Z sum to 0. Both adding and
dropping a weight are rank-one changes of Z (Goldfarb and Idnani, 1983).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, reduce_together
from mirrorjax.solvers._objectives import DenseQuadratic


class Face(NamedTuple):
    slots: Array  # The free weights. Unused slots hold n, and have 0 in x and Z's row and column.
    x: Array
    Z: Array


def take(x: Array, slots: Array) -> Array:
    """`x` on a face. Unused slots repeat the last entry."""
    return x if len(slots) == len(x) else jnp.take(x, slots, axis=0, mode="clip")


def scatter(x: Array, slots: Array, n: int) -> Array:
    """The whole vector that is `x` on a face."""
    return x if len(slots) == n else jnp.zeros(n, x.dtype).at[slots].set(x, mode="drop")


def matvec(objective: DenseQuadratic, slots: Array, x: Array) -> Array:
    """Qw for the w that is `x` on a face."""
    whole = len(slots) == len(objective.c)
    return objective.matvec(x) if whole else objective.combined_rows(slots, x)


def entries(objective: DenseQuadratic, row: Array, slots: Array) -> Array:
    """Q[row, slots]. What it gives for an unused slot has no meaning."""
    whole = len(slots) == len(objective.c)
    return objective.row(row) if whole else objective.Q.at[row, slots].get(mode="clip")


def at_vertex(w: Array, index: Array, capacity: int) -> Face:
    """The face on which only the weight at `index` is free."""
    used = jnp.arange(capacity, dtype=jnp.int32) == (index if capacity == len(w) else 0)
    Z = jnp.zeros((capacity, capacity), w.dtype)
    return Face(jnp.where(used, index, len(w)), jnp.where(used, w[index], 0), Z)


def least_curvature(magnitude: Array) -> Array:
    eps = float(jnp.finfo(magnitude.dtype).eps)
    return 4 * eps * (magnitude + eps)


def widened(face: Face, capacity: int, n: int) -> Face:
    """The same face, with more slots."""
    more = (0, capacity - len(face.slots))
    slots = jnp.pad(face.slots, more, constant_values=n)
    return Face(slots, jnp.pad(face.x, more), jnp.pad(face.Z, more))


def joined(Z: Array, column: Array, slot: Array) -> Array:
    """Z after a weight has entered at `slot`, with this column."""
    return jax.lax.dynamic_update_index_in_dim(Z, column, slot, 1, allow_negative_indices=False)


def dropped(Z: Array, slot: Array) -> Array:
    """Z after the weight at `slot` has left.

    A Householder reflection gathers its row into its own column, which is then cleared.
    """
    leaving = jnp.arange(len(Z), dtype=jnp.int32) == slot
    row = Z.at[slot].get(mode="clip")
    out = leaving.astype(Z.dtype)
    square, corner = reduce_together([row * row, row * out])
    norm = jnp.copysign(jnp.sqrt(square), corner)
    mirror = row + out * norm
    image = dot(Z, mirror) / (norm * (norm + corner))
    return jnp.where(leaving[:, None] | leaving[None, :], 0, Z - jnp.outer(image, mirror))
