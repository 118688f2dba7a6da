"""From a `Method` to an optax transformation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_false, nan_unless, working_dtype
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._sets import (
    FREE_PARAMETER,
    Axes,
    Axis,
    Bounded,
    Box,
    Region,
    check_axis,
    check_domain,
    contains,
    on_simplex,
    opened,
    resolve_domain,
    warn_if_fixed,
)
from mirrorjax.geometry.internal import Projection, Setup
from mirrorjax.links import Dual, Link
from mirrorjax.links.internal import MirrorMap, check_usable, is_euclidean
from mirrorjax.optimizers._learning_rate import as_schedule
from mirrorjax.optimizers._leaves import Leaf, leaves_of, needed, only_simplices
from mirrorjax.optimizers._method import Block, Method
from mirrorjax.optimizers._rounding import like_gradient, update_to


def _type_of_placeholder() -> type:
    """The type of what `optax.tree.map_params` passes to `init`. optax does not export it."""
    passed: list[Any] = []
    optax.tree.map_params(passed.append, lambda x: x, None)
    return type(passed[0])


_Placeholder = _type_of_placeholder()


def transformation(
    method: Method,
    link: Link,
    learning_rate: optax.ScalarOrSchedule,
    axis: Axis,
    domain: Region | None,
    projection: Projection = "bregman",
) -> optax.GradientTransformationExtraArgs:
    """`method` on every leaf of `params`, with the checks and the care of dtypes that all share."""
    rate_at, axis = as_schedule(learning_rate), check_axis(axis)
    domain = only_simplices(domain) if method.needs_bounds else check_domain(domain)
    if projection not in ("rescale", "bregman", None):
        raise ValueError(f"projection must be 'rescale', 'bregman' or None, got {projection!r}.")
    if projection is None and domain is not None:
        raise ValueError("projection=None cannot keep weights in a domain. Leave one of them out.")
    axis = None if projection is None else axis
    settled, euclidean = check_usable(link) is True, is_euclidean(link)

    def assembled(count: Array, structure: Any, states: list[Any]) -> Any:
        fields = range(len(method.State._fields) - 1)
        return method.State(count, *(structure.unflatten([s[i] for s in states]) for i in fields))

    def init(params: optax.Params) -> Any:
        if isinstance(params, _Placeholder):
            # `optax.tree.map_params` takes each field that holds it for a copy of the weights.
            like_weights = "weights", "rounded", *method.vectors
            return method.State(*(params if x in like_weights else 0 for x in method.State._fields))
        leaves, structure = leaves_of(params, axis, domain)
        states = []
        for leaf in leaves:
            w = _checked_start(leaf, projection)
            if isinstance(link, Dual) and (projection is None or leaf.domain is not None):
                _check_short_of_pole(leaf, link, w)
            if len(leaves) > 1 and projection is not None:
                warn_if_fixed(leaf.name, leaf.domain, w.shape, leaf.axes)
            rounded = jnp.array(leaf.weights, jnp.result_type(leaf.weights))
            states.append((w, rounded, *method.start(link, w, leaf.axes)))
        return assembled(jnp.zeros((), jnp.int32), structure, states)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        rate = nan_unless(settled or check_usable(link), rate_at(state.count))
        leaves, structure = leaves_of(needed(params), axis, domain)
        clock = method.clock(state.count, rate_at, params)
        updates = structure.flatten_up_to(updates)
        states = list(zip(*map(structure.flatten_up_to, state[1:]), strict=True))

        def task(i: int) -> _Task:
            leaf, g = leaves[i], updates[i]
            leaf.check_gradient(g)
            # Dividing by the sum cannot respect a bound.
            exact = projection if leaf.domain is None else "bregman"
            plain = euclidean or isinstance(leaf.domain, Box)
            region = leaf.domain if method.needs_bounds else opened(leaf.domain)
            return _Task(leaf.axes, exact, plain, link, region, rate, leaf.weights, g, states[i])

        stepped = [i for i, g in enumerate(updates) if g is not None]
        for group in [stepped] if method.joint else [[i] for i in stepped]:
            results = _step_leaves(method, [task(i) for i in group], clock)
            for i, result in zip(group, results, strict=True):
                updates[i], states[i] = result
        count = optax.safe_increment(state.count)
        return structure.unflatten(updates), assembled(count, structure, states)

    return optax.GradientTransformationExtraArgs(init, update)


def _checked_start(leaf: Leaf, projection: Projection) -> Array:
    """The weights in their working dtype. Off the domain they raise, or are NaN if traced."""
    leaf.check_feasible()
    w = leaf.weights if hasattr(leaf.weights, "dtype") else jnp.asarray(leaf.weights)
    valid = on_simplex(w, None) if projection is None else contains(leaf.domain, w, leaf.axes)
    if not is_false(valid):
        return jnp.where(valid, jnp.asarray(w, working_dtype(w)), jnp.nan)
    if leaf.domain is not None:
        raise ValueError(
            f"{leaf.name} is outside the domain along axis {leaf.axes}: it breaks a bound or "
            "misses the total. Start from geometry.project(w, domain=domain)."
        )
    if is_false(on_simplex(w, None)):
        raise ValueError(
            f"{leaf.name} has negative or non-finite entries. Start from non-negative weights, "
            f"such as jnp.full(n, 1 / n). {FREE_PARAMETER}"
        )
    raise ValueError(
        f"{leaf.name} must sum to 1 along axis {leaf.axes}. Divide it by its sum, choose another "
        "axis, or pass projection=None to a rule that takes it, for weights with no fixed sum. "
        + FREE_PARAMETER
    )


def _check_short_of_pole(leaf: Leaf, link: Dual, w: Array) -> None:
    def defined(link: Dual, region: Region | None, w: Array) -> Array:
        domain = resolve_domain(opened(region), w.shape, leaf.axes, w.dtype)
        setup = Setup(MirrorMap.of(link, w.dtype), domain, euclidean=isinstance(region, Box))
        return jnp.all(setup.defined_at(w))

    if is_false(auto_sharded(defined, link, leaf.domain, w, like=0)):
        raise ValueError(
            f"{leaf.name} has weights past the pole of {link!r}, which is infinite from "
            f"{MirrorMap.of(link, w.dtype).pole(w.dtype):g} on. Scale the weights down, or take "
            "a q of at most 1."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Task:
    """One leaf as the user passed it, and its share of the state."""

    axes: Axes = dataclasses.field(metadata={"static": True})
    projection: Projection = dataclasses.field(metadata={"static": True})
    euclidean: bool = dataclasses.field(metadata={"static": True})
    link: Link
    domain: Region | None
    rate: Array
    p: Array
    g: Array
    state: tuple[Any, ...]

    def block(self) -> Block:
        dtype, (exact, rounded, *memory) = working_dtype(self.p), self.state
        arrays = self.p, exact, rounded, self.g, self.rate
        wide, exact, rounded, g, rate = (jnp.asarray(x, dtype) for x in arrays)
        # The difference is 0 where it is used. It is there so that derivatives reach `params`.
        w = jnp.where(wide == rounded, exact + (wide - rounded), wide)
        domain = resolve_domain(self.domain, w.shape, self.axes, dtype)
        if isinstance(domain, Bounded):
            # An accepted start can lie a rounding error outside. An infinity must stay one.
            w = jnp.where((w < domain.lower) | (w > domain.upper), domain.clip(w) + 0 * w, w)
        setup = Setup(MirrorMap.of(self.link, dtype), domain, self.projection, self.euclidean)
        if self.projection is None or self.domain is not None:  # Any usable link takes [0, 1].
            w = nan_unless(setup.defined_at(w), w)
        return Block(setup, rate, w, nan_unless(rate == rate, g), exact, tuple(memory))


@functools.partial(BoundedJit, static_argnames="method")
def _step_leaves(method: Method, tasks: list[_Task], clock: Any) -> list[tuple[Array, Any]]:
    """The update of each leaf, and its share of the state."""
    step = functools.partial(_step, method)
    return auto_sharded(step, tasks, clock, like=[(task.p, task.state) for task in tasks])


def _step(method: Method, tasks: list[_Task], clock: Any) -> list[tuple[Array, Any]]:
    blocks = [task.block() for task in tasks]
    filled = [block for block in blocks if 0 not in block.w.shape]
    steps = iter(method.step(filled, clock) if filled else ())
    results = []
    for task, block in zip(tasks, blocks, strict=True):
        w, memory = (block.w, block.memory) if 0 in block.w.shape else next(steps)
        update = update_to(w, task.p, block.setup.domain)
        results.append((like_gradient(update, task.g), (w, task.p + update, *memory)))
    return results
