"""A solver's constraints, as rows lower ≤ r(w) ≤ upper. A problem without any has zero rows.

A row's multiplier y is positive if it rests on its upper bound, and negative on its lower.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot
from mirrorjax._plumbing.operators import Linear
from mirrorjax._plumbing.sparse import Matrix, Sparse, dense, magnitudes, rows_divided, stacked
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import Domain, Limits, RowBlock, applied, join, split
from mirrorjax.solvers._objectives import Smooth
from mirrorjax.solvers._sizes import LARGEST_FACTORED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The rows of a matrix, and then those of functions. Each is in a unit of about its size."""

    matrix: Matrix
    functions: tuple[Smooth, ...]
    lower: Array
    upper: Array
    offset: Array  # What was taken from both sides of each row.
    unit: Array  # By which both sides were then divided.

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def empty(self) -> Array:
        """Whether some row's own bounds leave no value."""
        out_of_reach = (self.lower == jnp.inf) | (self.upper == -jnp.inf)
        return jnp.any((self.lower > self.upper) | out_of_reach)

    def typed(self, w: Array) -> Array:
        return functools.reduce(lambda w, f: f.function.typed(w), self.functions, w)

    def _of_functions(self, w: Array) -> Array:
        values = join([w[:0], *(f.value(f.inside(w)) for f in self.functions)])
        return values / self.unit[len(self.matrix) :]

    def values(self, w: Array) -> Array:
        return join([self.matrix @ w, self._of_functions(w)])

    def jacobian(self, w: Array) -> Matrix:
        if not self.functions:
            return self.matrix
        return jnp.concatenate([dense(self.matrix), jax.jacrev(self._of_functions)(self.typed(w))])

    def hessian(self, w: Array, y: Array) -> Linear:
        """v ↦ Σ yᵢ∇²rᵢ·v"""
        if not self.functions:
            return jnp.zeros_like
        gradient = jax.grad(lambda w: dot(y[len(self.matrix) :], self._of_functions(w)))
        _, pull_back = jax.vjp(gradient, self.typed(w))
        return lambda v: pull_back(self.typed(v))[0]

    def signed(self, y: Array) -> Array:
        """`y`, with 0 where its sign selects a bound that is missing."""
        return jnp.where(jnp.isfinite(jnp.where(y > 0, self.upper, self.lower)), y, 0)

    def bound(self, y: Array) -> Array:
        """The bound that each `signed` multiplier selects, and 0 if that is missing."""
        bound = jnp.where(y > 0, self.upper, self.lower)
        return jnp.where(jnp.isinf(bound), 0, bound)

    def excess(self, values: Array) -> Array:
        """How far each value is outside its bounds."""
        return abs(values - jnp.clip(values, self.lower, self.upper))


def posed_rows(
    blocks: Sequence[RowBlock],
    smooth: Callable[[Traced], Smooth],
    first: Domain,
    shape: Any,
    w: Array,
) -> Rows:
    """The rows of these blocks, in the units that a typical point `w` shows.

    A matrix acts on the `first` array of weights, which has this shape and is then the only one.
    """
    if not blocks:
        return Rows(w[None][:0], (), w[:0], w[:0], w[:0], w[:0])
    ordered = [blocks[i] for i in _matrices_first(blocks)]
    lower, upper = map(jnp.ravel, Limits.of(ordered, w.dtype))
    functions = tuple(smooth(block.fun) for block in ordered if isinstance(block.fun, Traced))
    # Products with a sparse matrix are quicker, but only a dense one can be factored or joined.
    sparse = len(shape) == 1 and not functions and len(w) + len(lower) > LARGEST_FACTORED
    linear = ordered[: len(ordered) - len(functions)]
    parts = [_as_matrix(block.fun, first, shape, w, sparse) for block in linear]
    matrices = [A for A, _ in parts]
    offset = join([w[:0], *(taken for _, taken in parts)])
    offset = jnp.pad(offset, (0, len(lower) - len(offset)))  # A function has none.
    if any(isinstance(A, Sparse) for A in matrices):
        matrix: Matrix = stacked(matrices)
    else:
        matrix = jnp.concatenate([w[None][:0], *map(dense, matrices)])
    raw = Rows(matrix, functions, lower - offset, upper - offset, offset, jnp.ones_like(lower))

    fixed, w = jax.lax.stop_gradient((raw, w))
    size = magnitudes(fixed.jacobian(w)) @ (abs(w) + jnp.mean(abs(w)))
    unit = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    matrix = rows_divided(matrix, unit[: len(matrix)])
    return Rows(matrix, functions, raw.lower / unit, raw.upper / unit, offset / unit, unit)


def by_block(blocks: Sequence[RowBlock], values: Array) -> list[Array]:
    """A value for each row, as an array for each block."""
    order = _matrices_first(blocks)
    arrays = split(values, tuple(blocks[i].shape for i in order)) if blocks else []
    return [arrays[order.index(i)] for i in range(len(blocks))]


def _matrices_first(blocks: Sequence[RowBlock]) -> list[int]:
    return sorted(range(len(blocks)), key=lambda i: isinstance(blocks[i].fun, Traced))


def _as_matrix(A: Any, domain: Domain, shape: Any, w: Array, sparse: bool) -> tuple[Matrix, Array]:
    """A block's matrix for the vector of all weights, and its rows' offsets."""
    if isinstance(A, Sparse):
        A = dataclasses.replace(A, data=A.data.astype(w.dtype))
        if sparse:
            return A, jnp.zeros(len(A), w.dtype)
    if len(shape) == 1:
        matrix = jnp.atleast_2d(dense(A)).astype(w.dtype)
    else:
        matrix = jax.jacrev(lambda w: applied(A, w.reshape(shape), domain.axes))(w)
    return jax.vmap(functools.partial(_without_constant, domain, shape))(matrix)


def _without_constant(domain: Domain, shape: Any, row: Array) -> tuple[Array, Array]:
    """A row less its entry nearest to 0 in each simplex, and what that takes from its value.

    A row of years is otherwise so near to the sum that rounding hides how the two differ.
    """
    entries = jax.lax.stop_gradient(row).reshape(shape)
    least = jnp.min(entries, domain.axes, keepdims=True)
    most = jnp.max(entries, domain.axes, keepdims=True)
    summed = domain.sum(jnp.ones_like(entries)) > 0  # A box has no sum to take it up.
    constant = jnp.where(summed, jnp.clip(0, least, most), 0)
    shifted = row.reshape(shape) - constant
    return shifted.reshape(math.prod(shape)), jnp.sum(constant * domain.total)
