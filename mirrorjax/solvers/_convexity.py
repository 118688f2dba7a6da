"""Whether a dense Q is convex on the domain, and whether constraints are.

The directions that keep the sum are spanned by the edges eᵢ − eₚ from any one weight p. So Q is
convex there if and only if Mᵢⱼ = (eᵢ − eₚ)ᵀQ(eⱼ − eₚ) is positive semi-definite.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import computed_once, where_needed
from mirrorjax._plumbing.fused import least, ratio, scattered
from mirrorjax._sets import join
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._points import ULPS, Point
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._sizes import LARGEST_PROVED

_CHOLESKY_SLACK = 32  # Its own error stays below n² ulps over this, even for a Q of low rank.
_SHARPNESS = 1, 1, 4, 4, 16, 16, 64, 64  # Of each line's draw. The sharper, the fewer weights win.
_POINTS = 5  # On each line.


def is_convex(problem: Problem, eps: float) -> Array:
    """False only if Q fails by more than the rounding of its entries, each by `eps`, explains.

    It is proved by a Cholesky factorization of M. Where that can fail through its own rounding, the
    eigenvalues decide. Of a large M, only the diagonal is checked.
    """
    objective = problem.objective
    movable = problem.movable
    if problem.has_box:  # A further weight takes up the sum.
        objective = DenseQuadratic(jnp.pad(objective.Q, (0, 1)), jnp.pad(objective.c, (0, 1)))
        movable = jnp.append(movable, True)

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
    n = len(movable)
    diagonal = objective.diagonal
    # The least diagonal entry takes the fewest digits from the other rows.
    _, p = least(jnp.where(movable, abs(diagonal), jnp.inf))
    row = objective.symmetric_row(p)
    others = jnp.arange(n, dtype=p.dtype) != p
    edges = movable & others
    # JAX 0.10 may fail to compile diagonal[p] in one kernel with the row.
    corner = jnp.sum(jnp.where(others, 0, diagonal))
    size = abs(diagonal) + 2 * abs(row) + abs(corner)
    # Forming Q can cost it a quarter of its digits. Rounding M moves an eigenvalue by √n ulps.
    exact = float(jnp.finfo(row.dtype).eps)
    ridge = max(eps**0.75, 4 * n**0.5 * exact) * size + exact**2 * jnp.max(size)
    ridge += float(jnp.finfo(row.dtype).tiny)
    half = computed_once(row - corner / 2)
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


def rows_bend_along_step(problem: Problem, old: Point, new: Point, tangent: Array) -> Array | bool:
    """Whether a row proves concave under an upper bound, or convex over a lower one.

    `tangent` is the change that the rows' slopes at the old point foretold.
    """
    if not problem.rows.functions:
        return False
    # Terms may have cancelled in the slopes, so only the first half of their digits is trusted.
    doubt = problem.eps**0.5 * (abs(tangent) + jnp.sum(abs(new.w - old.w)) / jnp.sum(abs(old.w)))
    doubt += ULPS * (old.row_rounding + new.row_rounding + problem.eps)
    return _bends_wrongly(problem, new.rows - old.rows - tangent, doubt)


def _bends_wrongly(problem: Problem, bend: Array, doubt: Array) -> Array:
    lower = jnp.broadcast_to(problem.rows.lower, bend.shape)
    upper = jnp.broadcast_to(problem.rows.upper, bend.shape)
    bound = jnp.where(bend < 0, upper, lower)
    return jnp.any((abs(bend) > doubt) & jnp.isfinite(bend) & jnp.isfinite(bound))


def rows_bend_across_domain(problem: Problem) -> Array:
    """Whether a constraint proves not to be convex on a few lines from the centre to a face.

    A proof that the constraints conflict rests on their tangents, and a method may find one
    without ever going where those are wrong.
    """
    results = (f.function.program.output for f in problem.rows.functions)
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in results):  # A count, or a condition
        return jnp.array(True)
    centre = problem.centre
    domain = problem.domain.around(problem.centre)
    fractions = jnp.linspace(0, 1, _POINTS, dtype=centre.dtype)[:, None]

    def line(seed: Array, sharpness: Array) -> Array:
        # The weights that lose a draw go to 0, or to their lower bounds. The others make up for it.
        lots = jnp.exp(sharpness * scattered(centre, seed))
        winning = lots >= ratio(domain.sum(lots), domain.sum(jnp.ones_like(lots)))
        goal = jnp.where(seed % 2, domain.lower, domain.clip(0 * centre))
        d = jnp.where(winning, 0, goal - centre)
        shares = winning.astype(centre.dtype)
        d -= shares * ratio(domain.sum(d), domain.sum(shares))
        room = jnp.where(d > 0, domain.upper - centre, centre - domain.lower)
        return centre + fractions * d * jnp.minimum(jnp.min(ratio(room, abs(d), 1)), 1)

    def exact_values(w: Array) -> Array:
        """Not a hair inside the bounds, since a count of the weights jumps at 0."""
        rows = problem.rows
        curved = [f.value(rows.typed(w)) for f in rows.functions]
        return join([jnp.zeros(len(rows.matrix), w.dtype), *curved]) / rows.unit

    seeds = jnp.arange(len(_SHARPNESS), dtype=jnp.int32)
    lines = jax.vmap(line)(seeds, jnp.array(_SHARPNESS, centre.dtype))
    r = jax.lax.map(exact_values, lines.reshape(-1, len(centre))).reshape(len(seeds), _POINTS, -1)
    before = r[:, :-2]
    middle = r[:, 1:-1]
    after = r[:, 2:]
    doubt = problem.eps**0.5 * (abs(before) + abs(middle) + abs(after) + 1)
    return _bends_wrongly(problem, before - 2 * middle + after, doubt)
