"""What Λ does to the coefficients of a real FFT.

Coefficient j holds the DCT coefficients j and n − j, rotated. Rotating back, scaling both by their
eigenvalues and rotating again collapse into one product with it and one with its conjugate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Factors(NamedTuple):
    direct: Array  # The factor of each coefficient.
    cosine: Array  # The real part of the factor of its conjugate.
    sine: Array  # The imaginary part of it.


def factors(j: Array, n: int, condition: Array) -> Factors:
    """The factors of the coefficients j, for the eigenvalues λᵢ = condition^(−i/(n−1))."""
    decay = jnp.log(condition) / (n - 1)
    low = jnp.exp(-decay * j)
    high = jnp.exp(-decay * jnp.where(j == 0, 0, n - j))
    mirrored = (low - high) / 2
    angle = j * (math.pi / n)
    return Factors((low + high) / 2, mirrored * jnp.cos(angle), mirrored * jnp.sin(angle))


def scaled(z: Array, by: Factors) -> Array:
    real = (by.direct + by.cosine) * z.real + by.sine * z.imag
    imaginary = (by.direct - by.cosine) * z.imag + by.sine * z.real
    return jax.lax.complex(real, imaginary)
