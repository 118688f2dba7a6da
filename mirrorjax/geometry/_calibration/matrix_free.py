"""The products with any other rows, a row at a time: functions, and rows across simplices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import scattered
from mirrorjax._plumbing.sharding import vary, varying
from mirrorjax._sets import Axes, Domain, join, values_of
from mirrorjax.geometry._calibration.families import centred


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixFreeRows:
    funs: tuple[Any, ...]
    point: Array  # At which the functions are differentiated.
    axes: Axes = dataclasses.field(metadata={"static": True})

    def _transposed(self, y: Array) -> Array:
        values, pull_back = jax.vjp(self.values, self.point)
        return pull_back(vary(y, varying(jax.typeof(values))))[0]

    def _each_row(self, function: Callable[[Array], Array]) -> Array:
        places = jnp.arange(len(jax.eval_shape(self.values, self.point)))
        return jax.lax.map(
            lambda i: function(self._transposed((places == i).astype(self.point.dtype))), places
        )

    def values(self, w: Array) -> Array:
        return values_of(self.funs, w, self.axes)

    def sizes(self, w: Array) -> Array:
        return self._each_row(lambda row: jnp.sum(abs(row * w)))

    def transposed(self, domain: Domain, y: Array) -> Array:
        return self._transposed(y)

    def variances(self, domain: Domain, dtype: Any) -> Array:
        return self._each_row(lambda row: jnp.mean(centred(domain, row, jnp.ones_like(row)) ** 2))

    def covariance(self, domain: Domain, mobility: Array) -> Array:
        def column(row: Array) -> Array:
            # Twice, since what rounding left of the mean is multiplied by the other rows' means.
            change = mobility * centred(domain, centred(domain, row, mobility), mobility)
            return jax.jvp(self.values, (self.point,), (change,))[1]

        return self._each_row(column)

    def is_nonnegative(self) -> Array:
        return jnp.array(False)

    def is_linear(self, w: Array) -> Array:
        """Whether the slopes at `w` and at an irregular point agree to half their digits.

        So must the value at a sparse point, since a count has the slope 0 everywhere.
        """
        half = float(jnp.finfo(w.dtype).eps) ** 0.5
        y, lots = scattered(self.values(w)), scattered(jnp.ravel(w)).reshape(w.shape)
        irregular, sparse = self.point * (1 + lots / 2), self.point * jnp.maximum(4 * lots, 0)
        first = self._transposed(y)
        others = [dataclasses.replace(self, point=x)._transposed(y) for x in (w, irregular)]
        curved = jnp.stack([abs(x - first) > half * jnp.max(abs(first)) for x in others])
        terms = [
            y * self.values(sparse),
            -y * self.values(self.point),
            first * (self.point - sparse),
        ]
        jumped = abs(jnp.sum(join(terms))) > half * jnp.sum(abs(join(terms)))
        return ~(jnp.any(curved) | jumped)
