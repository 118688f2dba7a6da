"""The linear system of an interior Newton step: (H + B)·d = −r, for a d that keeps every sum.

B is the barrier's diagonal. It spans many orders of magnitude, so the system is scaled to about a
unit diagonal first, and then projected onto the scaled constraint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax.solvers._product import Feasible

Linear = Callable[[Array], Array]

_ALWAYS_FORMED = 128  # Up to this n the Hessian is formed and factored,
_LARGEST_FORMED = 2048  # and up to this once conjugate gradients have proved slow.
_COLUMNS = 128  # Of the Hessian at a time, which bounds the memory that the loss needs.
_ITERATIONS = 300
_PROBES = 4


class System(NamedTuple):
    domain: Feasible
    hessian: Linear
    barrier: Array
    free: Array  # The other weights do not move.
    residual: Array
    accuracy: Array  # An error in dᵀ(H + B)d of this size is harmless.


class Direction(NamedTuple):
    d: Array
    diagonal: Array  # The size of the Hessian's diagonal, or an estimate of it.
    hard: Array  # Whether conjugate gradients proved slow, so that the next solve goes another way.


def solve(system: System, w: Array, hard: Array, wanted: Array) -> Direction:
    if len(w) <= _ALWAYS_FORMED:
        return Direction(*_by_cholesky(system, wanted), hard)
    if len(w) > _LARGEST_FORMED:
        d, diagonal, slow = _by_conjugate_gradients(system, w, hard, wanted, _ITERATIONS)
        return Direction(d, diagonal, hard ^ slow)
    limit = min(len(w) // 2, _ITERATIONS)
    d, diagonal, slow = _by_conjugate_gradients(system, w, jnp.array(False), wanted & ~hard, limit)
    hard |= slow
    found = where_needed(wanted & hard, lambda: _by_cholesky(system, wanted & hard), (d, diagonal))
    return Direction(*found, hard)


class _Scaling(NamedTuple):
    domain: Feasible
    D: Array
    normal: Array  # To the scaled constraint, with length 1 in each simplex.

    @classmethod
    def of(cls, system: System, diagonal: Array) -> "_Scaling":
        tiny = float(jnp.finfo(diagonal.dtype).tiny) ** 0.5
        D = jnp.where(system.free, jax.lax.rsqrt(diagonal + tiny), 0)
        return cls(system.domain, D, ratio(D, jnp.sqrt(system.domain.sum(D * D))))

    def project(self, v: Array) -> Array:
        return v - self.normal * self.domain.sum(self.normal * v)

    def scaled(self, r: Array) -> Array:
        """A gradient in the scaled space. Its constant goes first, where that is exact."""
        r = jnp.where(self.D > 0, r, 0)
        return self.project(self.D * (r - self.domain.sum(self.normal**2 * r)))

    def unscaled(self, y: Array) -> Array:
        d = self.D * y
        return d - self.normal**2 * self.domain.sum(d)


def _by_cholesky(system: System, wanted: Array) -> tuple[Array, Array]:
    free, n = system.free, len(system.free)
    identity = jnp.eye(n, dtype=system.barrier.dtype)
    if n <= 4 * _COLUMNS:
        H = jax.vmap(system.hessian)(identity)
    else:
        blocks = jnp.pad(identity, ((0, -n % _COLUMNS), (0, 0))).reshape(-1, _COLUMNS, n)
        H = jax.lax.map(jax.vmap(system.hessian), blocks).reshape(-1, n)[:n]
    H = jnp.where(free[:, None] & free[None, :] & jnp.isfinite(H), H, 0)
    diagonal = abs(jnp.diagonal(H))
    scaling = _Scaling.of(system, diagonal + system.barrier)
    D, project = scaling.D, jax.vmap(scaling.project)
    M = D[:, None] * H * D[None, :] + jnp.diag(jnp.where(free, D * system.barrier * D, 1))
    # P·M·P acts along the constraint, and I − P fills in the directions that leave it.
    M = project(project(M - identity).T) + identity

    def factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge, _, _ = carry
        L = jax.lax.linalg.cholesky(M + ridge * identity, symmetrize_input=False)
        failed = wanted & jnp.isnan(L[-1, -1]) & (ridge < 1e6)
        larger = jnp.maximum(16 * ridge, jnp.where(ridge > 1e3 * eps, eps**0.5, 0 * ridge))
        return jnp.where(failed, larger, ridge), L, failed

    # A ridge covers rounding error, and grows until it also covers any negative curvature.
    eps = float(jnp.finfo(M.dtype).eps)
    start = jnp.asarray(4 * eps, M.dtype), M, jnp.array(True)
    _, L, _ = while_loop(lambda carry: carry[2], factor, start)
    y = jax.scipy.linalg.cho_solve((L, True), -scaling.scaled(system.residual))
    return scaling.unscaled(y), diagonal


class _Iterate(NamedTuple):
    y: Array
    r: Array
    p: Array
    square: Array  # Of the residual.
    energy: Array
    products: Array
    going: Array


def _by_conjugate_gradients(
    system: System, w: Array, jacobi: Array, wanted: Array, limit: int
) -> tuple[Array, Array, Array]:
    """Truncated conjugate gradients, and whether they ran into the limit.

    Scaling by the barrier alone leaves the identity plus the Hessian's rank, which suits designs
    and mixtures. Scaling by the diagonal too, as `jacobi` asks, suits the rest.
    """
    eps = float(jnp.finfo(w.dtype).eps)
    diagonal = _estimated_diagonal(system, w)
    scaling = _Scaling.of(
        system, system.barrier + jnp.where(jacobi, 1, 1e3 * eps).astype(w.dtype) * diagonal
    )
    b = -scaling.scaled(system.residual)
    first = dot(b, b)

    def step(s: _Iterate) -> _Iterate:
        d = scaling.D * s.p
        Ap = scaling.scaled(system.hessian(d) + system.barrier * d)
        curvature = dot(s.p, Ap)
        going = s.going & (curvature > 0)
        # Along negative curvature there is no minimum, and the line search finds how far to go.
        length = jnp.where(
            going, s.square / curvature, (s.going & (s.products == 0)).astype(w.dtype)
        )
        y, r = s.y + length * s.p, jnp.where(going, s.r - length * Ap, s.r)
        square, energy = dot(r, r), s.energy + length * s.square
        goal = jnp.minimum(
            1e-4 * jnp.minimum(energy, first), jnp.maximum(system.accuracy, 1e-8 * energy)
        )
        going &= (square > goal) & (s.products < limit)
        p = jnp.where(going, r + (square / s.square) * s.p, 0)
        return _Iterate(y, r, p, square, energy, s.products + s.going.astype(jnp.int32), going)

    start = _Iterate(0 * b, b, b, first, 0 * first, jnp.int32(0), wanted & (first > 0))
    end = while_loop(lambda s: s.going, step, start)
    return scaling.unscaled(end.y), diagonal, end.products > limit


def _estimated_diagonal(system: System, w: Array) -> Array:
    """The row norms of the Hessian, scaled by √w on both sides, from a few random products."""
    root = jnp.where(system.free, jnp.sqrt(system.domain.margin(w)), 0)
    signs = jax.random.rademacher(jax.random.key(0), (_PROBES, len(w)), w.dtype)
    products = jax.lax.map(lambda v: system.hessian(root * v), signs)
    size = ratio(jnp.mean(abs(products), 0), root)
    return jnp.where(jnp.isfinite(size), size, 0)
