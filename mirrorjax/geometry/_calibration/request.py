"""Runs a call: each group of coupled simplices on its own."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced, working_dtype
from mirrorjax._plumbing.labels import check_order
from mirrorjax._plumbing.sharding import auto_sharded, placeholder, vary, varying_axes
from mirrorjax._plumbing.sparse import compressed
from mirrorjax._plumbing.tracing import Traced, full_precision, trace
from mirrorjax._sets import (
    Axes,
    Bounded,
    Constraint,
    Domain,
    Limits,
    Region,
    RowBlock,
    Standard,
    as_slices,
    checked_blocks,
    from_slices,
    positional_labels,
    resolution,
    resolve_domain,
    row_names,
)
from mirrorjax.geometry._calibration import conflict
from mirrorjax.geometry._calibration.answer import Answer, solve
from mirrorjax.geometry._calibration.families import Family
from mirrorjax.geometry._calibration.problem import Problem
from mirrorjax.geometry._calibration.rows import rows_of
from mirrorjax.geometry._calibration.termination import Status
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import is_euclidean


def nearest(
    family: type[Family],
    link: Link,
    w: Array,
    region: Region | None,
    axes: Axes,
    constraints: Mapping[str, Constraint],
    labels: Sequence[Any],
) -> Array:
    """The weights of this family that meet the constraints. Raises if it knows of none."""

    def traced(fun: Callable[..., Any], check: Any) -> Traced:
        x = placeholder(w.shape, working_dtype(w), w, varying_axes(w, lambda: None))
        return trace(fun, (), (x,), check)

    check_order({family.argument: labels}, positional_labels(constraints))
    blocks = checked_blocks(constraints, w.shape, axes, labels, traced)
    # In `shard_map`, the weights differ between devices wherever any of their data do.
    wider = varying_axes((link, w, region, blocks), lambda: None)
    if wider != varying_axes(w, lambda: None):
        return nearest(family, link, vary(w, wider), region, axes, constraints, labels)
    blocks = tuple(dataclasses.replace(block, fun=compressed(block.fun)) for block in blocks)
    run = functools.partial(_nearest, family, _simplified(link), w, region, blocks, axes)
    groups = 1 if _are_coupled(w, blocks) else w.size // math.prod(w.shape[a] for a in axes)
    count = sum(math.prod(block.shape) for block in blocks)
    answer = run(np.ones(count // groups, bool))
    if is_traced(answer.status) or not np.any(statuses := np.asarray(answer.status)):
        return answer.weights

    group = int(np.flatnonzero(statuses)[0])
    places = _by_group(np.arange(count), blocks, groups)[group]
    names = np.array(row_names(constraints, [block.shape for block in blocks]))[places]

    def conflicts(rows: Sequence[int]) -> bool:
        kept = np.isin(np.arange(len(places)), rows)
        return bool(np.asarray(run(kept).status)[group])

    blame = np.asarray(answer.blame)[group]
    raise ValueError(conflict.message(family, Status(statuses[group]), blame, names, conflicts))


def _simplified(link: Link) -> Link | None:
    """The same link without its powers, if it is known to need none. None is the Euclidean one."""
    if isinstance(link, Tsallis) and not is_traced(link) and np.all(np.asarray(link.q) == 1):
        return Natural()
    return None if is_euclidean(link) else link


def _are_coupled(w: Array, blocks: Sequence[RowBlock]) -> bool:
    """Whether all weights are one group. A function sees them all, and a matrix each slice."""
    return w.ndim == 1 or any(isinstance(block.fun, Traced) for block in blocks)


def _by_group(rows: np.ndarray, blocks: Sequence[RowBlock], groups: int) -> np.ndarray:
    ends = np.cumsum([math.prod(block.shape) for block in blocks])
    return np.hstack([part.reshape(groups, -1) for part in np.split(rows, ends[:-1])])


@functools.partial(BoundedJit, static_argnums=(0, 5))
def _nearest(
    family: type[Family],
    link: Link | None,
    w: Array,
    region: Region | None,
    blocks: tuple[RowBlock, ...],
    axes: Axes,
    kept: Array,
) -> Answer:
    """With a status for each group. Only the rows that are `kept` count."""

    def run(link: Any, x: Array, region: Any, blocks: Any, kept: Any) -> Answer:
        domain = resolve_domain(region, x.shape, axes, x.dtype)
        funs = [block.fun for block in blocks]

        def solve_group(x: Array, domain: Domain, limits: Limits) -> Answer:
            rows = rows_of(funs, x, domain.axes)
            problem = Problem(family.of(link, x, domain), rows, limits.only(kept))
            return solve(problem, resolution(blocks, x.dtype))

        if _are_coupled(x, blocks):
            limits = jax.tree.map(jnp.ravel, Limits.of(blocks, x.dtype))
            weights, status, blame = solve_group(x, domain, limits)
            return Answer(weights, status[None], blame[None])
        slices = as_slices(x, axes)
        limits = Limits.of(blocks, x.dtype, len(slices))
        answer = jax.vmap(solve_group)(slices, _sliced(domain), limits)
        return answer._replace(weights=from_slices(answer.weights, x.shape, axes))

    x = w.astype(working_dtype(w))
    with full_precision():
        answer = auto_sharded(run, link, x, region, blocks, kept, like=Answer._make([x, 0, 0]))
    return answer._replace(weights=answer.weights.astype(w.dtype))


def _sliced(domain: Domain) -> Domain:
    """The domains of vectors, one for each slice."""
    if not isinstance(domain, Bounded):
        return Standard((0,))
    arrays = jax.tree.map(lambda x: as_slices(x, domain.axes), domain)
    return dataclasses.replace(arrays, axes=(0,))
