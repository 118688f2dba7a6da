"""The Bregman projection."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, is_traced, nan_unless, working_dtype
from mirrorjax._plumbing.inputs import as_array
from mirrorjax._plumbing.labels import axes_of
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._sets import (
    Axes,
    Axis,
    Box,
    Constraint,
    Region,
    Simplex,
    axes_for,
    by_name,
    by_position,
    check_axis,
    check_domain,
    check_feasible,
    fields,
    lacks_lower_bound,
    opened,
    resolve_domain,
)
from mirrorjax.geometry._calibration import Projections, nearest
from mirrorjax.geometry._step import Setup
from mirrorjax.links import Link, Tsallis
from mirrorjax.links.internal import MirrorMap, check_usable, is_euclidean

_NO_ORIGIN = (
    "link has no effect where the domain has no lower bound, and there the projection is "
    "Euclidean. Give it one, as in mj.Box(lower=0), or leave out link."
)


def project(
    w: ArrayLike,
    link: Link | None = None,
    *,
    axis: Axis = (-1,),
    domain: Simplex | Box | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
) -> Array:
    """The Bregman projection of `w` onto the simplex: argminₓ D_f(x ‖ w).

    The result is xᵢ = f⁻¹(f(wᵢ) − λ), clipped to the bounds, for the λ that gives it its sum.

    Args:
        w: Weights of at least min(lower, 0). The Euclidean link takes any real numbers.
        link: The link f. The default is the Euclidean one, `Tsallis(0)`.
        axis: Each slice along this axis, or these axes, is projected on its own.
            None projects the whole array.
        domain: Bounds and a total, as a `Simplex`, or a `Box`. None is the standard simplex.
            Where a lower bound is missing no link has an origin. The projection is then
            Euclidean, and any other link draws a warning.
        constraints: Linear ones. A matrix holds for each slice, and a function sees all of `w`.
            If they cannot be met it raises, naming the rows in conflict, or gives NaN if traced.

    Examples:
        >>> print(geometry.project(jnp.array([1.0, 0.5, -0.2])))
        [0.75 0.25 0.  ]
        >>> print(geometry.project([6.0, 3.0, 1.0], links.Natural(), domain=mj.Simplex(upper=0.5)))
        [0.5   0.375 0.125]
    """
    link = Tsallis(0.0) if link is None else link
    usable, labels, w = check_usable(link), axes_of(w), as_float(as_array("w", w))
    axes = axes_for(check_domain(domain, single=True), check_axis(axis), w.shape, "w")
    domain = domain and opened(by_position(domain, w.shape, labels))
    check_feasible(domain, w.shape, axes, working_dtype(w))
    euclidean = is_euclidean(link)
    if not euclidean and lacks_lower_bound(domain):
        warnings.warn(_NO_ORIGIN, stacklevel=2)
    if not euclidean and not is_traced((link, w, domain)):
        lower = 0 if domain is None else fields(domain, w.shape, axes, np, w.dtype)[0]
        negative = np.asarray(w) < np.minimum(lower, np.zeros((), w.dtype), dtype=w.dtype)
        if negative.any() and not lacks_lower_bound(domain):
            raise ValueError(
                f"w has negative entries below the lower bound, which {link!r} cannot take. "
                "Use Tsallis(0)."
            )
    if (named := by_name(constraints)) and w.size != 0:
        return nan_unless(usable, nearest(Projections, link, w, domain, axes, named, labels))
    return nan_unless(usable, _project(None if euclidean else link, w, domain, axes))


@functools.partial(BoundedJit, static_argnames="axes")
def _project(link: Link | None, w: Array, region: Region | None, axes: Axes) -> Array:
    def projected(link: Link | None, x: Array, region: Region | None) -> Array:
        domain = resolve_domain(region, x.shape, axes, x.dtype)
        if link is None:
            return domain.project(x)
        setup = Setup(MirrorMap.of(link, x.dtype), domain)
        return setup.exact_step(*setup.anchored(x))

    x = w.astype(working_dtype(w))
    return auto_sharded(projected, link, x, region, like=x).astype(w.dtype)
