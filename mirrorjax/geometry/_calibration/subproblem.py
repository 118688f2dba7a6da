"""Newton's direction for the multipliers y of two-sided rows, by an active set method.

With r the rows' values and G their response to y, the model of the values at y + d is r − G·d.
The direction is the d for which each row is on the bound that its multiplier's sign selects, and
each row with a multiplier of 0 is within its bounds. For equalities that is one linear system.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import select, while_loop
from mirrorjax._plumbing.fused import dot
from mirrorjax._sets import Limits

_PIVOTS = 4  # For each row, at most. Only rounding error can make the method cycle.
_RIDGE = 8  # Ulps of G's diagonal, which cover its rounding error.


def direction(G: Array, y: Array, values: Array, limits: Limits, tolerance: Array) -> Array:
    """For a positive definite G. No row enters for less than `tolerance`."""
    equality = limits.lower == limits.upper

    def violated(values: Array) -> Array:
        above = values > limits.upper + tolerance
        below = values < limits.lower - tolerance
        return above.astype(y.dtype) - below.astype(y.dtype)

    def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, side, count, going = state
        model = values - dot(G, d)
        step = solve_active(G, side != 0, model - limits.target(side, model))

        # An inequality whose multiplier would change its sign stops the step there, and leaves.
        crossing = ~equality & (side * (y + d + step) < 0)
        room = jnp.where(crossing, -(y + d) / step, 1)
        length = jnp.min(room)
        leaving = crossing & (room <= length)
        d = jnp.where(leaving, -y, d + length * step)

        entering = jnp.where((side == 0) & ~jnp.any(crossing), violated(model - dot(G, step)), 0)
        side = jnp.where(leaving, 0, side + entering)
        changed = jnp.any(leaving | (entering != 0))
        return select(going, (d, side, count + 1, changed & (count < _PIVOTS * len(y))), state)

    side = jnp.where(equality, 1, jnp.where(y != 0, jnp.sign(y), violated(values)))
    start = jnp.zeros_like(y), side, jnp.int32(0), jnp.array(True)
    return while_loop(lambda state: state[3], pivot, start)[0]


def damped(G: Array, damping: Array) -> Array:
    """G with a larger diagonal, which makes it positive definite in spite of rounding."""
    eps, tiny = float(jnp.finfo(G.dtype).eps), float(jnp.finfo(G.dtype).tiny)
    return G + jnp.diag(damping + _RIDGE * eps * len(G) ** 0.5 * jnp.diagonal(G) + tiny)


def solve_active(G: Array, active: Array, b: Array) -> Array:
    """Solves the equations of the active rows. The other entries are 0."""
    block = jnp.where(active[:, None] & active[None, :], G, jnp.eye(len(b), dtype=b.dtype))
    L = jax.lax.linalg.cholesky(block, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((L, True), jnp.where(active, b, 0))
