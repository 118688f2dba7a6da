"""Linear rows r(w) = Aw + r₀, with the products that Newton's method on their multipliers takes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import dot, ratio, reduce_together, scattered
from mirrorjax._plumbing.sharding import vary, varying
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import Axes, Domain, Rectangle, join, values_of

_CACHED = 2**18  # Entries of a dense A that are worked on at a time, so that they stay in cache.
_LANES = 8  # Products that those are split into. XLA gives one with a small result a single core.


def linear_rows(funs: Sequence[Any], like: Array, domain: Domain) -> "Linear":
    if like.ndim > 1 or any(isinstance(fun, Traced | Sparse) for fun in funs):
        return MatrixFree(tuple(funs), jnp.full_like(like, 1 / like.size), domain.axes)
    A = jnp.concatenate([jnp.atleast_2d(fun).astype(like.dtype) for fun in funs])
    share = 0 if isinstance(domain, Rectangle) else 1 / len(like)  # A box has no sum to take it up.
    mean = jax.lax.stop_gradient(dot(A, jnp.full_like(like, share)))
    return Dense(A - mean[:, None], mean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """Rows on one simplex. Their means are kept apart, or their rounding would drown the rest."""

    centred: Array
    mean: Array

    def offset(self, domain: Domain) -> Array:
        """What `values` leaves out."""
        return self.mean * jnp.squeeze(jnp.asarray(domain.total, self.mean.dtype))

    def values(self, w: Array) -> Array:
        return dot(self.centred, w)

    def transposed(self, y: Array) -> Array:
        """Aᵀy, up to a constant in each simplex."""
        return dot(y, self.centred)

    def moments(self, domain: Domain) -> tuple[Array, Array]:
        """The mean of each row's absolute values, and the row's variance within the simplices."""
        terms = abs(self.centred + self.mean[:, None]), self.centred**2
        size, variance = (x / self.centred.shape[1] for x in reduce_together(terms, axes=(1,)))
        return size, variance

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        """A·diag(mobility)·Aᵀ, for rows less their weighted mean in each simplex."""
        m, n = self.centred.shape
        mean = ratio(dot(self.centred, mobility), domain.sum(mobility))
        width = _LANES * max(_CACHED // (m * _LANES), m)

        def scaled(start: Any, width: int) -> Array:
            columns = jax.lax.dynamic_slice_in_dim(self.centred, start, width, 1)
            root = jnp.sqrt(jax.lax.dynamic_slice_in_dim(mobility, start, width))
            return (columns - mean[:, None]) * root[None, :]

        def add_part(i: Array, G: Array) -> Array:
            lanes = scaled(i * width, width).reshape(m, _LANES, -1).swapaxes(0, 1)
            return G + jnp.sum(jax.vmap(_gram)(lanes), 0)

        G = _gram(scaled(n - n % width, n % width))
        return jax.lax.fori_loop(0, n // width, add_part, G) if n >= width else G

    def is_linear(self, w: Array) -> Array:
        return jnp.array(True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixFree:
    """The same for sparse matrices, functions and several simplices, taken a row at a time."""

    funs: tuple[Any, ...]
    point: Array  # At which the functions are differentiated.
    axes: Axes = dataclasses.field(metadata={"static": True})

    def offset(self, domain: Domain) -> Array:
        return jnp.zeros((), self.point.dtype)

    def values(self, w: Array) -> Array:
        return values_of(self.funs, w, self.axes)

    def transposed(self, y: Array) -> Array:
        values, pull_back = jax.vjp(self.values, self.point)
        return pull_back(vary(y, varying(jax.typeof(values))))[0]

    def _map(self, function: Callable[[Array], Any]) -> Any:
        places = jnp.arange(len(jax.eval_shape(self.values, self.point)))
        return jax.lax.map(
            lambda i: function(self.transposed((places == i).astype(self.point.dtype))), places
        )

    def moments(self, domain: Domain) -> tuple[Array, Array]:
        def of(row: Array) -> tuple[Array, Array]:
            centred = _centred(domain, row, jnp.ones_like(row))
            return jnp.mean(abs(row)), jnp.mean(centred**2)

        return self._map(of)

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        def of(row: Array) -> Array:
            change = mobility * _centred(domain, row, mobility)
            # What rounding left of its sum would be multiplied by the other rows' means.
            change -= mobility * ratio(domain.sum(change), domain.sum(mobility))
            return jax.jvp(self.values, (self.point,), (change,))[1]

        return self._map(of)

    def is_linear(self, w: Array) -> Array:
        """Whether the slopes at `w` and at an irregular point agree to half their digits.

        So must the value at a sparse point, since a count has the slope 0 everywhere.
        """
        half = float(jnp.finfo(w.dtype).eps) ** 0.5
        y, lots = scattered(self.values(w)), scattered(jnp.ravel(w)).reshape(w.shape)
        irregular, sparse = self.point * (1 + lots / 2), self.point * jnp.maximum(4 * lots, 0)
        first = self.transposed(y)
        others = [dataclasses.replace(self, point=x).transposed(y) for x in (w, irregular)]
        bent = jnp.stack([abs(x - first) > half * jnp.max(abs(first)) for x in others])
        terms = [
            y * self.values(sparse),
            -y * self.values(self.point),
            first * (self.point - sparse),
        ]
        jumped = abs(jnp.sum(join(terms))) > half * jnp.sum(abs(join(terms)))
        return ~(jnp.any(bent) | jumped)


Linear = Dense | MatrixFree


def _centred(domain: Domain, row: Array, weights: Array) -> Array:
    return row - ratio(domain.sum(weights * row), domain.sum(weights))


def _gram(rows: Array) -> Array:
    return jnp.inner(rows, rows, precision="highest")
