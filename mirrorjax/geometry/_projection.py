"""The Bregman projection."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, is_false, is_traced, nan_unless, working_dtype
from mirrorjax._plumbing.inputs import as_array
from mirrorjax._plumbing.labels import axes_of
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax.geometry._domain import Standard, resolve_domain
from mirrorjax.geometry._simplex import Simplex, by_position, check_domain, check_feasible, fields
from mirrorjax.geometry._slices import Axes, Axis, check_axis, resolve_axes
from mirrorjax.geometry._step import Setup, translate
from mirrorjax.links import Link, Tsallis
from mirrorjax.links.internal import MirrorMap, check_usable, is_euclidean


def project(
    w: Any, link: Link | None = None, *, axis: Axis = (-1,), domain: Simplex | None = None
) -> Array:
    """The Bregman projection of `w` onto the simplex: argminₓ D_f(x ‖ w).

    The result is xᵢ = f⁻¹(f(wᵢ) − λ), clipped to the bounds, for the λ that gives it its sum.

    Args:
        w: Weights of at least min(lower, 0). The Euclidean link takes any real numbers.
        link: The link f. The default is the Euclidean one, `Tsallis(0)`.
        axis: Each slice along this axis, or these axes, is projected on its own.
            None projects the whole array.
        domain: Bounds and a total, as a `Simplex`. None is the standard simplex.

    Examples:
        >>> print(geometry.project(jnp.array([1.0, 0.5, -0.2])))
        [0.75 0.25 0.  ]
        >>> print(geometry.project([6.0, 3.0, 1.0], links.Natural(), domain=mj.Simplex(upper=0.5)))
        [0.5   0.375 0.125]
    """
    link = Tsallis(0.0) if link is None else link
    usable, labels, w = check_usable(link), axes_of(w), as_float(as_array("w", w))
    axes = resolve_axes(check_axis(axis), w.shape, "w")
    check_domain(domain, single=True)
    domain = domain and by_position(domain, w.shape, labels)
    check_feasible(domain, w.shape, axes, working_dtype(w))
    euclidean = is_euclidean(link)
    if not euclidean and not is_traced((link, w, domain)):
        lower = 0 if domain is None else fields(domain, w.shape, axes, np, w.dtype)[0]
        if is_false(~(np.asarray(w) < np.minimum(lower, np.zeros((), w.dtype), dtype=w.dtype))):
            raise ValueError(
                f"w has negative entries below the lower bound, which {link!r} cannot take. "
                "Use Tsallis(0)."
            )
    return nan_unless(usable, _project(None if euclidean else link, w, domain, axes))


@functools.partial(BoundedJit, static_argnames="axes")
def _project(link: Link | None, w: Array, simplex: Simplex | None, axes: Axes) -> Array:
    def projected(link: Link | None, x: Array, simplex: Simplex | None) -> Array:
        domain = resolve_domain(simplex, x.shape, axes, x.dtype)
        if link is None:
            return domain.project(x)
        return _bregman_projection(Setup(MirrorMap.of(link, x.dtype), domain), x)

    x = w.astype(working_dtype(w))
    return auto_sharded(projected, link, x, simplex, like=x).astype(w.dtype)


def _bregman_projection(setup: Setup, x: Array) -> Array:
    f, origin, axes = setup.f, setup.domain.origin, setup.domain.axes
    valid = jnp.all(((x >= origin) | f.is_euclidean()) & (x < jnp.inf), axes, keepdims=True)
    x, u = jnp.where(x < origin, origin, x), jnp.where(x < origin, x - origin, 0)
    if isinstance(setup.domain, Standard):
        # Far from the simplex λ would cancel against f(x), so first move the largest weight to 1.
        y = f.forward(x) + u
        top = jax.lax.stop_gradient(jnp.max(y, axes, keepdims=True))
        size = math.prod(x.shape[a] for a in axes)
        one, share = jax.lax.stop_gradient(f).forward(jnp.asarray([1, 1 / size], x.dtype))
        remote, dead = (top > one) | (top < 2 * share - one - 1), y == -jnp.inf
        moved = translate(f, jnp.ones_like(x), jnp.where(remote & ~dead, y - top, 0))
        x, u = jnp.where(remote & ~dead, moved, x), jnp.where(remote, 0, u)
    return nan_unless(valid, setup.exact_step(x, u))
