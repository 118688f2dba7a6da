"""Newton's equations for an interior step d = (dw, ds), which keeps every sum:

    (H + B)·dw + Jᵀy = −gradient      for the weights
          B·ds  −  y = −gradient      for the slacks
         J·dw  −  ds = −miss          for the rows

H is the Lagrangian's Hessian, and B the barrier's diagonal. That spans many orders of magnitude, so
the variables are scaled first. The system is then factored, or solved by conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.fused import dot, ratio, scattered
from mirrorjax._plumbing.krylov import conjugate_gradients
from mirrorjax._plumbing.linalg import solve_square
from mirrorjax._plumbing.operators import Linear, matrix_of
from mirrorjax._plumbing.stepping import program
from mirrorjax.geometry.internal import Product, Rectangle, Scaling, join
from mirrorjax.solvers._objectives import Objective
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._sizes import ALWAYS_FACTORED, LARGEST_FACTORED
from mirrorjax.solvers._subspace import Subspace

_ITERATIONS = 300  # Of conjugate gradients, for one step.
_HARMLESS = 0.01  # An error in dᵀ(H + B)d of this share of μ.
_PROBES = 4  # Products from which the Hessian's diagonal is estimated.
_LEAST_SHARE = 1e3  # Ulps of that diagonal in any scaling, or rounding error would swamp the rest.
_RIDGE = 4  # Ulps that are added to the scaled diagonal, to cover rounding error.
_RIDGE_GROWTH = 16  # After a step that met negative curvature. It fades by the root of this.


class System(NamedTuple):
    """Costs are in `unit`, by which the objective is divided."""

    w: Array
    gradient: Array  # Of the objective and the barrier.
    diagonal: Array  # B
    free: Array  # The other variables do not move.
    miss: Array
    y: Array  # The last multipliers. Solving for their change keeps its digits.
    convex_y: Array  # Those for the Hessian.
    unit: Array
    mu: Array


class Direction(NamedTuple):
    d: Array
    Hd: Array  # In the objective's own unit.
    rows_Hd: Array  # The rows' part of it, in the system's.
    y: Array
    Jd: Array


class Memory(NamedTuple):
    ridge: Array
    hard: Array  # Whether conjugate gradients have proved slow, so that it goes another way.

    @classmethod
    def of(cls, problem: Problem) -> "Memory":
        return cls(jnp.asarray(_RIDGE * problem.eps, problem.centre.dtype), jnp.array(False))


def is_factored(problem: Problem) -> bool:
    """Whether it always is. Conjugate gradients need a symmetric system, and suit few rows."""
    n = len(problem.centre)
    m = len(problem.rows)
    return n + m <= LARGEST_FACTORED and (n <= ALWAYS_FACTORED or m > 0 or problem.is_game)


@program
def hessian(objective: Objective, w: Array) -> Array:
    return objective.curvature_matrix(w)


def solve(
    problem: Problem, system: System, memory: Memory, H: Array | None, wanted: Array
) -> tuple[Direction, Memory]:
    """`H` is the objective's `hessian` if the system `is_factored`."""
    if H is not None:
        return _by_factoring(problem, system, memory, H)
    direction, memory = _by_conjugate_gradients(problem, system, memory, wanted)
    if len(direction.d) > LARGEST_FACTORED:
        return direction, memory

    def factored() -> tuple[Direction, Memory]:
        return _by_factoring(problem, system, memory, hessian(problem.objective, system.w))

    return where_needed(wanted & memory.hard, factored, (direction, memory))


def _residual(system: System, J: Array) -> Array:
    """The gradient of the Lagrangian and the barrier."""
    return system.gradient + join([dot(system.y, J), -system.y])


def _scaling(problem: Problem, system: System, J: Array, curvature: Array) -> Array:
    """D, which brings this diagonal to about 1.

    A weight that has no curvature is scaled by the size of its gradient's terms. A ridge of a few
    ulps then keeps their rounding error from moving it by more than its own size.
    """
    w = system.w
    n = len(w)
    size = problem.size(w)
    terms = abs(system.gradient[:n]) + dot(abs(system.y), abs(J))
    diagonal = curvature + ratio(terms, size)
    diagonal = jnp.where(
        diagonal > 0, diagonal, ratio(jnp.maximum(system.mu, problem.eps), size**2)
    )
    tiny = float(jnp.finfo(w.dtype).tiny) ** 0.5  # So that D² cannot overflow.
    return jnp.where(system.free[:n], jax.lax.rsqrt(diagonal + tiny), 0)


def _softness(problem: Problem, system: System) -> Array:
    """1/B for the slacks: how far each gives way to a multiplier. It is 0 for an equality."""
    n = len(system.w)
    tiny = float(jnp.finfo(system.w.dtype).tiny) ** 0.5
    return jnp.where(system.free[n:], 1 / (system.diagonal[n:] + tiny), 0)


