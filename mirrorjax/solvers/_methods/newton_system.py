"""The linear system of an interior Newton step: (H + B)·d = −r, for a d that keeps every sum.

B is the barrier's diagonal. It spans many orders of magnitude, so the system is scaled to about a
unit diagonal first, and then projected onto the scaled constraint. Rows add C·d = −c, and
the term Cᵀ·dy on the left. Then d is a step that meets them, plus one in their null space.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import dot, ratio, scattered
from mirrorjax._plumbing.krylov import conjugate_gradients
from mirrorjax._plumbing.operators import Linear
from mirrorjax.geometry.internal import Scaling
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._subspace import Subspace

T = TypeVar("T")

ALWAYS_FORMED = 128  # Up to this n the Hessian is formed and factored,
LARGEST_FORMED = 2048  # and up to this once conjugate gradients have proved slow.
_ITERATIONS = 300  # Of conjugate gradients, for one step.
_PROBES = 4  # Products from which the Hessian's diagonal is estimated.
_LEAST_SHARE = 1e3  # Ulps of that diagonal in any scaling, or rounding error would swamp the rest.
_RIDGE_GROWTH = 16  # After each factorization that fails.
_LARGEST_RIDGE = 1e6  # Beside a unit diagonal. A matrix that needs more is not finite.


class System(NamedTuple):
    barrier: Array
    free: Array  # The other weights do not move.
    residual: Array
    unit: Array  # Of gradients. The objective is divided by it.
    accuracy: Array  # An error in dᵀ(H + B)d of this size is harmless.
    flat: Array  # The curvature that a weight is scaled by if it has none, and no bound either.
    rows: Any  # C and c, or None.


class Direction(NamedTuple):
    d: Array
    Hd: Array
    dy: Any  # In the system's unit.
    resistance: Any  # As `Subspace` has it.


def solve(
    problem: Problem, w: Array, system: System, hard: Array, wanted: Array
) -> tuple[Direction, Array]:
    """The step at `w`; and whether this proved `hard`, so that the next solve goes another way."""
    c = system.rows and system.rows[1]
    n = len(w) - (0 if c is None else len(c))

    def factored(wanted: Array) -> Direction:
        # A batch forms a few Hessians at a time, in about the memory that its gradients take.
        blocked = in_blocks(_by_cholesky, lambda size, _: -(-2 * size // n), n * n)
        return blocked(problem, w, system, wanted)

    if n <= ALWAYS_FORMED:
        return where_needed(wanted, lambda: factored(wanted), Direction(w, w, c, c)), hard
    if n > LARGEST_FORMED:
        found, slow = _by_conjugate_gradients(problem, w, system, hard, wanted, _ITERATIONS)
        return found, hard ^ slow
    limit, no = min(n // 2, _ITERATIONS), jnp.array(False)
    found, slow = _by_conjugate_gradients(problem, w, system, no, wanted & ~hard, limit)
    hard |= slow
    return where_needed(wanted & hard, lambda: factored(wanted & hard), found), hard


def _to_unit_diagonal(problem: Problem, system: System, diagonal: Array) -> Scaling | Subspace:
    tiny = float(jnp.finfo(diagonal.dtype).tiny) ** 0.5  # So that D² cannot overflow.
    diagonal = jnp.where(diagonal > 0, diagonal, system.flat)
    scaling = Scaling.of(problem.domain, jnp.where(system.free, jax.lax.rsqrt(diagonal + tiny), 0))
    return scaling if system.rows is None else Subspace.of(scaling, system.rows[0])


def _direction(
    system: System,
    space: Scaling | Subspace,
    product: Linear,
    within: Callable[[Array], tuple[Array, Array, T]],
) -> tuple[Direction, T]:
    """The whole step. For a residual, a solver `within` the space returns d, Hd and a report."""
    if isinstance(space, Scaling):
        d, Hd, report = within(system.residual)
        return Direction(d, Hd, None, None), report

    def residual_after(d: Array, Hd: Array) -> Array:
        return system.residual + Hd / system.unit + system.barrier * d

    change = -system.rows[1]
    normal = space.reaching(change)
    tangent, _, report = within(residual_after(normal, product(normal)))
    d = space.corrected(normal + tangent, change)
    Hd = product(d)
    dy = -space.multipliers(residual_after(d, Hd))
    return Direction(d, Hd, dy, space.resistance(-change)), report


def _by_cholesky(problem: Problem, w: Array, system: System, wanted: Array) -> Direction:
    free, eps, identity = system.free, problem.eps, jnp.eye(len(w), dtype=w.dtype)
    H, margin = problem.objective.curvature_matrix(w), problem.domain.margin(w)
    # Of two entries that should be equal, that from moving the freer weight is more accurate.
    H = jnp.where(margin[:, None] >= margin[None, :], H, H.T) / system.unit
    H = jnp.where(free[:, None] & free[None, :] & jnp.isfinite(H), H, 0)
    space = _to_unit_diagonal(problem, system, abs(jnp.diagonal(H)) + system.barrier)
    D, project = space.D, jax.vmap(space.project)
    M = D[:, None] * H * D[None, :] + jnp.diag(jnp.where(free, D * system.barrier * D, 1))
    # P·M·P acts along the constraint, and I − P fills in the directions that leave it.
    M = project(project(M - identity).T) + identity

    def factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge, _, _ = carry
        L = jax.lax.linalg.cholesky(M + ridge * identity, symmetrize_input=False)
        failed = wanted & jnp.isnan(L[-1, -1]) & (ridge < _LARGEST_RIDGE)
        larger = _RIDGE_GROWTH * ridge
        return jnp.where(failed, larger, ridge), L, failed

    # A ridge covers rounding error, and grows until it also covers any negative curvature.
    start = jnp.asarray(4 * eps, M.dtype), M, jnp.array(True)
    _, L, _ = while_loop(lambda carry: carry[2], factor, start)

    def product(d: Array) -> Array:
        return system.unit * dot(H, d)

    def within(residual: Array) -> tuple[Array, Array, None]:
        d = space.unscaled(jax.scipy.linalg.cho_solve((L, True), -space.scaled(residual)))
        return d, product(d), None

    return _direction(system, space, product, within)[0]


def _by_conjugate_gradients(
    problem: Problem, w: Array, system: System, jacobi: Array, wanted: Array, limit: int
) -> tuple[Direction, Array]:
    """Truncated conjugate gradients, and whether they ran into the limit.

    Scaling by the barrier alone leaves the identity plus the Hessian's rank, which suits designs
    and mixtures. Scaling by the diagonal too, as `jacobi` asks, suits the rest.
    """
    product = problem.objective.curvature(w)
    diagonal = _estimated_diagonal(problem, w, product) / system.unit
    if problem.is_open:  # No ridge keeps this system regular where the loss is linear.
        system = system._replace(
            barrier=jnp.where(system.barrier + diagonal > 0, system.barrier, system.flat)
        )
    share = jnp.where(jacobi | (system.barrier == 0), 1, _LEAST_SHARE * problem.eps).astype(w.dtype)
    space = _to_unit_diagonal(problem, system, system.barrier + share * diagonal)

    def products(y: Array) -> tuple[Array, Array]:
        d = space.D * y
        Hd = product(d)
        return space.scaled(Hd / system.unit + system.barrier * d), Hd

    def within(residual: Array) -> tuple[Array, Array, Array]:
        b, most = -space.scaled(residual), jnp.where(wanted, limit, 0)
        y, Hd, steps = conjugate_gradients(products, b, system.accuracy, most)
        return space.unscaled(y), Hd, steps > limit

    return _direction(system, space, product, within)


def _estimated_diagonal(problem: Problem, w: Array, product: Linear) -> Array:
    """The row norms of the Hessian, scaled by √w on both sides, from a few scattered products."""
    root = jnp.sqrt(problem.domain.around(w).margin(w))
    products = jax.lax.map(lambda i: product(root * jnp.sign(scattered(w, i))), jnp.arange(_PROBES))
    size = ratio(jnp.mean(abs(products), 0), root)
    return jnp.where(jnp.isfinite(size), size, 0)
