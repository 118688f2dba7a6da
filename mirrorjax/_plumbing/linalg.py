"""Dense linear systems, and many small symmetric ones at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LARGEST_UNROLLED = 16


def solve_square(A: Array, b: Array) -> Array:
    """A⁻¹b, with partial pivoting and no derivative.

    b goes along as a further column, which spares the loop that would apply the pivots to it.
    """
    U, _, _ = jax.lax.linalg.lu(jnp.column_stack([A, b]))
    return jax.lax.linalg.triangular_solve(U[:, :-1], U[:, -1:], left_side=True)[:, 0]


def _by_lapack(M: Array, mask: Array, B: Array) -> Array:
    identity = jnp.eye(len(M), dtype=M.dtype)
    block = jnp.where(mask[:, None] & mask[None, :], M, identity)
    L = jax.lax.linalg.cholesky(block, symmetrize_input=False)
    Y = jax.lax.linalg.triangular_solve(
        L, jnp.where(mask[None], B, 0), lower=True, transpose_a=True
    )
    return jax.lax.linalg.triangular_solve(L, Y, lower=True)


@jax.custom_batching.custom_vmap
def solve_principal(M: Array, mask: Array, B: Array) -> Array:
    """Solves M[mask][:, mask] x = b[mask] for each row b of B. Each x is 0 off the mask.

    The result is NaN unless that block is positive definite.
    """
    return _by_lapack(M, mask, B)


@solve_principal.def_vmap
def _batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
    axes = [0 if m else None for m in mapped]
    if arrays[0].shape[-1] > LARGEST_UNROLLED or jax.export.is_symbolic_dim(size) or size < 8:
        return jax.vmap(_by_lapack, axes)(*arrays), True
    last = [
        jnp.moveaxis(x, 0, -1) if m else x[..., None] for x, m in zip(arrays, mapped, strict=True)
    ]
    return jnp.moveaxis(_across_instances(*last), -1, 0), True


def _across_instances(M: Array, mask: Array, B: Array) -> Array:
    """The same by an unrolled LDLᵀ factorization, with the instances along the last axis.

    Vector instructions then run across them, where LAPACK would be called for each. B goes along
    as further rows of M, which makes the forward substitution part of the factorization.
    """
    n, count = len(M), max(x.shape[-1] for x in (M, mask, B))
    rest = jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:2], count)) for x in (M, B)])
    columns: list[Any] = []  # From the diagonal down, over the pivot. 0 off the mask.
    for j in range(n):
        pivot = rest[0, 0]
        inverse = jnp.where(mask[j], jnp.where(pivot > 0, 1 / pivot, jnp.nan), 0)
        columns.append(jax.lax.optimization_barrier(rest[1:, 0] * inverse[None]))
        if j < n - 1:
            rest = jax.lax.optimization_barrier(rest[1:, 1:] - columns[j][:, None] * rest[:1, 1:])
    x = columns[-1][:, None]
    for column in reversed(columns[:-1]):
        known = x.shape[1]
        new = column[known:] - sum(column[k][None] * x[:, k] for k in range(known))
        x = jax.lax.optimization_barrier(jnp.concatenate([new[:, None], x], 1))
    return x
