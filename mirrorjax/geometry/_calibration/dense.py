"""The products with dense matrices. They are never joined, converted or copied."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax._sets import Domain, Rectangle, join, split
from mirrorjax.geometry._calibration.blocks import Cut, sum_of_blocks

_CACHED = 2**18  # Entries that are worked on at a time, so that they stay in cache.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseRows:
    """A row such as a year, from 2000 to 2019, is taken as an offset of 2000 and the rest.

    Otherwise the offset's rounding error would drown the rest.
    """

    matrices: tuple[Array, ...]
    lowest: Array  # Of each row's entries.
    offset: Array  # The number in each row's range that is nearest to 0.

    @classmethod
    def of(cls, matrices: Sequence[Any], dtype: Any) -> "DenseRows":
        lowest = join([A.min(1).astype(dtype) for A in matrices])
        highest = join([A.max(1).astype(dtype) for A in matrices])
        lowest, highest = jax.lax.stop_gradient((lowest, highest))
        return cls(tuple(matrices), lowest, offset=jnp.clip(0, lowest, highest))

    def _parts(self, vector: Array) -> list[Array]:
        """A vector with an entry for each row, as a column for each matrix."""
        return split(vector, tuple((len(A), 1) for A in self.matrices))

    def _less(self, centre: Array) -> list[Array]:
        pairs = zip(self.matrices, self._parts(centre), strict=True)
        return [A.astype(centre.dtype) - part for A, part in pairs]

    def _without_offset(self, w: Array) -> Array:
        # A sum keeps float32's digits, where a CPU's `dot` loses four of them on 200,000 terms.
        offset, w = _apart(self.offset, w)
        return join([jnp.sum(A * w[None], 1) for A in self._less(offset)])

    def values(self, w: Array) -> Array:
        return self._without_offset(w) + self.offset * jnp.sum(w)

    def sizes(self, w: Array) -> Array:
        w = _apart(w)[0]
        return join([jnp.sum(abs(A.astype(w.dtype) * w[None]), 1) for A in self.matrices])

    def transposed(self, domain: Domain, y: Array) -> Array:
        offset, y = _apart(self.offset, y)
        pairs = zip(self._less(offset), self._parts(y), strict=True)
        constant = dot(self.offset, y) if isinstance(domain, Rectangle) else jnp.zeros((), y.dtype)
        return sum((jnp.sum(A * part, 0) for A, part in pairs), constant)

    def variances(self, domain: Domain, dtype: Any) -> Array:
        centre = jnp.zeros_like(self.offset) if isinstance(domain, Rectangle) else self.offset
        return join([jnp.mean(A * A, 1) for A in self._less(centre)])

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        count, mean = len(self.offset), jnp.zeros_like(self.offset)
        if not isinstance(domain, Rectangle):
            mean = self.offset + ratio(self._without_offset(mobility), domain.sum(mobility))

        def gram(cut: Cut) -> Array:
            block = dataclasses.replace(self, matrices=tuple(cut(A, 1) for A in self.matrices))
            rows = jnp.concatenate(block._less(mean)) * jnp.sqrt(cut(mobility, 0))[None]
            return jnp.inner(rows, rows, precision="highest")

        width = max(_CACHED // count, count)
        return sum_of_blocks(gram, len(mobility), width)

    def is_nonnegative(self) -> Array:
        return jnp.all(self.lowest >= 0)

    def is_linear(self, w: Array) -> Array:
        return jnp.array(True)


def _apart(*vectors: Array) -> tuple[Array, ...]:
    """Without this XLA would store A − offset outside the loop, or fuse slow work into the sum."""
    return jax.lax.optimization_barrier(vectors)
