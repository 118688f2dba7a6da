"""The memoryless BFGS direction (Shanno, 1978), from the last secant pair of all simplices.

With D the rate times the mobility, the inverse Hessian is taken to be
H = (I − s yᵀ/s·y) D (I − y sᵀ/s·y) + s sᵀ/s·y. So the step is

    −H g = −D (g − α y) − (α − β) s,    α = s·g / s·y,    β = y·D (g − α y) / s·y.

After an exact line search on a quadratic, that is the step of conjugate gradients. It needs no
memory that the rate does not. Weights that a bound holds take the plain step −D g.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._spectral._secant import Secant, largest

# Once weights that have met a bound carry this share of s·y, the pair describes another face.
_OFF_THE_FACE = 0.2


class Products(NamedTuple):
    """Inner products over the free weights, in the unit that all simplices share."""

    sy: Array
    sg: Array
    yDy: Array
    yDg: Array


class Terms(NamedTuple):
    """D g, D y and s of one simplex, each over the mobility: as changes in the link's value."""

    g: Array
    y: Array
    s: Array
    products: Products


class Momentum(NamedTuple):
    """The coefficients of y and s, which are 0 for a plain step."""

    y: Array
    s: Array
    used: Array


def terms(
    simplex: Block, secant: Secant, own_rates: Array, weight: Array, rate: Array, choice: Array
) -> Terms:
    g, m = secant.seen.gradient * secant.rescale, jax.lax.select_n(choice, *secant.mobilities)
    rate = rate * own_rates[choice] / secant.rescale
    free = jax.lax.select_n(choice, *secant.free) & (weight > 0)
    s, y = (jnp.where(free, x, 0) for x in (secant.s, secant.y - secant.mean[choice]))
    sy, sg, ymg = reduce_together([s * y, s * g, y * m * g])
    products = sy, sg, rate * secant.variance[choice], rate * ymg
    shared = Products(*(jnp.where(weight > 0, weight * x, 0) for x in products))
    return Terms(rate * g, rate * y, ratio(s, m), shared)


def momentum(products: Products, curvature: Array, allowed: Array) -> Momentum:
    alpha = ratio(products.sg, products.sy)
    beta = ratio(products.yDg - alpha * products.yDy, products.sy)
    used = allowed & (abs(products.sy - curvature) < _OFF_THE_FACE * curvature)
    used &= abs(alpha) + abs(beta) < largest(alpha)
    return Momentum(jnp.where(used, alpha, 0), jnp.where(used, alpha - beta, 0), used)


def update(simplex: Block, terms: Terms, momentum: Momentum) -> Array:
    return momentum.y * terms.y - momentum.s * terms.s - terms.g
