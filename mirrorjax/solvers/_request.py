"""A checked call of a solver, and the `Problem` that it poses."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless, working_dtype
from mirrorjax._plumbing.fused import ratio, scattered
from mirrorjax._plumbing.inputs import ARRAYS
from mirrorjax._plumbing.tracing import Traced
from mirrorjax.geometry.internal import (
    Axes,
    Block,
    Bounded,
    Box,
    Domain,
    Feasible,
    Product,
    Rectangle,
    Region,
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
from mirrorjax.solvers._rows import Rows, posed_rows

MAX_STEPS = 10_000
PUSH = 1 / 4  # Of the margin. A centred push is at most twice that, and so stays well inside.
LARGE = 1024  # From this n on, a dense Q is not symmetrized unless that proves necessary.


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
    size: Any = None  # How many of the weights are real, if the problem is padded.
    blocks: tuple[Block, ...] = ()
    usual_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def linear(self) -> bool:
        """Whether all constraints are matrices."""
        return not any(isinstance(block.fun, Traced) for block in self.blocks)

    @property
    def dense_on_simplex(self) -> bool:
        return isinstance(self.function, ARRAYS) and not isinstance(self.domains[0], Box)

    @property
    def dense(self) -> bool:
        """Whether it is a dense QP with nothing but bounds and one sum."""
        return not self.blocks and self.dense_on_simplex


def pose(request: Request) -> Problem:
    layout, dtype = request.layout, request.layout.dtype
    parts = [resolve_domain(*x, dtype) for x in zip(request.domains, *layout[:2], strict=True)]
    single = len(parts) == 1 and len(layout.shapes[0]) == 1
    domain = parts[0] if single else Product(tuple(parts), layout.shapes)
    zero = join([jnp.zeros(shape, dtype) for shape in layout.shapes])
    centre = each_part(domain, functools.partial(_centre, exactly=not request.blocks), zero)

    objective = (
        _quadratic(request, zero)
        if request.quadratic
        else _smooth(layout, domain, request.function)
    )
    if request.size is not None and not isinstance(domain, Bounded):
        assert isinstance(objective, Quadratic)
        objective, centre = _without_padding(objective, request.size)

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
        link, usable = MirrorMap.of(request.link, dtype), check_usable(request.link)
        centre, start = jax.tree.map(lambda w: nan_unless(usable, w), (centre, start))
    max_steps = jnp.int32(MAX_STEPS if request.max_steps is None else request.max_steps)
    aside = None if request.dense else _aside(domain, centre)
    problem = Problem(objective, domain, centre, aside, start, link, tol, max_steps)
    if not request.blocks:
        return problem
    smooth = functools.partial(_smooth, layout, domain)
    # At the centre a curved row may be flat.
    typical = centre if request.linear or aside is None else aside
    rows, slacks = posed_rows(request.blocks, smooth, domain, typical, layout[:2])
    longer = Product((*parts, rows.slacks), (*layout.shapes, slacks.shape))
    return _with_slacks(problem, rows, slacks, longer)


def _with_slacks(problem: Problem, rows: Rows, slacks: Array, domain: Product) -> Problem:
    points = {name: getattr(problem, name) for name in ("centre", "aside", "start")}
    longer = jax.tree.map(lambda w: join([w, slacks]), points)
    return problem._replace(domain=domain, rows=rows, **longer)


def _centre(domain: Domain, zero: Array, exactly: bool) -> Array:
    """The point nearest to the uniform one, or a near one that is quicker to compile."""
    if not isinstance(domain, Bounded):
        return domain.interior(zero)
    if exactly:
        return domain.project(zero)
    return domain.rebalanced(zero + ratio(1.0, domain.sum(zero + 1)) * domain.total)


def _aside(domain: Feasible, centre: Array) -> Array:
    inner = domain.interior(centre)
    push = pushed(domain, domain.around(inner).margin(inner))
    return centre + domain.local(inner + push - centre, centre)


def pushed(domain: Feasible, margin: Array, seed: Array | int = 0) -> Array:
    """A step in no special direction that keeps the sums, and each weight within its margin."""
    push = margin * scattered(margin, seed)
    return PUSH * (push - margin * ratio(domain.sum(push), domain.sum(margin)))


def _without_padding(objective: Quadratic, size: Array) -> tuple[Quadratic, Array]:
    """The objective with a cost on the padding that no gradient reaches, and the true centre."""
    Q, c, info = objective.Q, objective.c, jnp.finfo(objective.c.dtype)
    real = jnp.arange(len(c), dtype=jnp.int32) < size
    cost = 2 * (jnp.max(abs(Q)) + jnp.max(abs(c)))
    cost = jnp.clip(cost, float(info.tiny) / float(info.eps), float(info.max) / 4)
    centre = real.astype(c.dtype) / size.astype(c.dtype)
    return dataclasses.replace(objective, c=jnp.where(real, c, cost)), centre


def _quadratic(request: Request, zero: Array) -> Quadratic:
    Q, c = request.function, zero if request.c is None else request.c.astype(zero.dtype)
    if isinstance(Q, Traced):
        return Quadratic(Q, c)
    if hasattr(Q, "todense"):
        return SparseQuadratic(Q, c)
    raw = RawQuadratic(Q.astype(zero.dtype), c)
    pairwise = request.dense and len(c) >= LARGE and request.w0 is None and request.link is None
    return raw if pairwise else raw.symmetrized()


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
