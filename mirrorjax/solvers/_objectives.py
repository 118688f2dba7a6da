"""Objectives as pytrees whose leaves are all the arrays they depend on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import while_loop
from mirrorjax._plumbing.fused import dot
from mirrorjax._plumbing.tracing import Traced
from mirrorjax.solvers._product import Shapes, split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth:
    """Any function that is differentiable inside the domain.

    It is never evaluated on the boundary, where JAX's slope of a logarithm is infinite and that
    of `logsumexp(a, b=w)` is wrong, but at the nearest point between `floor` and `ceiling`.
    """

    function: Traced
    floor: Any
    ceiling: Any
    shapes: Shapes = dataclasses.field(metadata={"static": True})

    def value(self, w: Array) -> Array:
        """The function exactly at `w`."""
        return jnp.asarray(self.function(*split(w, self.shapes)), w.dtype)

    def inside(self, w: Array) -> Array:
        fixed = jax.lax.stop_gradient(w)
        moved = jax.lax.stop_gradient(jnp.clip(fixed, self.floor, self.ceiling))
        return self.function.typed(moved + (w - fixed))

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.value)(self.inside(w))

    def probe(self, w: Array) -> tuple[Array, Array, Array]:
        """The value or its terms, the gradient, and the size of what was added up to make it."""
        value, g = self.value_and_grad(w)
        return value, g, abs(g)

    def hessian(self, w: Array) -> Callable[[Array], Array]:
        """v ↦ Hv. Reverse mode twice, since a `custom_vjp` rules out forward mode."""
        _, pull_back = jax.vjp(jax.grad(self.value), self.inside(w))
        return lambda v: pull_back(self.function.typed(v))[0]

    def has_hessian(self, w: Array) -> bool:
        try:
            jax.eval_shape(lambda w: self.hessian(w)(w), w)
        except (TypeError, ValueError, NotImplementedError):  # As for a callback in a custom rule.
            return False
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic:
    """½ wᵀQw + cᵀw, with Q a function w ↦ Qw.

    A face is given by `slots`, the indices of its free weights. Unused slots hold n. If there are
    n slots, weight i can be in slot i only, which spares all indexing.
    """

    Q: Any
    c: Array

    def matvec(self, w: Array) -> Array:
        return jnp.asarray(self.Q(w), w.dtype)

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        product = self.matvec(w)
        return dot(w, product / 2 + self.c), product + self.c

    def probe(self, w: Array) -> tuple[Array, Array, Array]:
        product, c = self.matvec(w), self.c
        return w * (product / 2 + c), product + c, abs(product) + abs(c)

    def hessian(self, w: Array) -> Callable[[Array], Array]:
        return self.matvec

    def scatter(self, slots: Array, x: Array) -> Array:
        """The whole vector that is `x` on a face."""
        if len(slots) == len(self.c):
            return x
        return jnp.zeros_like(self.c).at[slots].set(x, mode="drop")

    def face_matvec(self, slots: Array, x: Array) -> Array:
        """Qw for the w that is `x` on a face."""
        return self.matvec(self.scatter(slots, x))

    def row(self, i: Array) -> Array:
        return self.matvec((jnp.arange(len(self.c), dtype=i.dtype) == i).astype(self.c.dtype))

    def entries(self, row: Array, slots: Array) -> Array:
        """Q[row, slots]. What it gives for an unused slot has no meaning."""
        return take(self.row(row), slots)

    def block(self, slots: Array) -> Array:
        """Q[slots][:, slots], with one product for each row up to the last in use."""
        size = _in_use(slots, len(self.c))

        def add_row(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            i, block = carry
            return i + 1, block.at[i].set(self.entries(slots[i], slots))

        start = jnp.int32(0), jnp.zeros((len(slots), len(slots)), self.c.dtype)
        return while_loop(lambda carry: carry[0] < size, add_row, start)[1]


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

    def matvec(self, w: Array) -> Array:
        return dot(w, self.Q)

    def face_matvec(self, slots: Array, x: Array) -> Array:
        if len(slots) == len(self.c):
            return self.matvec(x)
        return self.combined_rows(slots, x, _in_use(slots, len(self.c)))

    def combined_rows(self, rows: Array, factors: Array, count: Array) -> Array:
        """Σ factors[k]·Q[rows[k]], reading about `count` rows. The other factors must be 0."""
        rows, factors = (jnp.pad(x, (0, -len(x) % 4)) for x in (rows, factors))

        def add_four(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, total = carry
            a, b, c, d = (factors[k + i] * self.row(rows[k + i]) for i in range(4))
            return k + 4, total + ((a + b) + (c + d))

        start = jnp.uint32(0), jnp.zeros_like(self.c)
        return while_loop(lambda carry: carry[0] < count.astype(jnp.uint32), add_four, start)[1]

    def entries(self, row: Array, slots: Array) -> Array:
        if len(slots) == len(self.c):
            return self.row(row)
        return self.Q.at[row, slots].get(mode="clip")

    def block(self, slots: Array) -> Array:
        if len(slots) == len(self.c):
            return self.Q
        return self.Q.at[slots[:, None], slots].get(mode="clip")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RawQuadratic(DenseQuadratic):
    """The same, with Q a matrix as the user gave it, which stands for its symmetric part.

    Forming that part of a large matrix takes several times as long as a sparse solve does.
    """

    def symmetrized(self) -> DenseQuadratic:
        half = self.Q / 2
        return DenseQuadratic(half + half.T, self.c)

    def matvec(self, w: Array) -> Array:
        return (dot(self.Q, w) + dot(w, self.Q)) / 2

    def probe(self, w: Array) -> tuple[Array, Array, Array]:
        product, c = (dot(self.Q, w) + self.sparse_matvec(w)) / 2, self.c
        return w * (product / 2 + c), product + c, abs(product) + abs(c)

    def sparse_matvec(self, w: Array) -> Array:
        """wᵀQ, reading only the rows at which w is not 0."""
        (rows,) = jnp.nonzero(w, size=len(w), fill_value=len(w))
        return self.combined_rows(rows, w.at[rows].get(fill_value=0), _in_use(rows, len(w)))


Objective = Smooth | Quadratic


def take(x: Array, slots: Array) -> Array:
    """`x` on a face. Unused slots repeat the last entry."""
    return x if len(slots) == len(x) else jnp.take(x, slots, axis=0, mode="clip")


def _in_use(slots: Array, n: int) -> Array:
    """The number of slots up to the last one in use."""
    return jnp.max(jnp.where(slots < n, jnp.arange(1, len(slots) + 1, dtype=jnp.int32), 0))
