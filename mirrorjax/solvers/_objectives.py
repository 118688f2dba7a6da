"""Objectives as pytrees whose leaves are all the arrays they depend on."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import while_loop
from mirrorjax._plumbing.fused import dot, ratio, reduce_together
from mirrorjax._plumbing.operators import Linear, matrix_of
from mirrorjax._plumbing.tracing import full_precision
from mirrorjax._sets import Feasible, Shapes, split


class Probe(NamedTuple):
    """What one evaluation of an objective gives."""

    value: Array
    gradient: Array
    size: Array  # Of the terms that were added to make the gradient, as far as they are known.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth:
    """Any function that is differentiable inside the domain.

    It is not differentiated on the boundary, where JAX's slope of a logarithm is infinite and that
    of `logsumexp(a, b=w)` is wrong, but at the nearest point between `floor` and `ceiling`.
    """

    function: Any  # `Traced`, or None in a program that does not evaluate it.
    floor: Any
    ceiling: Any
    shapes: Shapes = dataclasses.field(metadata={"static": True})

    def without_loss(self) -> "Smooth":
        return dataclasses.replace(self, function=None)

    def own(self, g: Array) -> Array:
        """Each player's gradient of its own loss. Here there is one player."""
        return g

    def negligible(self, domain: Feasible) -> Array | float:
        """A weight that counts as 0."""
        return 0.0

    def value(self, w: Array) -> Array:
        return jnp.asarray(self.function(*split(w, self.shapes)), w.dtype)

    def inside(self, w: Array) -> Array:
        fixed = jax.lax.stop_gradient(w)
        moved = jax.lax.stop_gradient(jnp.clip(fixed, self.floor, self.ceiling))
        return moved + (w - fixed)

    def value_and_grad(self, w: Array, exactly: Any = False) -> tuple[Array, Array]:
        w = jnp.where(exactly, w, self.inside(w))
        return jax.value_and_grad(self.value)(self.function.typed(w))

    def probe(self, w: Array, exactly: Any = False) -> Probe:
        value, g = self.value_and_grad(w, exactly)
        return Probe(value, self.own(g), abs(g))

    def hessian(self, w: Array) -> Linear:
        """v ↦ Hv. Reverse mode twice, since a `custom_vjp` rules out forward mode."""
        _, pull_back = jax.vjp(jax.grad(self.value), self.function.typed(self.inside(w)))
        return lambda v: pull_back(self.function.typed(v))[0]

    def curvature(self, w: Array) -> Linear:
        """The same, or differences of gradients if JAX cannot differentiate the loss twice."""
        try:
            product = self.hessian(w)
            if self.function.has_custom_vjp:  # A rule may be impossible to transpose or to batch.
                jax.eval_shape(jax.vmap(product), w[None])
        except (TypeError, ValueError, NotImplementedError):
            return self._differences(self.inside(w))
        return product

    def _differences(self, w: Array) -> Linear:
        g = self.value_and_grad(w)[1]
        margin = jnp.minimum(w - self.floor, self.ceiling - w)
        margin = jnp.where(margin < jnp.inf, margin, abs(w) + 1)
        relative_step = float(jnp.finfo(w.dtype).eps) ** 0.5  # Balances rounding and truncation.

        @jax.custom_batching.sequential_vmap  # The loss need not work under `vmap`.
        @full_precision()
        def product(self: Smooth, w: Array, g: Array, margin: Array, v: Array) -> Array:
            step = ratio(relative_step, jnp.max(ratio(abs(v), margin)))
            return ratio(self.value_and_grad(w + step * v)[1] - g, step)

        return lambda v: product(self, w, g, margin, v)

    def curvature_matrix(self, w: Array) -> Array:
        return matrix_of(self.curvature(w), w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Saddle(Smooth):
    """A function to minimize in the first `border` weights, and to maximize in the rest."""

    border: int = dataclasses.field(metadata={"static": True})

    @property
    def minimizing(self) -> Array:
        return jnp.arange(sum(map(math.prod, self.shapes))) < self.border

    def negligible(self, domain: Feasible) -> Array | float:
        """Multiplicative steps never go far below half of this."""
        return 2 * float(jnp.finfo(self.floor.dtype).eps) ** 2 * domain.mass

    def own(self, g: Array) -> Array:
        return jnp.where(self.minimizing, g, -g)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic:
    """½ wᵀQw + cᵀw, with Q a function w ↦ Qw."""

    Q: Any
    c: Array

    own = Smooth.own
    negligible = Smooth.negligible

    def without_loss(self) -> "Quadratic":
        return self

    def matvec(self, w: Array) -> Array:
        return jnp.asarray(self.Q(w), w.dtype)

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        product = self.matvec(w)
        return dot(w, product / 2 + self.c), product + self.c

    def probe(self, w: Array, exactly: Any = False) -> Probe:
        return self._probe(w, self.matvec(w))

    def _probe(self, w: Array, product: Array) -> Probe:
        (value,) = reduce_together([w * (product / 2 + self.c)])
        return Probe(value, product + self.c, abs(product) + abs(self.c))

    def hessian(self, w: Array) -> Linear:
        return self.matvec

    curvature = hessian

    def curvature_matrix(self, w: Array) -> Array:
        return matrix_of(self.matvec, w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseQuadratic(Quadratic):
    """The same, with Q the symmetric part of a BCOO matrix."""

    def matvec(self, w: Array) -> Array:
        Q = self.Q.astype(w.dtype)
        return (Q @ w + w @ Q) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseQuadratic(Quadratic):
    """The same, with Q a symmetric matrix."""

    @property
    def diagonal(self) -> Array:
        index = jnp.arange(len(self.c))
        return self.Q.at[index, index].get(mode="promise_in_bounds")

    def row(self, i: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(self.Q, i, keepdims=False, allow_negative_indices=False)

    def symmetric_row(self, i: Array) -> Array:
        return self.row(i)

    def matvec(self, w: Array) -> Array:
        return dot(w, self.Q)

    def curvature_matrix(self, w: Array) -> Array:
        return self.Q

    def combined_rows(self, rows: Array, factors: Array) -> Array:
        """Σ factors[k]·Q[rows[k]]. An unused row is n, with the factor 0."""
        return jax.lax.platform_dependent(rows, factors, cpu=self._by_rows, default=self._at_once)

    def _at_once(self, rows: Array, factors: Array) -> Array:
        return dot(jnp.zeros_like(self.c).at[rows].set(factors, mode="drop"), self.Q)

    def _by_rows(self, rows: Array, factors: Array) -> Array:
        """It reads no further than the last row in use."""
        places = jnp.arange(1, len(rows) + 1, dtype=jnp.uint32)
        count = jnp.max(jnp.where(rows < len(self.c), places, 0))
        rows, factors = (jnp.pad(x, (0, -len(x) % 4)) for x in (rows, factors))

        def add_four(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, total = carry
            a, b, c, d = (factors[k + i] * self.row(rows[k + i]) for i in range(4))
            return k + 4, total + ((a + b) + (c + d))

        start = jnp.uint32(0), jnp.zeros_like(self.c)
        return while_loop(lambda carry: carry[0] < count, add_four, start)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RawQuadratic(DenseQuadratic):
    """The same, with Q a matrix as the user gave it, which stands for its symmetric part.

    Forming that part of a large matrix takes several times as long as a sparse solve does.
    """

    def symmetrized(self) -> DenseQuadratic:
        half = self.Q / 2
        return DenseQuadratic(half + half.T, self.c)

    def symmetric_row(self, i: Array) -> Array:
        return (self.row(i) + self.Q[:, i]) / 2

    def curvature_matrix(self, w: Array) -> Array:
        return self.symmetrized().Q

    def matvec(self, w: Array) -> Array:
        return (dot(self.Q, w) + dot(w, self.Q)) / 2

    def probe(self, w: Array, exactly: Any = False) -> Probe:
        return self._probe(w, (dot(self.Q, w) + self.sparse_matvec(w)) / 2)

    def sparse_matvec(self, w: Array) -> Array:
        """wᵀQ, reading only the rows at which w is not 0."""
        (rows,) = jnp.nonzero(w, size=len(w), fill_value=len(w))
        return self.combined_rows(rows, w.at[rows].get(fill_value=0))


Objective = Smooth | Quadratic
