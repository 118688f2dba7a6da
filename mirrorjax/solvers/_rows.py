"""A solver's constraints: rows r(w), each with a slack s that the domain keeps within its bounds.

A point x is the weights and then the slacks. What is left to ask is c(x) = r(w) − s = 0.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._plumbing.operators import Linear, matrix_of
from mirrorjax._plumbing.tracing import Traced
from mirrorjax.geometry.internal import (
    Axes,
    Block,
    Feasible,
    Limits,
    Rectangle,
    Shapes,
    applied,
    join,
)
from mirrorjax.solvers._objectives import Objective, Smooth

_MET = 8  # A row holds if it misses by no more than this many of its rounding errors.
_ULPS = 32  # Of error in a function's value, which a user's sums can easily have.


class AtRows(NamedTuple):
    """What the rows say of a point."""

    y: Array  # The multipliers, of the signs that the bounds allow.
    gradient: Array  # The objective's own.
    residual: Array  # c
    excess: Array  # How far each row's value is outside its bounds.
    rounding: Array  # Of each row's value.
    violation: Array  # The largest excess, as a multiple of what is tolerated.

    def noise(self, y: Array) -> Array:
        """The rounding error of y·c. Those of the rows add up as a random walk does."""
        return jnp.linalg.norm(y * self.rounding)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The rows of a matrix, and then those of functions. Each is scaled to vary by about 1."""

    matrix: Array
    functions: tuple[Smooth, ...]
    origin: Array
    unit: Array
    slacks: Rectangle
    empty: Array  # Whether a row's own bounds leave no value.

    def __len__(self) -> int:
        return len(self.unit)

    def _typed(self, w: Array) -> Array:
        return functools.reduce(lambda w, f: f.function.typed(w), self.functions, w)

    def _of_functions(self, w: Array) -> Array:
        return join([w[:0], *(f.value(f.inside(w)) for f in self.functions)])

    def values(self, w: Array) -> Array:
        return (join([dot(self.matrix, w), self._of_functions(w)]) - self.origin) / self.unit

    def slopes(self, w: Array) -> Array:
        """The Jacobian of the rows in the weights."""
        curved = [jax.jacrev(self._of_functions)(self._typed(w))] if self.functions else []
        return jnp.concatenate([self.matrix, *curved]) / self.unit[:, None]

    def residual(self, x: Array) -> Array:
        return self.values(self.weights(x)) - x[-len(self) :]

    def jacobian(self, x: Array) -> Array:
        """That of the residual."""
        return jnp.hstack([self.slopes(self.weights(x)), -jnp.eye(len(self), dtype=x.dtype)])

    def weights(self, x: Array) -> Array:
        return x[: -len(self)]

    def hessian(self, w: Array, y: Array) -> Linear:
        """v ↦ Σ yᵢ∇²rᵢ·v"""
        factors = (y / self.unit)[len(self.matrix) :]
        gradient = jax.grad(lambda w: dot(factors, self._of_functions(w)))
        _, pull_back = jax.vjp(gradient, self._typed(w))
        return lambda v: pull_back(self._typed(v))[0]

    def signed(self, y: Array) -> Array:
        """`y`, with 0 where its sign selects a bound that is missing."""
        return jnp.where(self.slacks.endless(-y), 0, y)

    def examine(self, x: Array, y: Array, g: Array) -> tuple[AtRows, Array]:
        """Given the objective's gradient, it also returns the Lagrangian's."""
        w, y = self.weights(x), self.signed(y)
        values, slopes = self.values(w), self.slopes(w)
        eps = float(jnp.finfo(x.dtype).eps)
        # The last term is for a row whose weights all vanish, as those of an empty group do.
        size = dot(abs(slopes), abs(w)) + abs(values) + abs(self.origin / self.unit) / 2 + eps**0.5
        rounding = eps * size
        excess = values - self.slacks.clip(values)
        violation = jnp.max(abs(excess) / (_MET * rounding))
        at = AtRows(y, g, values - x[-len(self) :], excess, rounding, violation)
        return at, g + join([dot(y, slopes), -y])

    def bends_wrongly(self, old: tuple[Array, AtRows], new: tuple[Array, AtRows]) -> Array:
        """Whether two points show a row to be concave under an upper bound, or convex over a lower.

        A convex function lies above its tangent at the new point, and a concave one below.
        """
        if not self.functions:
            return jnp.array(False)
        step, slopes = new[0] - old[0], self.jacobian(new[0])
        above = dot(slopes, step) - (new[1].residual - old[1].residual)
        # Terms may have cancelled in the slopes, so only the first half of their digits is trusted.
        doubt = float(jnp.finfo(step.dtype).eps) ** 0.5 * dot(abs(slopes), abs(step))
        doubt += _ULPS * (old[1].rounding + new[1].rounding + float(jnp.finfo(step.dtype).eps))
        bound = jnp.where(above < 0, self.slacks.upper, self.slacks.lower)
        return jnp.any((abs(above) > doubt) & (abs(above) < jnp.inf) & jnp.isfinite(bound))

    def bends_along(self, lines: Array) -> Array:
        """As `bends_wrongly`, from the values alone at evenly spaced points along some lines.

        These are taken exactly where they are, since a count of the weights jumps at 0.
        """

        def values(x: Array) -> Array:
            return join([f.value(self._typed(self.weights(x))) for f in self.functions])

        own = slice(len(self.matrix), None)
        r = jax.lax.map(lambda line: jax.lax.map(values, line), lines)
        before, middle, after = r[:, :-2], r[:, 1:-1], r[:, 2:]
        bend = before - 2 * middle + after
        # Terms may have cancelled in the values, so only the first half of their digits is trusted.
        size = abs(before) + abs(middle) + abs(after) + self.unit[own]
        doubt = float(jnp.finfo(r.dtype).eps) ** 0.5 * size
        bound = jnp.where(bend < 0, self.slacks.upper[own], self.slacks.lower[own])
        return jnp.any((abs(bend) > doubt) & jnp.isfinite(bound))


