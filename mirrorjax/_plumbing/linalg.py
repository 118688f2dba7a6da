"""Many small symmetric systems at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_UNROLLED = 32


def _by_lapack(M: Array, mask: Array, B: Array) -> Array:
    identity = jnp.eye(len(M), dtype=M.dtype)
    block = jnp.where(mask[:, None] & mask[None, :], M, identity)
    L = jax.lax.linalg.cholesky(block, symmetrize_input=False)
    Y = jax.lax.linalg.triangular_solve(L, jnp.where(mask[None], B, 0), lower=True, transpose_a=True)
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
    if arrays[0].shape[-1] > _LARGEST_UNROLLED or jax.export.is_symbolic_dim(size) or size < 32:
        return jax.vmap(_by_lapack, axes)(*arrays), True
    last = [jnp.moveaxis(x, 0, -1) if m else x[..., None] for x, m in zip(arrays, mapped, strict=True)]
    return jnp.moveaxis(_across_instances(*last), -1, 0), True


def _across_instances(M: Array, mask: Array, B: Array) -> Array:
    """The same by an unrolled LDLᵀ factorization, with the instances along the last axis.

    Vector instructions then run across them, where LAPACK would be called for each. B goes along
    as further rows of M, which makes the forward substitution part of the factorization.
    """
    n, count = len(M), max(x.shape[-1] for x in (M, mask, B))
    columns: list[Any] = []  # From the diagonal down, before division by the pivot.
    inverses: list[Any] = []  # 0 off the mask, which takes that row and column out.
    for j in range(n):
        column = jnp.concatenate([jnp.broadcast_to(x, (len(x), count)) for x in (M[j, j:], B[:, j])])
        for k, (earlier, inverse) in enumerate(zip(columns, inverses, strict=True)):
            column -= earlier[j - k :] * (earlier[j - k] * inverse)[None]
        column = jax.lax.optimization_barrier(column)
        columns.append(column)
        inverses.append(jnp.where(mask[j], jnp.where(column[0] > 0, 1 / column[0], jnp.nan), 0))
    solution: list[Any] = []
    for j in reversed(range(n)):
        rest = columns[j][n - j :]
        for k, x in enumerate(solution, start=1):
            rest -= columns[j][k][None] * x
        solution.insert(0, jax.lax.optimization_barrier(rest * inverses[j][None]))
    return jnp.stack(solution, 1)
