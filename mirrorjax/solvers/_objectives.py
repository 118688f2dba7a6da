"""Objectives as pytrees whose leaves are all the arrays they depend on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._batching import any_instance
from mirrorjax._fused import dot, reduce_together


def hoist(function: Callable[[Array], Array], w: Array) -> jax.tree_util.Partial:
    """`function` as a pytree that holds the arrays it closes over.

    Unlike `jax.closure_convert` it takes integer arrays too, so no tracer stays behind.
    """
    traced = jax.make_jaxpr(function)(w)
    jaxpr = traced.jaxpr
    return jax.tree_util.Partial(
        lambda consts, w: jax.core.eval_jaxpr(jaxpr, consts, w)[0], list(traced.consts)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth:
    """Any differentiable function."""

    function: Any

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.function)(w)

    def probe(self, w: Array) -> tuple[Array, Array, Array, Array]:
        """The gradient, the value, the gap's rounding error if nothing cancels, and min g."""
        value, g = self.value_and_grad(w)
        size, least = reduce_together([w * abs(g)], [g])
        return g, value, float(jnp.finfo(w.dtype).eps) * size, least


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic:
    """½ wᵀQw + cᵀw, with Q a function w ↦ Qw.

    A face is given by `slots`, the indices of its vertices. Unused slots hold n. If there are
    n slots, vertex i can be in slot i only, which spares all indexing.
    """

    Q: Any
    c: Array

    def matvec(self, w: Array) -> Array:
        return self.Q(w)

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        product = self.matvec(w)
        return dot(w, product / 2 + self.c), product + self.c

    def probe(self, w: Array) -> tuple[Array, Array, Array, Array]:
        product, c = self.matvec(w), self.c
        terms = [w * (product / 2 + c), w * (abs(product) + abs(c))]
        value, size, least = reduce_together(terms, [product + c])
        return product + c, value, float(jnp.finfo(w.dtype).eps) * size, least

    def scatter(self, slots: Array, x: Array) -> Array:
        """The whole vector that is `x` on a face."""
        if len(slots) == len(self.c):
            return x
        return jnp.zeros_like(self.c).at[slots].set(x, mode="drop")

    def face_matvec(self, slots: Array, x: Array) -> Array:
        """Qw for the w that is `x` on a face."""
        return self.matvec(self.scatter(slots, x))

    def entries(self, row: Array, slots: Array) -> Array:
        """Q[row, slots]. What it gives for an unused slot has no meaning."""
        unit = (jnp.arange(len(self.c), dtype=row.dtype) == row).astype(self.c.dtype)
        return take(self.matvec(unit), slots)

    def block(self, slots: Array) -> Array:
        """Q[slots][:, slots], with one product for each row up to the last in use."""
        size = (
            jnp.max(jnp.where(slots < len(self.c), jnp.arange(len(slots), dtype=jnp.int32), 0)) + 1
        )

        def add_row(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            i, block = carry
            return i + 1, block.at[i].set(self.entries(slots[i], slots))

        start = jnp.int32(0), jnp.zeros((len(slots), len(slots)), self.c.dtype)
        return jax.lax.while_loop(lambda carry: any_instance(carry[0] < size), add_row, start)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseQuadratic(Quadratic):
    """The same, with Q a symmetric matrix."""

    def matvec(self, w: Array) -> Array:
        return dot(w, self.Q)

    def face_matvec(self, slots: Array, x: Array) -> Array:
        if len(self.c) < 16 * len(slots):
            return super().face_matvec(slots, x)
        return dot(x, take(self.Q, slots))

    def entries(self, row: Array, slots: Array) -> Array:
        if len(slots) == len(self.c):
            return self.Q.at[row].get(mode="clip")
        return self.Q.at[row, slots].get(mode="clip")

    def block(self, slots: Array) -> Array:
        return self.Q if len(slots) == len(self.c) else self.entries(slots[:, None], slots)


Objective = Smooth | Quadratic


def take(x: Array, slots: Array) -> Array:
    """`x` on a face. Unused slots repeat the last entry."""
    return x if len(slots) == len(x) else jnp.take(x, slots, axis=0, mode="clip")
