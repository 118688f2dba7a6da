"""The product with Q in the form that is quickest on a CPU.

There, XLA is much quicker at many short FFTs than at one long one. So a long vector is laid out as
a matrix and transformed along both axes, as in the four-step FFT. Its coefficients then come out
in another order, which does not matter since they are only scaled and sent back.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.scqp._spectrum import Factors, factors, scaled

_LONG = 4096  # A shorter FFT is quicker in one piece.
_LEAST_ROWS = 16  # Fewer do not fill the vector instructions.


class Tables(NamedTuple):
    signs: Array
    order: Array  # It also lays the vector out.
    inverse_order: Array
    factors: Factors
    twiddles: Array | None  # For a vector laid out as a matrix.


def tables(signs: Array, order: Array, inverse_order: Array, condition: Array) -> Tables:
    n, dtype = len(order), condition.dtype
    signs = signs.astype(dtype)
    rows = _rows(n)
    columns = n // rows
    j = jnp.arange(columns // 2 + 1, dtype=dtype)
    if rows == 1:
        return Tables(signs, order, inverse_order, factors(j, n, condition), None)
    j, row = jnp.meshgrid(j, jnp.arange(rows, dtype=dtype), indexing="ij")
    turn = j * row * (-2 * math.pi / n)
    return Tables(
        signs=signs,
        order=order.reshape(columns, rows).T.ravel(),
        inverse_order=inverse_order % rows * columns + inverse_order // rows,
        factors=factors(j + row * columns, n, condition),
        twiddles=jax.lax.complex(jnp.cos(turn), jnp.sin(turn)),
    )


def _rows(n: int) -> int:
    """The rows of the squarest matrix with n entries, or 1 if it would not pay."""
    if n < _LONG:
        return 1
    return max((r for r in range(_LEAST_ROWS, math.isqrt(n) + 1) if n % r == 0), default=1)


def product(tables: Tables, w: Array) -> Array:
    """Qw. The tables may be a batch, with a row of w for each."""
    transform = _in_frequencies if w.ndim == 1 else jax.vmap(_in_frequencies)
    x = transform(tables, _permuted(w * tables.signs, tables.order))
    return _permuted(x, tables.inverse_order) * tables.signs


def _permuted(x: Array, order: Array) -> Array:
    """Each row in its own order. One flat gather takes half the time of a `vmap` of them."""
    starts = jnp.arange(0, x.size, x.shape[-1], dtype=order.dtype).reshape(*x.shape[:-1], 1)
    return x.ravel().at[starts + order].get(mode="promise_in_bounds", unique_indices=True)


def _in_frequencies(tables: Tables, x: Array) -> Array:
    """The DCT of a reordered vector, scaled by Λ and transformed back."""
    twiddles = tables.twiddles
    if twiddles is None:
        return jnp.fft.irfft(scaled(jnp.fft.rfft(x), tables.factors), len(x))
    x = x.reshape(twiddles.shape[1], -1)
    z = scaled(jnp.fft.fft(jnp.fft.rfft(x).T * twiddles), tables.factors)
    return jnp.fft.irfft((jnp.fft.ifft(z) * twiddles.conj()).T, x.shape[1]).ravel()
