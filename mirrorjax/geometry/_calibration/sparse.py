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
from mirrorjax.geometry._calibration.blocks import Cut, repeated, sum_of_blocks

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

    entries: Array  # By unit and slot.
    rows: Array  # The row of each.
    count: int = dataclasses.field(metadata={"static": True})  # Of rows.

    @classmethod
    def of(cls, matrices: Sequence[Any], dtype: Any) -> "SparseRows":
        entries, rows = zip(*map(_slots, matrices), strict=True)
        *starts, count = np.cumsum([0, *map(len, matrices)]).tolist()
        if len(entries) > 1:
            entries = tuple(x.astype(dtype) for x in entries)
        rows = tuple(x + start for x, start in zip(rows, starts, strict=True))
        return cls(jnp.hstack(entries), jnp.hstack(rows), count)

    def _by_row(self, term: Callable[[Array], Array], w: Array) -> Array:
        """The sum over each row of `term(entry)` times w."""
        run = max(_RUN, self.count // self.rows.shape[1])  # So there are no more sums than terms.

        def sums(cut: Cut) -> Array:
            terms = term(cut(self.entries, 0).astype(w.dtype)) * cut(w, 0)[:, None]
            runs = jnp.arange(len(terms), dtype=jnp.int32) // run
            places = runs[:, None] * self.count + cut(self.rows, 0)
            partial = jnp.zeros((len(terms) // run + 1) * self.count, w.dtype)
            partial = partial.at[places.ravel()].add(terms.ravel(), mode=_UNCHECKED)
            return jnp.sum(partial.reshape(-1, self.count), 0)

        return sum_of_blocks(sums, len(w), _RUN * run)

    def values(self, w: Array) -> Array:
        return self._by_row(lambda entry: entry, w)

    def sizes(self, w: Array) -> Array:
        return self._by_row(abs, abs(w))

    def variances(self, domain: Domain, dtype: Any) -> Array:
        return self._by_row(jnp.square, jnp.full(len(self.rows), 1 / len(self.rows), dtype))

    def transposed(self, domain: Domain, y: Array) -> Array:
        def add_slot(slot: Array, u: Array) -> Array:
            chosen = y.at[self.rows[:, slot]].get(mode=_UNCHECKED)
            return u + self.entries[:, slot].astype(y.dtype) * chosen

        units, slots = self.rows.shape
        return repeated(add_slot, jnp.zeros(units, y.dtype), slots, _UNROLLED)

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        """For one-hot columns, this is the weighted cross table of each pair of variables."""
        pairs = jnp.asarray(np.transpose(np.triu_indices(self.rows.shape[1])))

        def table(cut: Cut) -> Array:
            entries = (
                cut(self.entries, 0).astype(mobility.dtype).T * jnp.sqrt(cut(mobility, 0))[None]
            )
            rows = cut(self.rows, 0).T

            def add_pair(i: Array, cells: Array) -> Array:
                a, b = pairs[i]
                terms = entries[a] * entries[b]
                terms = jnp.where(a == b, terms / 2, terms)
                return cells.at[rows[a] * self.count + rows[b]].add(terms, mode=_UNCHECKED)

            return repeated(add_pair, jnp.zeros(self.count**2, mobility.dtype), len(pairs))

        width = max(_LEAST_WIDTH, _TABLE_FILL * self.count**2 // len(pairs))
        half = sum_of_blocks(table, len(mobility), width).reshape(self.count, self.count)
        # A cell's sum may be off by a quarter of an ulp for each term. G must stay definite.
        error = min(width, len(mobility)) * float(jnp.finfo(mobility.dtype).eps) / 4
        G = half + half.T + jnp.diag(2 * error * jnp.diagonal(half))
        if isinstance(domain, Rectangle):
            return G
        totals = self.values(mobility)
        return G - jnp.outer(totals, ratio(totals, domain.sum(mobility)))

    def is_linear(self, w: Array) -> Array:
        return jnp.array(True)


def _slots(A: Any) -> tuple[Array, Array]:
    """The entries of a matrix and their rows, by unit and slot."""
    count, units = A.shape
    if not isinstance(A, Sparse):
        return A.T, jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), (units, count))
    shape, rows = (units, A.depth), A.rows.astype(jnp.int32)
    if A.data.size == units * A.depth:
        return A.data.reshape(shape), rows.reshape(shape)
    places = jnp.arange(len(rows), dtype=jnp.int32)
    first = jnp.full(units, len(rows), jnp.int32).at[A.columns].min(places)
    slots = A.columns, places - first[A.columns]
    entries = jnp.zeros(shape, A.data.dtype).at[slots].set(A.data)
    return entries, jnp.zeros(shape, jnp.int32).at[slots].set(rows)
