"""A checked call of a solver, and the `Problem` that it poses."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless, working_dtype
from mirrorjax._plumbing.fused import ratio
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._sets import (
    Axes,
    Bounded,
    Box,
    Domain,
    Feasible,
    Product,
    Rectangle,
    Region,
    RowBlock,
    Shapes,
    contains,
    each_part,
    join,
    resolve_domain,
)
from mirrorjax.links import Link
from mirrorjax.links.internal import MirrorMap, check_usable
from mirrorjax.solvers._objectives import Quadratic, RawQuadratic, Saddle, Smooth, SparseQuadratic
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._rows import posed_rows
from mirrorjax.solvers._sizes import LARGE
from mirrorjax.solvers._start import beside_centre

MAX_STEPS = 10_000


class Layout(NamedTuple):
    """The arrays that hold the weights."""

    shapes: Shapes
    axes: tuple[Axes, ...]
    dtypes: tuple[Any, ...]
    maximizers: int = 0  # In a game, how many arrays at the end belong to the second player.

    def against(self, other: "Layout") -> "Layout":
        """Those of a game, in which the other's are the second player's."""
        fields = self.shapes + other.shapes, self.axes + other.axes, self.dtypes + other.dtypes
        return Layout(*fields, maximizers=len(other.shapes))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        """The dtype to compute in."""
        return max(map(working_dtype, self.dtypes), key=lambda dtype: dtype.itemsize)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """A checked call. None stands for a default, since each scalar sent to a device costs time."""

    layout: Layout = dataclasses.field(metadata={"static": True})
    quadratic: bool = dataclasses.field(metadata={"static": True})
    function: Any  # The loss, or Q in any form.
    c: Any
    w0: list[Any] | None
    domains: list[Region | None]
    link: Link | None
    tol: Any
    max_steps: Any
    blocks: tuple[RowBlock, ...] = ()


def pose(request: Request) -> Problem:
    layout = request.layout
    dtype = layout.dtype
    parts = [resolve_domain(*x, dtype) for x in zip(request.domains, *layout[:2], strict=True)]
    single = len(parts) == 1 and len(layout.shapes[0]) == 1
    domain = parts[0] if single else Product(tuple(parts), layout.shapes)
    zero = jnp.zeros(layout.size, dtype)
    centre = each_part(domain, functools.partial(_centre, exactly=not request.blocks), zero)

    start = tol = link = None
    if request.w0 is not None:
        starts = zip(request.w0, request.domains, parts, strict=True)
        start = join([_onto_domain(*x, dtype) for x in starts])
        # A box has no uniform point. The user's start is the one that is known to make sense.
        centre = each_part(domain, lambda d, *x: x[isinstance(d, Rectangle)], centre, start)
        centre = nan_unless(~jnp.any(jnp.isnan(start)), centre)
        start += 0 * centre
    if request.tol is not None:
        tol = nan_unless(request.tol >= 0, jnp.asarray(request.tol, dtype))
    if request.link is not None:
        link = MirrorMap.of(request.link, dtype)
        usable = check_usable(request.link)
        centre, start = jax.tree.map(lambda w: nan_unless(usable, w), (centre, start))
    max_steps = jnp.int32(MAX_STEPS if request.max_steps is None else request.max_steps)

    smooth = functools.partial(_smooth, layout, domain)
    objective = _quadratic(request, zero) if request.quadratic else smooth(request.function)
    beside = beside_centre(domain, centre)  # At the centre a curved row may be flat.
    rows = posed_rows(request.blocks, smooth, parts[0], layout.shapes[0], beside)
    return Problem(objective, domain, rows, centre, beside, start, link, tol, max_steps)


def _centre(domain: Domain, zero: Array, exactly: bool) -> Array:
    """The point nearest to the uniform one, or a near one that is quicker to compile."""
    if not isinstance(domain, Bounded):
        return domain.interior(zero)
    if exactly:
        return domain.project(zero)
    return domain.rebalanced(zero + ratio(1.0, domain.sum(zero + 1)) * domain.total)


def _quadratic(request: Request, zero: Array) -> Quadratic:
    Q = request.function
    c = zero if request.c is None else request.c.astype(zero.dtype)
    if isinstance(Q, Traced):
        return Quadratic(Q, c)
    if hasattr(Q, "todense"):
        return SparseQuadratic(Q, c)
    raw = RawQuadratic(Q.astype(zero.dtype), c)
    cold = request.w0 is None and request.link is None
    plain = not request.blocks and not isinstance(request.domains[0], Box)
    return raw if len(c) >= LARGE and cold and plain else raw.symmetrized()


def _smooth(layout: Layout, domain: Feasible, function: Traced) -> Smooth:
    info = jnp.finfo(layout.dtype)

    def step(bound: Any) -> Array:
        # The least step whose square, as in a logarithm's curvature, has a finite inverse.
        size = jnp.where(abs(bound) < jnp.inf, jnp.asarray(abs(bound), layout.dtype), 0)
        inward = jnp.maximum(float(info.eps) * size, 64 * float(info.tiny) ** 0.5)
        return jnp.where(domain.upper > domain.lower, inward, jnp.where(size == 0, inward, 0))

    floor = domain.lower + step(domain.lower)
    ceiling = jnp.maximum(domain.upper - step(domain.upper), floor)
    if not layout.maximizers:
        return Smooth(function, floor, ceiling, layout.shapes)
    border = sum(map(math.prod, layout.shapes[: -layout.maximizers]))
    return Saddle(function, floor, ceiling, layout.shapes, border)


def _onto_domain(w: Array, region: Region | None, domain: Any, dtype: Any) -> Array:
    """A start with its rounding errors removed, or NaN if it is really outside."""
    valid = contains(region, w, domain.axes) & jnp.isfinite(domain.total)
    return nan_unless(valid, domain.rebalanced(w.astype(dtype)))
