"""Runs a projection under constraints: each group of coupled simplices on its own."""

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
from mirrorjax.geometry import _conflict
from mirrorjax.geometry._calibration import Calibration
from mirrorjax.geometry._dual_newton import Result, Verdict, calibrate
from mirrorjax.geometry._linear import linear_rows
from mirrorjax.geometry._step import Setup
from mirrorjax.links import Link, Natural, Tsallis
from mirrorjax.links.internal import MirrorMap


def calibrated(
    link: Link | None,
    w: Array,
    region: Region | None,
    axes: Axes,
    constraints: Mapping[str, Constraint],
    labels: Sequence[Any],
) -> Array:
    """The projection. Raises if it is known to have no solution."""

    def traced(fun: Callable[..., Any], check: Any) -> Traced:
        x = placeholder(w.shape, working_dtype(w), w, varying_axes(w, lambda: None))
        return trace(fun, (), (x,), check)

    if isinstance(link, Tsallis) and not is_traced(link) and np.all(np.asarray(link.q) == 1):
        link = Natural()  # The same link, without the powers.
    check_order({"w": labels}, positional_labels(constraints))
    blocks = checked_blocks(constraints, w.shape, axes, labels, traced)
    # In `shard_map`, the weights differ between devices wherever any of their data do.
    wider = varying_axes((link, w, region, blocks), lambda: None)
    if wider != varying_axes(w, lambda: None):
        return calibrated(link, vary(w, wider), region, axes, constraints, labels)
    count = sum(math.prod(block.shape) for block in blocks)
    result = _calibrate(link, w, region, blocks, None, axes)
    if is_traced(result.verdict) or not np.any(verdicts := np.asarray(result.verdict)):
        return result.weights

    group = int(np.flatnonzero(verdicts)[0])
    places = _by_group(np.arange(count), blocks, len(verdicts))[group]
    names = np.array(row_names(constraints, [block.shape for block in blocks]))[places]

    def conflicts(rows: Sequence[int]) -> bool:
        kept = np.isin(np.arange(len(places)), rows)
        return bool(np.asarray(_calibrate(link, w, region, blocks, kept, axes).verdict)[group])

    blame = np.asarray(result.blame)[group]
    raise ValueError(_conflict.message(Verdict(verdicts[group]), blame, names, conflicts))


def _by_group(rows: np.ndarray, blocks: Sequence[RowBlock], groups: int) -> np.ndarray:
    ends = np.cumsum([math.prod(block.shape) for block in blocks])
    return np.hstack([part.reshape(groups, -1) for part in np.split(rows, ends[:-1])])


@functools.partial(BoundedJit, static_argnums=5)
def _calibrate(
    link: Link | None,
    w: Array,
    region: Region | None,
    blocks: tuple[RowBlock, ...],
    kept: Array | None,
    axes: Axes,
) -> Result:
    """With a verdict for each group. Only the rows that are `kept` count."""

    def run(link: Any, x: Array, region: Any, blocks: Any, kept: Any) -> Result:
        domain, funs = resolve_domain(region, x.shape, axes, x.dtype), [b.fun for b in blocks]
        f = MirrorMap.of(link or Tsallis(0.0), x.dtype)

        def solve(x: Array, domain: Domain, limits: Limits) -> Result:
            setup = Setup(f, domain, euclidean=link is None, entmax=isinstance(link, Natural))
            if kept is not None:
                limits = limits.only(kept)
            rows = linear_rows(funs, x, domain)
            problem = Calibration(setup, *setup.anchored(x), rows, limits)
            return calibrate(problem, resolution(blocks, x.dtype))

        if x.ndim == 1 or any(isinstance(fun, Traced) for fun in funs):
            limits = jax.tree.map(jnp.ravel, Limits.of(blocks, x.dtype))
            weights, verdict, blame = solve(x, domain, limits)
            return Result(weights, verdict[None], blame[None])
        slices = as_slices(x, axes)
        result = jax.vmap(solve)(slices, _sliced(domain), Limits.of(blocks, x.dtype, len(slices)))
        return result._replace(weights=from_slices(result.weights, x.shape, axes))

    x = w.astype(working_dtype(w))
    with full_precision():
        result = auto_sharded(run, link, x, region, blocks, kept, like=Result._make([x, 0, 0]))
    return result._replace(weights=result.weights.astype(w.dtype))


def _sliced(domain: Domain) -> Domain:
    """The domains of vectors, one for each slice."""
    if not isinstance(domain, Bounded):
        return Standard((0,))
    arrays = jax.tree.map(lambda x: as_slices(x, domain.axes), domain)
    return dataclasses.replace(arrays, axes=(0,))
