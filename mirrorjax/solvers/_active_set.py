"""An active-set method for quadratics: Newton steps on a face, one vertex in or out at a time.

Its step count depends on the size of the support and not on the conditioning. The face has a
fixed number of slots. Its inverse Hessian is held as ZZᵀ, where the columns of Z sum to 0; both
adding and dropping a vertex are rank-one changes of Z. Every step starts from a new gradient, so
error in Z slows it down but does not bias it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._fused import dot, reduce_together, while_any
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, take

_PATIENCE = 3  # Steps in a row that change neither the face nor much else, before giving up.


class Face(NamedTuple):
    slots: Array  # The vertices. Unused slots hold n, and have 0 in x and in Z's row and column.
    x: Array
    Z: Array


def best_vertex(objective: DenseQuadratic, capacity: int) -> Face:
    """The face of the one vertex with the least objective."""
    n, dtype = len(objective.c), objective.c.dtype
    index = jnp.arange(n)
    _, best = _least(objective.Q[index, index] / 2 + objective.c)
    used = jnp.arange(capacity, dtype=jnp.int32) == (best if capacity == n else 0)
    return Face(jnp.where(used, best, n), used.astype(dtype), jnp.zeros((capacity,) * 2, dtype))


def face_of(objective: Quadratic, w: Array, capacity: int, scale: Array) -> Face:
    """The face that `w` lies in, by one Cholesky factorization. Its support must fit."""
    if capacity == len(w):
        slots = jnp.where(w > 0, jnp.arange(capacity, dtype=jnp.int32), capacity)
    else:
        slots = jnp.nonzero(w > 0, size=capacity, fill_value=len(w))[0].astype(jnp.int32)
    used = (slots < len(w)).astype(w.dtype)
    block, index = objective.block(slots) / scale, jnp.arange(capacity)
    sums = dot(used, block)
    size, total, largest = reduce_together([used, used * sums], [-used * abs(block[index, index])])
    # The block is centred on both sides. A constant then fills in the direction that leaves the
    # simplex, and a ridge covers the rounding error of a singular block.
    means = sums / size - (total / size**2 - largest / size) / 2
    hessian = jnp.outer(used, used) * (block - means[:, None] - means[None, :])
    hessian += jnp.diag(1 - used + _least_curvature(-largest * jnp.sqrt(size)))
    lower = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
    basis = jnp.diag(used) - jnp.outer(used, used) / size
    Z = jax.lax.linalg.triangular_solve(lower, basis, lower=True, transpose_a=True)
    return Face(slots, used * take(w, slots), Z)


def _least_curvature(magnitude: Array) -> Array:
    eps = float(jnp.finfo(magnitude.dtype).eps)
    return 4 * eps * (magnitude + eps)


class _Pivoting(NamedTuple):
    face: Face
    blocked: Array  # Whether the last step was cut short, so that the face is not yet minimized.
    idle: Array
    steps: Array
    going: Array


def pivot(
    objective: Quadratic, face: Face, scale: Array, target: Array, limit: Array
) -> tuple[Array, Array, Array]:
    """Steps until the gap meets `target`, the slots are full or rounding error stops progress.

    Returns the weights, the number of steps, at most `limit`, and whether the slots are full.
    """
    n, eps = len(objective.c), float(jnp.finfo(scale.dtype).eps)
    position = jnp.arange(len(face.slots), dtype=jnp.int32)

    def step(state: _Pivoting) -> _Pivoting:
        slots, x, Z = state.face
        product = objective.face_matvec(slots, x)
        least, best = _least(product + objective.c)

        # From here on all is of the size of the face. `best` gets a spare slot if it is to enter.
        if len(slots) == n:
            spare, outside = best, (position == best) & (slots == n) & ~state.blocked
        else:
            spare = jax.lax.argmax(slots, 0, jnp.int32)
            outside = (position == spare) & jnp.all(slots != best) & ~state.blocked
        entering = outside & (slots == n)
        slots, unit = jnp.where(entering, best, slots), entering.astype(x.dtype)
        product, c = take(product, slots), take(objective.c, slots)
        slack = jnp.where(slots < n, (product + c - least) / scale, 0)

        # The edge from w to the new vertex, made conjugate to the face, is Z's new column.
        row = objective.entries(best, slots)
        edge, bent = unit - x, jnp.where(slots < n, (row - product) / scale, 0)
        sizes = x * (abs(product) + abs(c)), unit * abs(row) + x * abs(product)
        gap, mean, curvature, rounding, magnitude, enters, wants = reduce_together(
            [x * slack, x * bent, edge * bent, *sizes, unit, outside.astype(x.dtype)]
        )
        bent, slope = dot(bent - mean, Z), dot(slack - gap, Z)
        explained, crossed = reduce_together([bent * bent, bent * slope])
        curvature = jnp.maximum(curvature - explained, _least_curvature(magnitude / scale))
        stretch = enters * jax.lax.rsqrt(curvature)
        column = (edge - dot(Z, bent)) * stretch
        newton = column * ((gap + crossed) * stretch) - dot(Z, slope)

        room, first = _least(jnp.where(newton < 0, x / -newton, jnp.inf))
        blocked = room < 1
        leaving = (position == first) & blocked
        moved = jnp.where(leaving, 0, jnp.maximum(x + jnp.minimum(room, 1) * newton, 0))
        Z, total = _updated(Z, column, unit, leaving, first, moved)

        going = state.going & (gap > jnp.maximum(target, eps * rounding / scale)) & (total > 0.5)
        going &= (state.steps < limit) & (enters == wants) & (state.idle < _PATIENCE)
        # A vertex that enters and leaves at once, or a mere refinement, is rounding at work.
        idle = jnp.where(enters > 0, blocked & (first == spare), ~blocked)
        idle = jnp.where(idle, state.idle + 1, jnp.where(enters > 0, 0, state.idle))
        slots = jnp.where(going, jnp.where(leaving, n, slots), state.face.slots)
        face = Face(slots, jnp.where(going, moved / total, x), Z)
        return _Pivoting(face, blocked, idle, state.steps + going.astype(jnp.int32), going)

    zero = jnp.zeros_like(limit)
    start = _Pivoting(face, jnp.array(False), zero, zero, limit > 0)
    end = while_any(lambda state: state.going, step, start)
    return objective.scatter(*end.face[:2]), end.steps, jnp.max(end.face.slots) < n


def _updated(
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


def _least(x: Array) -> tuple[Array, Array]:
    """The least entry and its first position, in one pass."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    positions = jnp.arange(len(x), dtype=jnp.int32)
    return jax.lax.reduce((x, positions), (x.dtype.type(jnp.inf), jnp.int32(0)), lesser, (0,))
