"""One step of each update rule, on one array."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._checks import nan_unless
from mirrorjax.geometry._euclidean import euclidean_projection
from mirrorjax.geometry._projection import projected_step, shift_onto_simplex
from mirrorjax.geometry._slices import Axes, dot
from mirrorjax.links import Link, Natural

Projection = Literal["rescale", "bregman"] | None


def centred(w: Array, g: Array, axes: Axes, movable: Array) -> tuple[Array, Array]:
    """A quarter of g − min g, and its mean under w. The quarter keeps differences finite.

    Subtracting one of g's own entries first makes a constant added to g cancel exactly.
    """
    least = jnp.min(jnp.where(movable, g, jnp.inf), axes, keepdims=True)
    above = g / 4 - jax.lax.stop_gradient(least) / 4
    return above, dot(w, above, axes)


def _largest_update(w: Array) -> float:
    return float(jnp.finfo(w.dtype).max) ** 0.8


def _update(w: Array, g: Array, rate: Array, axes: Axes, movable: Array) -> Array:
    """u = −rate · (g − w·g), scaled down as a whole if its largest entry would overflow."""
    above, mean = centred(w, g, axes, movable)
    largest = _largest_update(w)
    capped = rate * mean > largest
    rate = jnp.where(capped, largest / jnp.where(capped, mean, 1), rate)
    return jnp.clip(4 * rate * (mean - above), -4 * largest, 4 * largest)


def _relative_to_top(base: Array, growth: Array, axes: Axes) -> Array:
    largest = float(jnp.finfo(base.dtype).max) / 4
    growth = jnp.where(growth > largest, largest, growth)  # Weights past a pole share the mass.
    top = jnp.max(jnp.where(base > 0, growth, -jnp.inf), axes, keepdims=True)
    return growth - jax.lax.stop_gradient(top)


def _unnormalized(base: Array, growth: Array) -> Array:
    """A multiple of base · exp(growth), for growth ≤ 0 wherever base > 0."""
    # In two halves, so that a weight of 1e-38 and one that falls by e⁻⁸⁸ still compare.
    half = jnp.exp(jnp.where(growth > 20, 20, growth) / 2)
    return (base * 2.0**50 * half) * half


def _rescale(new: Array, axes: Axes, valid: Array) -> Array:
    cap = 16 * _largest_update(new)
    new = nan_unless(valid, jnp.where(new > cap, cap, new))
    total = jnp.sum(new, axes, keepdims=True)
    scale = jax.lax.stop_gradient(1 / total)  # Keeps the derivative of the quotient in range.
    return new * (scale / (total * scale))


def mirror_rule(
    link: Link, w: Array, g: Array, rate: Array, axes: Axes, projection: Any, euclidean: bool
) -> Array:
    """The new weights after the step f⁻¹(f(w) − rate · g)."""
    valid = jnp.isfinite(g) & (w >= 0)
    if projection is None:
        base, growth = link._paper_move(w, -rate * g)
        return nan_unless(valid, link._kept_alive(w, link._grown(base, growth)))
    if isinstance(link, Natural):
        # Normalizing removes any constant, and the mean of a huge entry would swamp the rest.
        u = -4 * (rate * centred(w, g, axes, w > 0)[0])
        return link._kept_alive(w, _rescale(_unnormalized(w, u), axes, valid))
    u = _update(w, g, rate, axes, (w > 0) | link._reaches_zero(w.dtype))
    if projection == "rescale":
        new, growth = link._paper_move(w, u)
        if growth is not None:
            new = _unnormalized(new, _relative_to_top(new, growth, axes))
        new = _rescale(new, axes, valid)
    elif euclidean:
        return euclidean_projection(nan_unless(valid, w + u), axes)
    else:
        new = projected_step(link, w, nan_unless(valid, u), axes)
        new = nan_unless(jnp.all(valid, axes, keepdims=True), new)
    return link._kept_alive(w, new)


def mirrorless_rule(
    link: Link, w: Array, g: Array, rate: Array, axes: Axes, projection: Any, euclidean: bool
) -> Array:
    """The new weights after the step max(w − rate · g / f′(w), 0)."""
    del euclidean
    valid = jnp.isfinite(g) & (w >= 0)
    mobility = link._mobility(w)

    def step(u: Array) -> Array:
        new = w + u * mobility
        return jnp.where(new < 0, 0, new)

    if projection is None:
        return nan_unless(valid, step(-rate * g))
    u = _update(w, g, rate, axes, mobility > 0)
    if projection == "rescale":
        return _rescale(step(u), axes, valid)
    fixed, start = jax.lax.stop_gradient((mobility, w))
    to_one, to_share = (
        jnp.where(fixed > 0, (target - start) / fixed, jnp.inf)
        for target in (1, jnp.mean(start, axes, keepdims=True))
    )
    new = shift_onto_simplex(
        step, lambda x: jnp.where(x > 0, fixed, 0), w, u, to_one, to_share, axes
    )
    return nan_unless(jnp.all(valid, axes, keepdims=True), new)
