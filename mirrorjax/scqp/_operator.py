"""The matrix Q = UᵀΛU of a planted problem, where U flips signs, permutes and applies the DCT.

Makhoul's DCT is a reordering, a real FFT and a rotation of each coefficient. The reordering is
absorbed into the random permutation, and the rotation into the scaling by Λ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax.scqp import _cpu_product
from mirrorjax.scqp._spectrum import factors, scaled


class Operator(NamedTuple):
    """A product takes as long as its bytes do, so the integers are as narrow as n allows."""

    signs: Array
    order: Array
    inverse_order: Array
    condition: Array
    cpu_tables: _cpu_product.Tables

    def __call__(self, w: Array, /) -> Array:
        return multiply(self, w)


def random_operator(sign_key: Array, order_key: Array, n: int, condition: Array) -> Operator:
    """An operator with eigenvalues condition^(−i/(n−1)), in the dtype of `condition`."""
    signs = jnp.where(jax.random.bits(sign_key, (n,), jnp.uint32) & 1, 1, -1).astype(jnp.int8)
    indices = jnp.arange(n, dtype=jnp.uint32)
    order = jax.random.permutation(order_key, indices)
    inverse_order = jnp.zeros_like(order).at[order].set(indices, unique_indices=True)
    tables = _cpu_product.tables(signs, order, inverse_order, condition)
    narrow = np.min_scalar_type(n - 1)
    return Operator(signs, order.astype(narrow), inverse_order.astype(narrow), condition, tables)


@jax.jit
def multiply(Q: Operator, w: Array) -> Array:
    """Qw, in the dtype of w. Q may be a batch, with a row of w for each."""
    plain = _product if w.ndim == 1 else jax.vmap(_product)
    product = jax.lax.platform_dependent(
        w.astype(Q.condition.dtype),
        cpu=lambda x: _cpu_product.product(Q.cpu_tables, x),
        default=lambda x: plain(Q, x),
    )
    return product.astype(w.dtype)


def _product(Q: Operator, w: Array) -> Array:
    n = len(w)
    signs = Q.signs.astype(w.dtype)
    z = jnp.fft.rfft(_permuted(signs * w, Q.order))
    # Computed here, the factors cost no bytes to read.
    z = scaled(z, factors(jnp.arange(len(z), dtype=w.dtype), n, Q.condition))
    return signs * _permuted(jnp.fft.irfft(z, n), Q.inverse_order)


def _permuted(x: Array, order: Array) -> Array:
    # XLA numbers the rows of a batch in the indices' type, so that must not be the narrow one.
    return x.at[order.astype(jnp.uint32)].get(mode="promise_in_bounds", unique_indices=True)
