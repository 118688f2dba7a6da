"""Checked constraints, as the rows lower ≤ r(w) ≤ upper that numerical methods see."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets._product import join
from mirrorjax._sets._slices import Axes, as_slices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowBlock:
    """The rows of one constraint."""

    fun: Any  # An array or a `Sparse` matrix, which acts on each simplex, or a `Traced` function.
    lower: Any
    upper: Any
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # Of its values.


def applied(fun: Any, w: Array, axes: Axes) -> Array:
    """The values of a block's function, as a vector."""
    if isinstance(fun, Traced):
        return jnp.ravel(fun(w)).astype(w.dtype)
    if isinstance(fun, Sparse):
        return jnp.ravel(jax.vmap(fun.times)(as_slices(w, axes)))
    return jnp.ravel(dot(as_slices(w, axes), fun.astype(w.dtype).T))


class Limits(NamedTuple):
    """The bounds of all rows. A positive multiplier belongs to `upper`, a negative to `lower`."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, blocks: Sequence[RowBlock], dtype: Any, groups: int = 1) -> "Limits":
        """With a row of limits for each of so many groups of simplices."""

        def gathered(bounds: list[Any]) -> Array:
            shaped = zip(bounds, (block.shape or (1,) for block in blocks), strict=True)
            full = (jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x, shape in shaped)
            return jnp.concatenate([x.reshape(groups, -1) for x in full], 1)

        return cls(gathered([x.lower for x in blocks]), gathered([x.upper for x in blocks]))

    def only(self, kept: Array) -> "Limits":
        return Limits(jnp.where(kept, self.lower, -jnp.inf), jnp.where(kept, self.upper, jnp.inf))

    def target(self, y: Array, values: Array) -> Array:
        """The bound that each multiplier selects. For a 0, the nearest value that is allowed."""
        nearest = jnp.clip(values, self.lower, self.upper)
        return jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, nearest))


def values_of(funs: Sequence[Any], w: Array, axes: Axes) -> Array:
    return join([applied(fun, w, axes) for fun in funs])
