"""A Newton step on the multipliers y of two-sided rows, by an active set method.

With r the rows' values and G their response to y, the model of the values at z is r − G·(z − y).
The step leads to the z at which each row is on the bound that its multiplier's sign selects, and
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


def dual_step(G: Array, y: Array, values: Array, limits: Limits, tolerance: Array) -> Array:
    """The new multipliers, for a positive definite G. No row enters for less than `tolerance`."""
    equality = limits.lower == limits.upper

    def violated(values: Array) -> Array:
        above, below = values > limits.upper + tolerance, values < limits.lower - tolerance
        return above.astype(y.dtype) - below.astype(y.dtype)

    def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        z, side, count, going = state
        model = values - dot(G, z - y)
        d = solve_active(G, side != 0, model - limits.target(side, model))

        # An inequality whose multiplier would change its sign stops the step there, and leaves.
        crossing = ~equality & (side * (z + d) < 0)
        room = jnp.where(crossing, -z / d, 1)
        length = jnp.min(room)
        leaving = crossing & (room <= length)
        z = jnp.where(leaving, 0, z + length * d)

        entering = jnp.where((side == 0) & ~jnp.any(crossing), violated(model - dot(G, d)), 0)
        side = jnp.where(leaving, 0, side + entering)
        changed = jnp.any(leaving | (entering != 0))
        return select(going, (z, side, count + 1, changed & (count < _PIVOTS * len(y))), state)

    side = jnp.where(equality, 1, jnp.where(y != 0, jnp.sign(y), violated(values)))
    return while_loop(lambda state: state[3], pivot, (y, side, jnp.int32(0), jnp.array(True)))[0]


def damped(G: Array, damping: Array) -> Array:
    """G with a larger diagonal, which makes it positive definite in spite of rounding."""
    eps, tiny = float(jnp.finfo(G.dtype).eps), float(jnp.finfo(G.dtype).tiny)
    return G + jnp.diag(damping + _RIDGE * eps * len(G) ** 0.5 * jnp.diagonal(G) + tiny)


def solve_active(G: Array, active: Array, b: Array) -> Array:
    """Solves the equations of the active rows. The other entries are 0."""
    block = jnp.where(active[:, None] & active[None, :], G, jnp.eye(len(b), dtype=b.dtype))
    L = jax.lax.linalg.cholesky(block, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((L, True), jnp.where(active, b, 0))