def _by_factoring(
    problem: Problem, system: System, memory: Memory, H: Array
) -> tuple[Direction, Memory]:
    """With the slacks eliminated, and the rows kept: their normal equations would square the error."""
    w = system.w
    n = len(w)
    free = system.free[:n]
    margin = problem.domain.margin(w)
    # Of two entries that should be equal, that from moving the freer weight is more accurate.
    H = jnp.where(margin[:, None] >= margin[None, :], H, H.T)
    H = jax.vmap(problem.objective.own, 1, 1)(H) / system.unit
    rows_hessian = problem.rows.hessian(w, system.convex_y)
    if problem.rows.functions:
        H += matrix_of(rows_hessian, w)
    H = jnp.where(free[:, None] & free[None, :] & jnp.isfinite(H), H, 0)
    J = problem.rows.jacobian(w)
    B = system.diagonal[:n]
    curvature = abs(jnp.diagonal(H)) + B
    if problem.is_game:  # The other player's weights make terms in the gradient too.
        curvature += dot(abs(H - H.T), abs(w)) / problem.size(w)
    scaling = Scaling.of(problem.domain, _scaling(problem, system, J, curvature))
    D = scaling.D

    # P·M·P acts within the sums, and I − P fills in the directions that leave them.
    identity = jnp.eye(n, dtype=w.dtype)
    project = jax.vmap(scaling.project)
    M = D[:, None] * H * D[None, :] + jnp.diag(jnp.where(free, D * B * D, 1))
    M = project(project(M - identity).T).T + (1 + memory.ridge) * identity

    softness = _softness(problem, system)
    R = jax.vmap(scaling.scaled)(J)
    row_size = jnp.sum(R * R, 1) + problem.eps**0.5 * dot(J * J, D * D) + softness
    E = ratio(1.0, jnp.sqrt(row_size), 1)
    R *= E[:, None]
    share = E * softness * E
    K = jnp.block([[M, R.T], [R, -jnp.diag(share + _RIDGE * problem.eps)]])

    residual = _residual(system, J)
    right = join([scaling.scaled(residual[:n]), E * system.miss + E * softness * residual[n:]])
    solution = solve_square(K, -right)
    v = solution[:n]
    bend = dot(v, dot(M, v))
    usable = (bend >= 0) & jnp.isfinite(bend)
    solution = jnp.where(usable, solution, 0)
    dw = scaling.unscaled(solution[:n])
    dy = E * solution[n:]
    Jd = dot(J, dw)
    # Of the two equations for a slack, that of its row is accurate if it is far from its bounds.
    ds = jnp.where(share > 1 / 2, Jd + system.miss, softness * (dy - residual[n:]))
    direction = Direction(
        join([dw, ds]), system.unit * dot(H, dw), rows_hessian(dw), system.y + dy, Jd
    )

    grown = jnp.fmax(_RIDGE_GROWTH * memory.ridge, -2 * bend / dot(v, v))
    faded = jnp.maximum(memory.ridge / _RIDGE_GROWTH**0.5, _RIDGE * problem.eps)
    return direction, memory._replace(ridge=jnp.where(usable, faded, grown))


def _by_conjugate_gradients(
    problem: Problem, system: System, memory: Memory, wanted: Array
) -> tuple[Direction, Memory]:
    """Truncated conjugate gradients, in the null space of the sums and the rows.

    Scaling by the barrier alone leaves the identity plus the Hessian's rank, which suits designs
    and mixtures. If that proves `hard`, a problem that can be factored is, and any other is scaled
    by the Hessian's diagonal too.
    """
    w = system.w
    n = len(w)
    m = len(system.y)
    factorable = n + m <= LARGEST_FACTORED
    limit = min(n // 2, _ITERATIONS) if factorable else _ITERATIONS
    wanted &= ~(memory.hard & factorable)

    objective_hessian = problem.objective.curvature(w)
    rows_hessian = problem.rows.hessian(w, system.convex_y)

    def product(d: Array) -> Array:
        return jnp.pad(objective_hessian(d[:n]) / system.unit + rows_hessian(d[:n]), (0, m))

    J = problem.rows.jacobian(w)
    B = system.diagonal
    jacobi = memory.hard | (B[:n] == 0) | bool(m)
    share = jnp.where(jacobi, 1, _LEAST_SHARE * problem.eps).astype(w.dtype)
    curvature = B[:n] + share * _estimated_diagonal(problem, w, lambda v: product(v)[:n])
    D = _scaling(problem, system, J, curvature)
    B += jnp.pad(ratio(_RIDGE * problem.eps, D * D), (0, m))
    space: Scaling | Subspace = Scaling.of(problem.domain, D)
    normal = jnp.zeros_like(B)
    if m:
        slacks = Rectangle(problem.rows.lower, problem.rows.upper, jnp.zeros(1, w.dtype), (0,))
        both = Product((problem.domain, slacks), ((n,), (m,)))
        scaling = Scaling.of(both, join([D, jnp.sqrt(_softness(problem, system))]))
        space = Subspace.of(scaling, jnp.hstack([J, -jnp.eye(m, dtype=w.dtype)]))
        normal = space.reaching(-system.miss)

    def products(v: Array) -> tuple[Array, Array]:
        d = space.D * v
        Hd = product(d)
        return space.scaled(Hd + B * d), Hd

    def residual_after(d: Array, Hd: Array) -> Array:
        return _residual(system, J) + Hd + B * d

    right = -space.scaled(residual_after(normal, product(normal) if m else normal))
    v, Hd, steps = conjugate_gradients(
        products, right, _HARMLESS * system.mu, jnp.where(wanted, limit, 0)
    )
    d = normal + space.unscaled(v)
    y = system.y
    if isinstance(space, Subspace):
        d = space.corrected(d, -system.miss)
        Hd = product(d)
        y -= space.multipliers(residual_after(d, Hd))
    direction = Direction(d, system.unit * Hd[:n], rows_hessian(d[:n]), y, dot(J, d[:n]))
    slow = steps > limit
    return direction, memory._replace(hard=memory.hard | slow if factorable else memory.hard ^ slow)


def _estimated_diagonal(problem: Problem, w: Array, product: Linear) -> Array:
    """The row norms of the Hessian, scaled by √w on both sides, from a few scattered products."""
    root = jnp.sqrt(problem.domain.around(w).margin(w))
    products = jax.lax.map(lambda i: product(root * jnp.sign(scattered(w, i))), jnp.arange(_PROBES))
    size = ratio(jnp.mean(abs(products), 0), root)
    return jnp.where(jnp.isfinite(size), size, 0)