def posed_rows(
    blocks: Sequence[Block],
    smooth: Callable[[Traced], Smooth],
    domain: Feasible,
    typical: Array,
    leaf: tuple[Shapes, Sequence[Axes]],
) -> tuple[Rows, Array]:
    """The rows of these blocks, in the units that a `typical` point shows; and its slacks."""
    linear = [block for block in blocks if not isinstance(block.fun, Traced)]
    curved = [block for block in blocks if isinstance(block.fun, Traced)]
    matrices = [_as_matrix(block.fun, typical, leaf[0][0], leaf[1][0]) for block in linear]
    matrix = jnp.concatenate([jnp.zeros((0, len(typical)), typical.dtype), *matrices])
    lower, upper = map(jnp.ravel, Limits.of([*linear, *curved], typical.dtype))
    zero = jnp.zeros_like(lower)
    functions = tuple(smooth(block.fun) for block in curved)
    empty = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    slacks = Rectangle(lower, upper, zero[:1], (0,))
    raw = Rows(matrix, functions, zero, zero + 1, slacks, jnp.any(empty))
    values, unit = _units(*jax.lax.stop_gradient((raw, domain, typical)))
    # Measured from the bound that is likely to hold it, a slack is resolved however near it comes.
    nearer = jax.lax.stop_gradient(jnp.where(values - lower < upper - values, lower, upper))
    origin = jnp.where(jnp.isfinite(nearer), nearer, values)

    lower, upper = (jnp.where(empty, 0, (bound - origin) / unit) for bound in (lower, upper))
    total = nan_unless(~jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), zero[:1])
    slacks = Rectangle(lower, upper, total, (0,))
    rows = dataclasses.replace(raw, origin=origin, unit=unit, slacks=slacks)
    return rows, slacks.project((values - origin) / unit)


def _as_matrix(A: Any, like: Array, shape: tuple[int, ...], axes: Axes) -> Array:
    if isinstance(A, Array) and len(shape) == 1:
        return jnp.atleast_2d(A).astype(like.dtype)
    return jax.jacrev(lambda w: applied(A, w.reshape(shape), axes))(like)


def _units(rows: Rows, domain: Feasible, w: Array) -> tuple[Array, Array]:
    """Each row's value at `w`, and how much that changes if the weights do by their own size."""
    slopes, values = rows.slopes(w), rows.values(w)
    reach = jnp.minimum(abs(w) + jnp.mean(abs(w)), domain.radius(w))
    mean = jax.vmap(lambda row: ratio(domain.sum(row * reach), domain.sum(reach)))(slopes)
    change, size = dot(abs(slopes - mean), reach), dot(abs(slopes), reach)
    # A row that is constant on the domain has only its size to go by.
    unit = jnp.where(change > _ULPS * float(jnp.finfo(w.dtype).eps) * size, change, size)
    return jnp.where(jnp.isfinite(values), values, 0), jnp.where(unit > 0, unit, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """f(w) + y·c(x), with the methods of an objective that derivatives and Newton's steps use."""

    objective: Objective
    rows: Rows
    y: Array

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, g = self.objective.value_and_grad(self.rows.weights(x))
        term, pull = jax.value_and_grad(lambda x: dot(self.y, self.rows.residual(x)))(x)
        return value + term, self._padded(g) + pull

    def _padded(self, x: Array) -> Array:
        return jnp.pad(x, (0, len(self.rows)))

    def _with_rows(self, product: Linear, x: Array) -> Linear:
        own = self.rows.weights
        bend = self.rows.hessian(own(x), self.y) if self.rows.functions else jnp.zeros_like
        return lambda v: self._padded(product(own(v)) + bend(own(v)))

    def hessian(self, x: Array) -> Linear:
        return self._with_rows(self.objective.hessian(self.rows.weights(x)), x)

    def curvature(self, x: Array) -> Linear:
        return self._with_rows(self.objective.curvature(self.rows.weights(x)), x)

    def curvature_matrix(self, x: Array) -> Array:
        w = self.rows.weights(x)
        H = self.objective.curvature_matrix(w)
        if self.rows.functions:
            H += matrix_of(self.rows.hessian(w, self.y), w)
        return self._padded(H)
