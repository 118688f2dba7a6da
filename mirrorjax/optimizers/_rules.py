"""One step of each of the paper's update rules, on one array."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.fused import ratio, reduce_together
from mirrorjax._plumbing.shortcut import with_shortcut
from mirrorjax._sets import Domain, Path, Rectangle, Standard, dot
from mirrorjax.geometry.internal import Setup, grown, translate_with_fallback
from mirrorjax.links import Natural

_SHORT = 64  # Fewer weights are seldom all small, and do not repay compiling a second form.
_LEAST_TOTAL = 2.0**-8  # Dividing by a smaller sum would miss weights that have underflowed.


def centred(domain: Domain, w: Array, g: Array, movable: Array) -> tuple[Array, Array]:
    """A quarter of g − min g, and its mean over the weights that are off their bounds.

    The quarter keeps differences finite. Subtracting one of g's own entries first makes a
    constant added to g cancel exactly.
    """
    axes = domain.axes
    if isinstance(domain, Rectangle):  # With no sum, a constant in g matters as the rest does.
        return g / 4, domain.sum(g)
    (least,) = reduce_together(minima=[jnp.where(movable, g, jnp.inf)], axes=axes)
    least = jnp.expand_dims(least, axes)
    if isinstance(domain, Standard):
        above = g / 4 - jax.lax.stop_gradient(least) / 4
        return above, jnp.expand_dims(reduce_together([w * above], axes=axes)[0], axes)
    above = g / 4 - jax.lax.stop_gradient(jnp.where(least < jnp.inf, least, 0)) / 4
    margin = domain.around(w).margin(w)
    # A vertex has no such weights. Any level between its full and its empty ones will do.
    full, empty = (
        sign * jnp.max(jnp.where(mask, sign * above, -jnp.inf), axes, keepdims=True)
        for sign, mask in ((1, w > domain.lower), (-1, w < domain.upper))
    )
    between = jnp.nan_to_num(full / 2 + empty / 2, nan=0, posinf=0, neginf=0)
    mean = dot(ratio(margin, domain.sum(margin)), above, axes)
    return above, jnp.where(domain.sum(margin) > 0, mean, between)


def largest_update(w: Array) -> float:
    return float(jnp.finfo(w.dtype).max) ** 0.8


def _update(domain: Domain, w: Array, g: Array, rate: Array, movable: Array) -> Array:
    """u = −rate · (g − w·g), scaled down as a whole if its largest entry would overflow."""
    # The rate is NaN if it or q is invalid, so this test changes no result. But if either is
    # vmapped, it keeps XLA from a GPU kernel of 16 simplices that takes 20 s to compile.
    above, mean = centred(domain, w, g, movable & (rate == rate))
    largest = largest_update(w)
    capped = rate * mean > largest
    rate = jnp.where(capped, largest / jnp.where(capped, mean, 1), rate)
    return jnp.clip(4 * rate * (mean - above), -4 * largest, 4 * largest)


def _relative_to_top(domain: Domain, base: Array, growth: Array) -> Array:
    largest = float(jnp.finfo(base.dtype).max) / 4
    growth = jnp.where(growth > largest, largest, growth)  # Weights past a pole share the mass.
    top = jnp.max(jnp.where(base > 0, growth, -jnp.inf), domain.axes, keepdims=True)
    return growth - jax.lax.stop_gradient(top)


def _unnormalized(base: Array, growth: Array) -> Array:
    """A multiple of base · exp(growth), for growth ≤ 0 wherever base > 0."""
    # In two halves, so that a weight of 1e-38 and one that falls by e⁻⁸⁸ still compare.
    half = jnp.exp(jnp.where(growth > 20, 20, growth) / 2)
    return (base * 2.0**50 * half) * half


def _rescale(domain: Domain, new: Array, valid: Array) -> Array:
    cap = 16 * largest_update(new)
    new = nan_unless(valid, jnp.where(new > cap, cap, new))
    total = domain.sum(new)
    scale = jax.lax.stop_gradient(1 / total)  # Keeps the derivative of the quotient in range.
    return new * (scale / (total * scale))


def mirror_rule(setup: Setup, w: Array, g: Array, rate: Array) -> Array:
    """The new weights after the step f⁻¹(f(w) − rate · g)."""
    n = math.prod(w.shape[a] for a in setup.domain.axes)
    long = isinstance(n, int) and n >= _SHORT
    if long and setup.projection == "rescale" and setup.f.shortcut is not None:
        return with_shortcut(_general_rule, _quick_rule)(setup, w, g, rate)
    return _general_rule(setup, w, g, rate)


def _quick_rule(setup: Setup, w: Array, g: Array, rate: Array) -> tuple[Array, Array]:
    """The rescaled step by the link's shortcut, and the slices in which that holds."""
    f, domain = setup.f, setup.domain
    assert f.shortcut is not None
    u = _update(domain, w, g, rate, (w > 0) | f.finite_at_zero(w.dtype))
    new = jnp.where(jnp.isfinite(g) & (w >= 0), f.shortcut(w, u), jnp.inf)
    total = domain.sum(new)
    holds = (total > _LEAST_TOTAL) & (total < largest_update(w))
    return setup.kept_alive(w, new * (1 / total)), holds


def _general_rule(setup: Setup, w: Array, g: Array, rate: Array) -> Array:
    f, domain = setup.f, setup.domain
    # XLA cannot fuse `isfinite` into a GPU kernel that holds whole simplices.
    valid = (abs(g) < jnp.inf) & (w >= domain.origin)
    if setup.projection is None:
        new = grown(*translate_with_fallback(f, w, -rate * g))
        return nan_unless(valid, setup.kept_alive(w, new))
    if isinstance(f.link, Natural) and isinstance(domain, Standard):
        # Normalizing removes any constant, and the mean of a huge entry would swamp the rest.
        u = -4 * (rate * centred(domain, w, g, w > 0)[0])
        return setup.kept_alive(w, _rescale(domain, _unnormalized(w, u), valid))

    u = _update(domain, w, g, rate, (setup.height(w) > 0) | f.finite_at_zero(w.dtype))
    if setup.projection == "rescale":
        new, growth = translate_with_fallback(f, w, u)
        if growth is not None:
            new = _unnormalized(new, _relative_to_top(domain, new, growth))
        new = _rescale(domain, new, valid)
    else:
        new = setup.exact_step(w, nan_unless(valid, u))
        new = nan_unless(jnp.all(valid, domain.axes, keepdims=True), new)
    return setup.kept_alive(w, new)


def mirrorless_rule(setup: Setup, w: Array, g: Array, rate: Array) -> Array:
    """The new weights after the step max(w − rate · g / f′(w), 0)."""
    domain, mobility = setup.domain, setup.mobility(w)
    valid = jnp.isfinite(g) & (w >= domain.origin)

    def step(u: Array) -> Array:
        return domain.clip(w + u * mobility)

    if setup.projection is None:
        return nan_unless(valid, step(-rate * g))
    u = _update(domain, w, g, rate, mobility > 0)
    if setup.projection == "rescale":
        return _rescale(domain, step(u), valid)
    fixed, start = jax.lax.stop_gradient((mobility, w))
    path = Path(step, lambda _: fixed, lambda x: ratio(x - start, fixed, jnp.inf))
    new = setup.shifted(path, start, u)
    return nan_unless(jnp.all(valid, domain.axes, keepdims=True), new)
