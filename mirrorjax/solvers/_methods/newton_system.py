"""Newton's equations for an interior step d = (dw, ds), which keeps every sum:

    (H + B)·dw + Jᵀy = −gradient      for the weights
          B·ds  −  y = −gradient      for the slacks
         J·dw  −  ds = −miss          for the rows

H is the Lagrangian's Hessian, and B the barrier's diagonal. That spans many orders of magnitude, so
the variables are scaled first. Then `factored` or `iterative` solves the equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio
from mirrorjax._plumbing.sparse import Matrix, magnitudes
from mirrorjax._sets import Scaling, join
from mirrorjax.solvers._problem import Problem

RIDGE = 4  # Ulps that are added to the scaled diagonal, to cover rounding error.


class System(NamedTuple):
    """Costs are in `unit`, by which the objective is divided."""

    w: Array
    gradient: Array  # Of the objective and the barrier.
    diagonal: Array  # B
    free: Array  # The other variables do not move.
    miss: Array
    y: Array  # A guess. Solving for the change from it keeps more digits.
    y_size: Array  # Of the last multipliers.
    convex_y: Array  # Those for the Hessian.
    unit: Array
    mu: Array

    def residual(self, J: Matrix) -> Array:
        """The gradient of the Lagrangian and the barrier."""
        return self.gradient + join([self.y @ J, -self.y])

    @property
    def softness(self) -> Array:
        """1/B for the slacks: how far each gives way to a multiplier. It is 0 for an equality."""
        n = len(self.w)
        return jnp.where(self.free[n:], 1 / (self.diagonal[n:] + _least(self.w)), 0)


class Direction(NamedTuple):
    d: Array
    y: Array
    Hd: Array  # In the objective's own unit.
    Jd: Array
    rows_curvature: Array  # The rows' part of dᵀHd.
    terms: Array  # Σ wᵢ²Hᵢᵢ, the size of terms that may cancel in the value.


class Memory(NamedTuple):
    """What one solve tells the next."""

    ridge: Array  # It is larger after negative curvature.
    hard: Array  # Whether conjugate gradients have proved slow, so that it goes another way.

    @classmethod
    def of(cls, problem: Problem) -> "Memory":
        return cls(jnp.asarray(RIDGE * problem.eps, problem.centre.dtype), jnp.array(False))


def scaling(problem: Problem, system: System, J: Matrix, curvature: Array) -> Scaling:
    """The scaling of the weights that brings this diagonal to about 1.

    A weight that has no curvature is scaled by the size of its gradient's terms. The ridge then
    keeps their rounding error from moving it by more than its own size.
    """
    n = len(system.w)
    size = problem.size(system.w)
    terms = abs(system.gradient[:n]) + system.y_size @ magnitudes(J)
    diagonal = curvature + ratio(terms, size)
    flat = ratio(jnp.maximum(system.mu, problem.eps), size**2)
    D = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, flat) + _least(diagonal))
    return Scaling.of(problem.domain, jnp.where(system.free[:n], D, 0))


def _least(like: Array) -> float:
    """A diagonal entry whose inverse can be squared without overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5
