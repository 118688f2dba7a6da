"""The state of an interior method: a point strictly within its bounds, and their multipliers.

Each row has a slack variable s, so the variables are x = (w, s). An array for their bounds has a
row for the lower ones and, if there can be any, one for the upper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._sets import join
from mirrorjax.solvers._points import Point
from mirrorjax.solvers._problem import Problem


class Iterate(NamedTuple):
    point: Point
    s: Array
    t: Array  # The distances from the bounds. In x itself, they could round to 0.
    z: Array  # The multipliers of the bounds.
    y: Array  # Those of the rows.
    unit: Array  # Of the multipliers and of μ, so that their squares stay in range.


class Barrier(NamedTuple):
    bounds: Array
    signs: Array  # How the distances from them change with the variables.
    present: Array  # Marks the bounds that leave room, and that a variable could reach.
    free: Array  # Marks the variables that their bounds do not fix.

    @classmethod
    def of(cls, problem: Problem) -> "Barrier":
        domain = problem.domain
        rows = problem.rows
        zero = jnp.zeros_like(problem.centre)
        lower = join([zero + domain.lower, rows.lower])
        upper = join([zero + domain.upper, rows.upper])
        capped = join([jnp.broadcast_to(domain.capped, zero.shape), rows.upper < jnp.inf])
        sides = 2 if jax.tree.leaves(domain) or len(rows) else 1
        present = jnp.stack([lower > -jnp.inf, capped][:sides]) & (lower < upper)[None]
        signs = jnp.array([[1], [-1]][:sides], zero.dtype)
        return cls(jnp.stack([lower, upper][:sides]), signs, present, lower < upper)

    def distances(self, x: Array) -> Array:
        return jnp.where(self.present, self.signs * (x[None] - self.bounds), 1)

    def summed(self, x: Array) -> Any:
        """Over the bounds of each variable."""
        return sum(jnp.where(self.present, x, 0))

    def complementarity(self, at: Iterate) -> list[Array]:
        """Σ t·z, and the number of its terms."""
        return reduce_together([self.summed(at.t * at.z), self.summed(jnp.ones_like(at.z))])

    def growths(self, at: Iterate, d: Array, mu: Array) -> tuple[Array, Array]:
        """dt/t and dz/z, for a full step d that aims at t·z = μ."""
        primal = jnp.where(self.present, ratio(self.signs * d[None], at.t), 0)
        dual = jnp.where(self.present, ratio(mu, at.t * at.z) - 1 - primal, 0)
        return primal, dual

    def snapped(self, x: Array, marked: Array) -> Array:
        """`x`, exactly on the bounds that are marked."""
        for mark, bound in zip(marked, self.bounds, strict=True):
            x = jnp.where(mark, bound, x)
        return x
