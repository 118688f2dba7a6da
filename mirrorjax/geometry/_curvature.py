"""Curvature bounds of a link, and the step sizes that section 6 of the paper draws from them."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, check_count, is_false, nan_unless, working_dtype
from mirrorjax.links import Link
from mirrorjax.links.internal import (
    MirrorMap,
    check_link,
    check_usable,
    in_range,
)


class Curvature(NamedTuple):
    """Bounds on the Hessian of a link's potential.

    Attributes:
        strong_convexity: μ_F, the infimum of f′.
        smoothness: L_F, its supremum.
        condition_number: κ_F = L_F / μ_F.

    Examples:
        >>> print(geometry.curvature(links.Tsallis(0.25)).condition_number)
        inf
    """

    strong_convexity: Array
    smoothness: Array
    condition_number: Array


def curvature(link: Link, delta: chex.Numeric = 0.0) -> Curvature:
    """The infimum and supremum of f′ over δ ≤ w ≤ 1, and their ratio.

    They are exact where f′ is monotone, and found on successively finer grids elsewhere.

    Args:
        link: The link of GEG, or `Dual(link)` for DMD.
        delta: The least weight of a truncated simplex. 0 gives the whole simplex.

    Examples:
        >>> print(geometry.curvature(links.Dual(links.Tsallis(0.5))).smoothness)
        1.5
        >>> print(geometry.curvature(links.Tsallis(0.5), delta=0.01).smoothness)  # δ^−q
        10.0
    """
    valid = (delta >= 0) & (delta <= 1)
    if jnp.ndim(delta) or is_false(valid):
        raise ValueError(f"delta must be one number from 0 to 1, got {delta}.")
    check_link(link)
    # A truncated simplex may well lie inside the domain of a link that does not cover (0, 1].
    whole = not is_false(delta == 0) and not isinstance(delta, jax.core.Tracer)
    valid &= check_usable(link) if whole else in_range(link)
    least, most = _extremes(link, delta)
    least, most = (nan_unless(valid & (least >= 0), x) for x in (least, most))
    return Curvature(least, most, most / least)


@BoundedJit
def _extremes(link: Link, delta: Array) -> tuple[Array, Array]:
    dtype = working_dtype(float, delta, *jax.tree.leaves(link))
    f, delta = MirrorMap.of(link, dtype), jnp.asarray(delta, dtype)
    frozen, unit = jax.lax.stop_gradient(f), jnp.linspace(0, 1, 257, dtype=dtype)

    def extreme(sign: Array) -> Array:
        def zoom(_: Any, t: Array) -> Array:
            best = jnp.argmax(sign * frozen.derivative(jnp.exp(t)))
            low, high = t[jnp.maximum(best - 1, 0)], t[jnp.minimum(best + 1, len(t) - 1)]
            return low + (high - low) * unit

        depth = jnp.log(jnp.maximum(jax.lax.stop_gradient(delta), 1e-30))
        t = jax.lax.fori_loop(0, 3, zoom, depth * unit**2)[len(unit) // 2]
        candidates = f.derivative(jnp.stack([delta, jnp.ones_like(delta), jnp.exp(t)]))
        ends = sign * candidates[:2]
        # An end that is extreme to within rounding is the answer, and carries the derivative.
        slack = 4 * float(jnp.finfo(dtype).eps) * abs(candidates[2])
        interior = sign * candidates[2] > jnp.max(ends) + slack
        return jnp.where(interior, candidates[2], candidates[jnp.argmax(ends)])

    least, most = jax.vmap(extreme)(jnp.asarray([-1, 1], dtype))
    return least, most


def step_size_bound(link: Link, w: ArrayLike | None = None) -> Array:
    """The paper's guideline η ≤ 2 / L_F, over the simplex or at given weights.

    It looks at the link alone. The objective's own curvature limits the rate too.

    Args:
        link: The link of GEG, or `Dual(link)` for DMD.
        w: Weights, along the last axis, at which to take L_F = max f′(w). By default the whole
            simplex, where the bound for a logarithm is 0.

    Examples:
        >>> print(geometry.step_size_bound(links.Tsallis(0.5), [0.04, 0.96]))  # 2·min(w)^q
        0.4
    """
    if w is None:
        return 2 / curvature(link).smoothness
    return 2 / jnp.max(check_link(link).derivative(as_float(w)), -1)


def inverse_sqrt_schedule(
    link: Link,
    gradient_bound: chex.Numeric,
    steps: int | None = None,
    *,
    divergence_bound: chex.Numeric | None = None,
) -> optax.Schedule:
    """The rate η = √(2 μ_F D / T) / G, at which the mean of T iterates errs by O(1/√T).

    Args:
        link: The link of GEG, or `Dual(link)` for DMD.
        gradient_bound: G, a bound on the 2-norm of the gradients.
        steps: The horizon T, which makes the rate constant. By default T is the step's number.
        divergence_bound: D, a bound on the divergence of the optimum from the start. The default,
            L_F, is finite for DMD. For a logarithm pass that of a vertex from the start.

    Examples:
        >>> schedule = geometry.inverse_sqrt_schedule(links.Tsallis(0.0), gradient_bound=1.0)
        >>> print(schedule(1), schedule(7))
        1.0 0.5
    """
    bounds = curvature(link)
    if divergence_bound is None:
        divergence_bound = bounds.smoothness
        if is_false(divergence_bound < math.inf):
            raise ValueError(
                f"L_F is infinite for {link!r}. Pass divergence_bound, such as ln n for EG, "
                "or Dual(link) if this is for dmd."
            )
    valid: Any = True
    for name, x in (("gradient_bound", gradient_bound), ("divergence_bound", divergence_bound)):
        if is_false((x > 0) & (x < math.inf)):
            raise ValueError(f"{name} must be positive and finite, got {x}.")
        valid &= (x > 0) & (x < math.inf)
    first = jnp.sqrt(2 * bounds.strong_convexity * divergence_bound) / gradient_bound
    first = nan_unless(valid, first)
    horizon = None if steps is None else check_count("steps", steps)
    return lambda count: first / jnp.sqrt(jnp.asarray(horizon or count + 1, first.dtype))
