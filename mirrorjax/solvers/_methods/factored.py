"""Newton's equations by an LU factorization, which serves a game's as well as a loss's.

The slacks are eliminated. The rows are kept, since their normal equations would square the error.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._plumbing.linalg import solve_square
from mirrorjax._plumbing.operators import matrix_of
from mirrorjax._plumbing.sparse import dense
from mirrorjax._plumbing.stepping import program
from mirrorjax._sets import join
from mirrorjax.solvers._methods import newton_system
from mirrorjax.solvers._methods.newton_system import RIDGE, Direction, Memory, System
from mirrorjax.solvers._objectives import Objective
from mirrorjax.solvers._problem import Problem

_RIDGE_GROWTH = 16  # After a step that met negative curvature, and so was not taken.
_RIDGE_DECAY = 4  # After any other.


@program
def hessian(objective: Objective, w: Array) -> Array:
    return objective.curvature_matrix(w)


def solve(problem: Problem, system: System, memory: Memory, H: Array) -> tuple[Direction, Memory]:
    """`H` is the objective's `hessian`."""
    w = system.w
    n = len(w)
    H = _lagrangian_hessian(problem, system, H)
    J = dense(problem.rows.jacobian(w))
    B = system.diagonal[:n]
    curvature = abs(jnp.diagonal(H)) + B
    if problem.is_game:  # The other player's weights make terms in the gradient too.
        curvature += dot(abs(H - H.T), abs(w)) / problem.size(w)
    scaling = newton_system.scaling(problem, system, J, curvature)
    D = scaling.D

    # With P the projection onto the sums, P·M·P acts within them and I − P fills in the rest.
    identity = jnp.eye(n, dtype=w.dtype)
    project = jax.vmap(scaling.project)
    M = D[:, None] * H * D[None, :] + jnp.diag(jnp.where(system.free[:n], D * B * D, 1))
    M = project(project(M - identity).T).T + (1 + memory.ridge) * identity

    # E brings each row to a length of 1. Of one that the sums imply, only rounding error is left.
    R = jax.vmap(scaling.scaled)(J)
    square = jnp.sum(R * R, 1) + problem.eps**0.5 * dot(J * J, D * D) + system.softness
    E = ratio(1.0, jnp.sqrt(square), 1)
    R *= E[:, None]
    softness = E * system.softness * E
    K = jnp.block([[M, R.T], [R, -jnp.diag(softness + RIDGE * problem.eps)]])

    residual = system.residual(J)
    for_rows = E * system.miss + E * system.softness * residual[n:]
    solution = solve_square(K, -join([scaling.scaled(residual[:n]), for_rows]))
    v = solution[:n]
    bend = dot(v, dot(M, v))
    usable = (bend >= 0) & jnp.isfinite(bend)
    grown = jnp.fmax(_RIDGE_GROWTH * memory.ridge, -2 * bend / dot(v, v))
    decayed = jnp.maximum(memory.ridge / _RIDGE_DECAY, RIDGE * problem.eps)
    memory = memory._replace(ridge=jnp.where(usable, decayed, grown))

    dw = scaling.unscaled(jnp.where(usable, v, 0))
    dy = jnp.where(usable, E * solution[n:], 0)
    Jd = dot(J, dw)
    # Of the two equations for a slack, that of its row is accurate if it is far from its bounds.
    ds = jnp.where(softness > 1 / 2, Jd + system.miss, system.softness * (dy - residual[n:]))
    direction = Direction(
        d=join([dw, ds]),
        y=system.y + dy,
        Hd=system.unit * dot(H, dw),
        Jd=Jd,
        rows_curvature=dot(dw, problem.rows.hessian(w, system.convex_y)(dw)),
        terms=system.unit * dot(w * w, abs(jnp.diagonal(H))),
    )
    return direction, memory


def _lagrangian_hessian(problem: Problem, system: System, H: Array) -> Array:
    """In a game, each row is of that player's own loss."""
    free = system.free[: len(H)]
    margin = problem.domain.margin(system.w)
    # Of two entries that should be equal, that from moving the freer weight is more accurate.
    H = jnp.where(margin[:, None] >= margin[None, :], H, H.T)
    H = jax.vmap(problem.objective.own, 1, 1)(H) / system.unit
    if problem.rows.functions:
        H += matrix_of(problem.rows.hessian(system.w, system.convex_y), system.w)
    return jnp.where(free[:, None] & free[None, :] & jnp.isfinite(H), H, 0)
