"""The products with sparse matrices that have few entries for each unit, as margins do."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.fused import ratio
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._sets import Domain, Rectangle
from mirrorjax.geometry._calibration.blocks import Cut, exact_sum_of_blocks, repeated, sum_of_blocks

_MOST_PADDING = 8  # Slots for each entry. With more, a row at a time is the better way.
_RUN = 64  # Like terms that may go into one running sum. They lose about 16 ulps at worst.
_TABLE_FILL = 4  # Terms for each cell of a block's table, so that clearing it takes little time.
_LEAST_WIDTH = 1024  # Units in a block. With fewer, the loops cost more than the terms.
_UNROLLED = 16  # Slots that one pass over the units takes.
_UNCHECKED = "promise_in_bounds"


def is_compact(matrices: Sequence[Any]) -> bool:
    """Whether `SparseRows` can hold these without much padding."""
    sparse = [A for A in matrices if isinstance(A, Sparse)]
    if any(A.depth is None for A in sparse):
        return False
    slots = sum(A.depth * A.shape[1] for A in sparse if A.depth)
    return 0 < slots <= _MOST_PADDING * sum(A.data.size for A in sparse)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """The ELLPACK format: each unit has equally many slots, and those that it does not need hold 0.

    For one-hot columns a slot is a variable, and its row is the unit's category.
    """

    entries: Array  # By slot and unit.
    rows: Array  # The row of each. Unsigned, so that no negative index is looked for.
    count: int = dataclasses.field(metadata={"static": True})  # Of rows.

    @classmethod
    def of(cls, matrices: Sequence[Any], dtype: Any) -> "SparseRows":
        entries, rows = zip(*map(_slots, matrices), strict=True)
        *starts, count = np.cumsum([0, *map(len, matrices)]).tolist()
        if len(entries) > 1:
            entries = tuple(x.astype(dtype) for x in entries)
        rows = tuple(x + start for x, start in zip(rows, starts, strict=True))
        return cls(jnp.vstack(entries), jnp.vstack(rows), count)

    def _by_row(self, term: Callable[[Array], Array], w: Array) -> Array:
        """The sum over each row of `term(entry)` times w."""
        run = max(_RUN, self.count // len(self.rows))  # So there are no more sums than terms.

        def sums(cut: Cut) -> Array:
            entries, rows, weights = cut(self.entries, 1), cut(self.rows, 1), cut(w, 0)
            starts = jnp.arange(len(weights), dtype=rows.dtype) // run * self.count

            def add_slot(slot: Array, partial: Array) -> Array:
                terms = term(entries[slot].astype(w.dtype)) * weights
                return partial.at[starts + rows[slot]].add(terms, mode=_UNCHECKED)

            zeros = jnp.zeros((len(weights) // run + 1) * self.count, w.dtype)
            partial = repeated(add_slot, zeros, len(rows))
            return jnp.sum(partial.reshape(-1, self.count), 0)

        return exact_sum_of_blocks(sums, len(w), _RUN * run)

    def values(self, w: Array) -> Array:
        return self._by_row(lambda entry: entry, w)

    def sizes(self, w: Array) -> Array:
        return self._by_row(abs, abs(w))

    def variances(self, domain: Domain, dtype: Any) -> Array:
        units = self.rows.shape[1]
        return self._by_row(jnp.square, jnp.full(units, 1 / units, dtype))

    def transposed(self, domain: Domain, y: Array) -> Array:
        def add_slot(slot: Array, u: Array) -> Array:
            chosen = y.at[self.rows[slot]].get(mode=_UNCHECKED)
            return u + self.entries[slot].astype(y.dtype) * chosen

        slots, units = self.rows.shape
        u = repeated(add_slot, jnp.zeros(units, y.dtype), slots, _UNROLLED)
        return jax.lax.optimization_barrier(u)  # Or XLA would repeat it for each use.

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        """For one-hot columns, this is the weighted cross table of each pair of variables."""
        pairs = jnp.asarray(np.transpose(np.triu_indices(len(self.rows))))

        def table(cut: Cut) -> Array:
            root = jnp.sqrt(cut(mobility, 0))
            entries = cut(self.entries, 1).astype(root.dtype) * root[None]
            rows = cut(self.rows, 1)

            def add_pair(i: Array, cells: Array) -> Array:
                a, b = pairs[i]
                terms = entries[a] * entries[b]
                terms = jnp.where(a == b, terms / 2, terms)
                return cells.at[rows[a] * self.count + rows[b]].add(terms, mode=_UNCHECKED)

            return repeated(add_pair, jnp.zeros(self.count**2, mobility.dtype), len(pairs))

        width = max(_LEAST_WIDTH, _TABLE_FILL * self.count**2 // len(pairs))
        half = sum_of_blocks(table, len(mobility), width).reshape(self.count, -1)
        # A cell's sum may be off by a quarter of an ulp for each term. G must stay definite.
        error = min(width, len(mobility)) * float(jnp.finfo(mobility.dtype).eps) / 4
        G = half + half.T + jnp.diag(2 * error * jnp.diagonal(half))
        if isinstance(domain, Rectangle):
            return G
        totals = self.values(mobility)
        return G - jnp.outer(totals, ratio(totals, domain.sum(mobility)))

    def is_nonnegative(self) -> Array:
        return jnp.array(True) if self.entries.dtype == bool else jnp.all(self.entries >= 0)

    def is_linear(self, w: Array) -> Array:
        return jnp.array(True)


def _slots(A: Any) -> tuple[Array, Array]:
    """The entries of a matrix and their rows, by slot and unit."""
    if not isinstance(A, Sparse):
        return A, jax.lax.broadcasted_iota(jnp.uint32, A.shape, 0)
    assert A.depth is not None
    depth, units = A.depth, A.shape[1]
    if 0 < A.data.size == depth * units:

        def take(slot: Array) -> tuple[Array, Array]:
            entries, rows = (x.reshape(units, depth)[:, slot] for x in (A.data, A.rows))
            return entries, rows.astype(jnp.uint32)

        return jax.lax.map(take, jnp.arange(depth))  # A CPU's transposition is far slower.
    places = jnp.arange(A.data.size, dtype=jnp.int32)
    first = jnp.full(units, A.data.size, jnp.int32).at[A.columns].min(places)
    slots = places - first[A.columns], A.columns
    entries = jnp.zeros((depth, units), A.data.dtype).at[slots].set(A.data)
    return entries, jnp.zeros((depth, units), jnp.uint32).at[slots].set(A.rows.astype(jnp.uint32))
