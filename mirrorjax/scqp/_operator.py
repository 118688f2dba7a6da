"""The matrix Q = UᵀΛU of a planted problem, where U flips signs, permutes and applies the DCT.

Makhoul's DCT is a reordering, a real FFT and a rotation of each coefficient. The reordering is
absorbed into the random permutation. Rotating, scaling by Λ and rotating back collapse into one
product with each coefficient and one with its conjugate.

XLA is much quicker at many short FFTs than at one long one, so a long vector is laid out as a
matrix and transformed along both axes, as in the four-step FFT. Its coefficients then come out
in another order, which does not matter since they are only scaled and sent back.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Operator(NamedTuple):
    signs: Array
    order: Array
    inverse_order: Array
    direct: Array  # The factor of each coefficient.
    mirrored: Array  # The real and imaginary parts of the factor of its conjugate.
    twiddles: Array | None  # For a vector laid out as a matrix.


def _rows(n: int) -> int:
    """The rows of the squarest matrix with n entries, or 1 if it would not pay."""
    return max(r for r in (1, *range(16, math.isqrt(n) + 1)) if n % r == 0) if n >= 4096 else 1


def random_operator(sign_key: Array, order_key: Array, n: int, condition: Array) -> Operator:
    """An operator with eigenvalues condition^(−i/(n−1)), in the dtype of `condition`."""
    dtype, rows = condition.dtype, _rows(n)
    indices = jnp.arange(n, dtype=jnp.uint32)  # Unsigned, so that gathers need not wrap them.
    signs = jnp.where(jax.random.bits(sign_key, (n,), jnp.uint32) & 1, 1, -1).astype(dtype)
    order = jax.random.permutation(order_key, indices).reshape(-1, rows).T.ravel()
    inverse_order = jnp.zeros_like(order).at[order].set(indices, unique_indices=True)

    j, twiddles = jnp.arange(n // rows // 2 + 1, dtype=dtype), None
    if rows > 1:
        j, row = jnp.meshgrid(j, jnp.arange(rows, dtype=dtype), indexing="ij")
        turn = j * row * (-2 * math.pi / n)
        j, twiddles = j + row * (n // rows), jax.lax.complex(jnp.cos(turn), jnp.sin(turn))
    # FFT coefficient j holds the DCT coefficients j and n − j.
    low, high = (condition ** (-i / (n - 1)) for i in (j, (n - j) % n))
    mirrored = [(low - high) / 2 * wave(j * (math.pi / n)) for wave in (jnp.cos, jnp.sin)]
    return Operator(signs, order, inverse_order, (low + high) / 2, jnp.stack(mirrored), twiddles)


@jax.jit
def multiply(Q: Operator, w: Array) -> Array:
    """Qw, in the dtype of w. Q may be a batch, with a row of w for each."""
    transform = _in_frequencies if w.ndim == 1 else jax.vmap(_in_frequencies)
    x = transform(Q, _permuted(w.astype(Q.signs.dtype) * Q.signs, Q.order))
    return (_permuted(x, Q.inverse_order) * Q.signs).astype(w.dtype)


def _permuted(x: Array, order: Array) -> Array:
    """Each row in its own order. One flat gather takes half the time of a `vmap` of them."""
    starts = jnp.arange(0, x.size, x.shape[-1], dtype=order.dtype).reshape(*x.shape[:-1], 1)
    return x.ravel().at[starts + order].get(mode="promise_in_bounds", unique_indices=True)


def _in_frequencies(Q: Operator, x: Array) -> Array:
    """The DCT of a reordered vector, scaled by Λ and transformed back."""

    def scaled(z: Array) -> Array:
        cosine, sine = Q.mirrored
        real = (Q.direct + cosine) * z.real + sine * z.imag
        return jax.lax.complex(real, (Q.direct - cosine) * z.imag + sine * z.real)

    if Q.twiddles is None:
        return jnp.fft.irfft(scaled(jnp.fft.rfft(x)), len(x))
    x = x.reshape(Q.twiddles.shape[1], -1)
    z = scaled(jnp.fft.fft(jnp.fft.rfft(x).T * Q.twiddles))
    return jnp.fft.irfft((jnp.fft.ifft(z) * Q.twiddles.conj()).T, x.shape[1]).ravel()
