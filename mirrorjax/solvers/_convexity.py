"""Whether a dense Q is convex on the domain.

The directions that keep the sum are spanned by the edges eᵢ − eₚ from any one weight p. So Q is
convex there if and only if Mᵢⱼ = (eᵢ − eₚ)ᵀQ(eⱼ − eₚ) is positive semi-definite.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import computed_once, where_needed
from mirrorjax._plumbing.fused import least
from mirrorjax.solvers._objectives import DenseQuadratic

LARGEST_PROVED = 512  # A factorization of a larger M would take far longer than most solves.
_CHOLESKY_SLACK = 32  # Its own error stays below n² ulps over this, even for a Q of low rank.


def is_convex(objective: DenseQuadratic, movable: Array, eps: float) -> Array:
    """False only if Q fails by more than the rounding of its entries, each by `eps`, explains.

    It is proved by a Cholesky factorization of M. Where that can fail through its own rounding, the
    eigenvalues decide. Of a large M, only the diagonal is checked.
    """

    @jax.custom_batching.custom_vmap
    def check(Q: Array, movable: Array) -> Array:
        return _check(type(objective)(Q, Q[0]), movable, eps)

    @check.def_vmap
    def batched(_size: int, mapped: list[bool], Q: Array, movable: Array) -> tuple[Array, Any]:
        def each() -> Array:
            return jax.vmap(one_by_one, [0 if m else None for m in mapped])(Q, movable)

        if mapped[0]:
            return each(), True
        # A shared Q that is convex where any instance can move is so for all of them.
        for_all = jnp.broadcast_to(check(Q, movable.any(0)), movable.shape[:1])
        return where_needed(~for_all.all(), each, for_all), True

    one_by_one = in_blocks(check.fun, max(LARGEST_PROVED // len(movable), 1), objective.Q.size)
    return check(objective.Q, movable)


def _check(objective: DenseQuadratic, movable: Array, eps: float) -> Array:
    n, diagonal = len(movable), objective.diagonal
    _, p = least(jnp.where(movable, abs(diagonal), jnp.inf))  # It blurs the other rows least.
    row, edges = objective.symmetric_row(p), movable & (jnp.arange(n, dtype=p.dtype) != p)
    size = abs(diagonal) + 2 * abs(row) + abs(diagonal[p])
    # Forming Q can cost it a quarter of its digits. Rounding M moves an eigenvalue by √n ulps.
    exact = float(jnp.finfo(row.dtype).eps)
    ridge = max(eps**0.75, 4 * n**0.5 * exact) * size + exact**2 * jnp.max(size)
    ridge += float(jnp.finfo(row.dtype).tiny)
    half = computed_once(row - diagonal[p] / 2)
    if n > LARGEST_PROVED:
        return ~jnp.any(edges & (diagonal - 2 * half < -ridge))
    M = jnp.where(edges[:, None] & edges[None, :], objective.Q - half[:, None] - half[None, :], 0)
    M = jnp.where(jnp.eye(n, dtype=bool), M + ridge[None, :], M)
    proved = jax.lax.linalg.cholesky(M, symmetrize_input=False)[-1, -1] > 0
    if n**2 * exact <= _CHOLESKY_SLACK * eps**0.75:
        return proved

    def by_eigenvalues() -> Array:
        D = jax.lax.rsqrt(ridge)
        values = jnp.linalg.eigvalsh(D[:, None] * M * D[None, :], symmetrize_input=False)
        return values[0] > -4 * exact * values[-1]

    return where_needed(~proved, by_eigenvalues, proved)
