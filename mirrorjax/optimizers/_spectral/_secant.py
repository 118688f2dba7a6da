"""What one simplex has to report of the last step: its secant pair (s, y), and sums over it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mirrorjax._plumbing.fused import ratio, reduce_together, root
from mirrorjax._sets import Domain, Rectangle
from mirrorjax.geometry.internal import Setup
from mirrorjax.optimizers import _barzilai_borwein as bb
from mirrorjax.optimizers._method import Block
from mirrorjax.optimizers._rules import centred

Mobilities = Callable[[Setup, Array], list[Array]]  # One for each geometry to choose among.

ROUNDING = 64  # A change of up to this many units in the last place says little of the loss.
_ARRIVED = 1e-2  # A weight has run into a bound if this share of its step is all that is left.
_NEAR = 1e-4  # It is near one within this share of a typical weight's distance.
_EDIT = 1e-2  # A change from outside by less than this share of our own step does not count.


class Observation(NamedTuple):
    """The gradient at the current weights."""

    gradient: Array  # Without its mean, over `scale`. 0 if it is not finite.
    scale: Array
    violation: Array  # Of the optimality conditions, over `scale`. 0 if it is rounding error.
    size: Array  # Σ|w|
    finite: Array


class Secant(NamedTuple):
    """The step from the anchor to the current weights. Gradients are in the anchor's `unit`.

    The fields from `mobilities` on have an entry for each geometry, whose mobility is m.
    """

    seen: Observation
    unit: Array
    rescale: Array  # The current gradient's scale, over `unit`.
    s: Array
    y: Array
    slope: Array  # s·g at the anchor.
    curvature: Array  # s·y
    distance: Array  # Hellinger's, in units in the last place. It sees small weights too.
    moved: Array  # Whether the step was more than rounding error.
    alive: Array  # False once the simplex is NaN.
    edited: Array  # Whether the user has moved a weight from where the last step put it.
    zeroed: Array  # Whether a weight has just become exactly 0.
    vanishing: Array  # Whether one is on its way there.
    mobilities: list[Array]  # Halfway along the step.
    free: list[Array]  # The weights that no bound holds.
    length: Array  # Σ s²/m
    variance: Array  # Σ m (y − ȳ)², over the free weights.
    mean: Array  # ȳ
    reach: Array  # The rate that moves a weight by about its own size.
    rates: Array  # The simplex's own, which start out as `reach`.
    push: Array  # How far they would move a typical weight now, in units in the last place.


def largest(x: Array) -> float:
    """A limit on ratios, such that a product of four stays finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.25


def measure(mobilities: Mobilities, simplex: Block) -> Secant:
    domain, old = simplex.setup.domain, simplex.memory
    eps = float(jnp.finfo(simplex.w.dtype).eps)
    # A simplex that has become NaN reports no move, so that the others can go on.
    known = jnp.isfinite(simplex.w) & jnp.isfinite(old.anchor)
    w, anchor = jnp.where(known, simplex.w, 0), jnp.where(known, old.anchor, 0)
    seen = _observe(domain, w, simplex.g)
    unit = jnp.where(old.scale > 0, old.scale, seen.scale)
    rescale = jnp.clip(ratio(seen.scale, unit), 1 / largest(w), largest(w))
    rescale = jnp.where(seen.scale > 0, rescale, 1)
    s, y = w - anchor, seen.gradient * rescale - old.gradient

    halfway = mobilities(simplex.setup, anchor + s / 2)
    steps = [rate * m * seen.gradient for rate, m in zip(old.rates, halfway, strict=True)]
    arrived = domain.margin(w) <= _ARRIVED * abs(s)
    free = [~arrived & ~_about_to_arrive(domain, w, step) for step in steps]
    terms = [bb.secant_terms(s, y, *x) for x in zip(halfway, free, strict=True)]
    slope, curvature, hellinger, *sums = reduce_together(
        [s * old.gradient, s * y, ratio(s * s, abs(w) + abs(anchor)), *itertools.chain(*terms)]
    )
    length, total, first, second = jnp.stack(sums).reshape(len(terms), -1).T
    mean = 0 * first if isinstance(domain, Rectangle) else ratio(first, total)
    variance = second - first * mean

    edit = abs(simplex.w - simplex.proposed) - ROUNDING * eps * abs(w)
    masks = [~known, edit > _EDIT * abs(s), (w == 0) & (s < 0), arrived & (w > 0) & (w < -s)]
    dead, edited, zeroed, vanishing = _any_of_each(masks, w.dtype)

    mass = jnp.nan_to_num(jnp.asarray(domain.around(w).mass, w.dtype).reshape(()))
    reach = jnp.where(total > 0, ratio(mass, total), mass)
    rates = jnp.where(old.rates > 0, old.rates, reach)
    distance = root(ratio(hellinger, seen.size)) / eps
    return Secant(
        seen=seen,
        unit=unit,
        rescale=rescale,
        s=s,
        y=y,
        free=free,
        slope=slope,
        curvature=curvature,
        distance=distance,
        # Beside the pole of a logarithm, the least move changes the gradient beyond recognition.
        moved=(distance > ROUNDING) | ((distance > 0) & (rescale > ROUNDING)),
        alive=~dead,
        edited=edited,
        zeroed=zeroed,
        vanishing=vanishing,
        mobilities=halfway,
        length=length,
        variance=jnp.where(variance > ROUNDING * eps * second, variance, 0),
        mean=mean,
        reach=reach,
        rates=rates,
        push=ratio(rates * seen.violation * rescale / eps, reach),
    )


def _about_to_arrive(domain: Domain, w: Array, step: Array) -> Array:
    """The weights near a bound that w − step would cross.

    Nearness alone is not enough: some geometries move a small weight only in proportion.
    """
    room = jnp.where(step > 0, w - domain.lower, domain.upper - w)
    return (room <= _NEAR * domain.margin(domain.interior(w))) & (abs(step) > room)


def _any_of_each(masks: list[Array], dtype: DTypeLike) -> list[Array]:
    """`jnp.any` of each mask, in one pass."""
    return [low < 0 for low in reduce_together(minima=[-mask.astype(dtype) for mask in masks])]


def _observe(domain: Domain, w: Array, g: Array) -> Observation:
    finite = jnp.all(jnp.isfinite(g))
    g = jnp.where(finite, g, 0)
    above, mean = centred(domain, w, g, jnp.ones_like(w, bool))
    mean = mean.reshape(())
    pull = jnp.where(w < domain.upper, mean - above, above - mean)
    if isinstance(domain, Rectangle):  # With no sum, one weight can fall though none rises.
        pull = jnp.where(domain.margin(w) > 0, abs(pull), pull)
    pull = jnp.where(domain.lower < domain.upper, pull, 0)
    sums, minima = [abs(w * (g / 4)), abs(w)], [above, -above, -pull]
    magnitude, size, bottom, top, violation = reduce_together(sums, minima)
    # The mean is within the range anyway, except in a box, where it is 0.
    scale, violation = jnp.maximum(-top, mean) - jnp.minimum(bottom, mean), -violation
    last_place = 2 * float(jnp.finfo(w.dtype).eps) * ratio(magnitude, size)
    violation = jnp.where(violation > last_place, violation, 0)
    return Observation(ratio(above - mean, scale), scale, ratio(violation, scale), size, finite)
