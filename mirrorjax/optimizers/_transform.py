"""From a method that steps one array to an optax transformation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_false, nan_unless, working_dtype
from mirrorjax._plumbing.export import serializable
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax.geometry.internal import (
    Axes,
    Axis,
    Bounded,
    Domain,
    Projection,
    Setup,
    Simplex,
    check_axis,
    check_domain,
    contains,
    on_simplex,
    resolve_domain,
)
from mirrorjax.links import Link
from mirrorjax.links.internal import MirrorMap, check_usable, is_euclidean
from mirrorjax.optimizers._learning_rate import as_schedule
from mirrorjax.optimizers._leaves import Leaf, leaves_of, needed


@serializable
class MirrorState(NamedTuple):
    """The state of `eg`, `geg`, `dmd`, `mmd` and `mirror_step`.

    `optax.apply_updates` computes p + (new − p), which rounds a weight that falls steeply to 0
    and drops small steps in half precision. The state keeps the unrounded weights, and a step
    starts from them wherever `params` is still what the last update made it.

    Attributes:
        count: The number of steps taken.
        weights: The unrounded weights, in float32 at least.
        rounded: What `optax.apply_updates` makes of them.

    Examples:
        >>> state = mj.eg(1.0).init(jnp.array([0.5, 0.5]))
        >>> print(state.count, state.weights)
        0 [0.5 0.5]
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params


class Method(Protocol):
    """How an optimizer steps one array. It is hashable, and so static under `jit`.

    Its `State` begins with the fields of `MirrorState`. The rest are its memory.
    """

    State: ClassVar[Any]

    def start(self, link: Link, w: Array, axes: Axes) -> tuple[Any, ...]:
        """The memory before the first step."""

    def step(
        self, setup: Setup, w: Array, g: Array, rate: Array, memory: tuple[Any, ...]
    ) -> tuple[Array, tuple[Any, ...]]:
        """The new weights and memory."""


@dataclasses.dataclass(frozen=True)
class Memoryless:
    """A rule as a `Method`."""

    rule: Callable[[Setup, Array, Array, Array], Array]

    State: ClassVar[Any] = MirrorState

    def start(self, link: Link, w: Array, axes: Axes) -> tuple[()]:
        return ()

    def step(self, setup: Setup, w: Array, g: Array, rate: Array, memory: Any) -> tuple[Array, Any]:
        return self.rule(setup, w, g, rate), memory


def transformation(
    method: Method,
    link: Link,
    learning_rate: optax.ScalarOrSchedule,
    axis: Axis,
    domain: Simplex | None,
    projection: Projection = "bregman",
) -> optax.GradientTransformationExtraArgs:
    """`method` on every leaf of `params`, with the checks and the care of dtypes that all share."""
    rate_at, axis, domain = as_schedule(learning_rate), check_axis(axis), check_domain(domain)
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
        leaves, structure = leaves_of(params, axis, domain)
        states = []
        for leaf in leaves:
            w = _checked_start(leaf, projection)
            rounded = jnp.array(leaf.weights, jnp.result_type(leaf.weights))
            states.append((w, rounded, *method.start(link, w, leaf.axes)))
        return assembled(jnp.zeros((), jnp.int32), structure, states)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        rate = nan_unless(settled or check_usable(link), rate_at(state.count))
        leaves, structure = leaves_of(needed(params), axis, domain)
        updates = structure.flatten_up_to(updates)
        states = list(zip(*map(structure.flatten_up_to, state[1:]), strict=True))
        for i, (leaf, g) in enumerate(zip(leaves, updates, strict=True)):
            if g is not None:
                leaf.check_gradient(g)
                # Dividing by the sum cannot respect a bound.
                exact = projection if leaf.domain is None else "bregman"
                plan = _Plan(method, leaf.axes, exact, euclidean, link, leaf.domain)
                updates[i], states[i] = _step_leaf(plan, rate, g, leaf.weights, states[i])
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
            "such as jnp.full(n, 1 / n)."
        )
    raise ValueError(
        f"{leaf.name} must sum to 1 along axis {leaf.axes}. Divide it by its sum, choose another "
        "axis, or pass projection=None to a rule that takes it, for weights with no fixed sum."
    )


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["link", "domain"],
    meta_fields=["method", "axes", "projection", "euclidean"],
)
@dataclasses.dataclass(frozen=True)
class _Plan:
    """A method, and what its `Setup` is made from once the weights' shape and dtype are known."""

    method: Method
    axes: Axes
    projection: Projection
    euclidean: bool
    link: Link
    domain: Simplex | None


@BoundedJit
def _step_leaf(plan: _Plan, rate: Array, g: Array, p: Array, state: Any) -> tuple[Array, Any]:
    """The update of one leaf, and its share of the state."""
    return auto_sharded(_step, plan, rate, g, p, state, like=(p, state))


def _step(plan: _Plan, rate: Array, g: Array, p: Array, state: Any) -> tuple[Array, Any]:
    dtype, memory = working_dtype(p), state[2:]
    wide, exact, rounded, g, rate = (jnp.asarray(x, dtype) for x in (p, *state[:2], g, rate))
    # The difference is 0 where it is used. It is there so that derivatives reach `params`.
    w = jnp.where(wide == rounded, exact + (wide - rounded), wide)
    domain = resolve_domain(plan.domain, w.shape, plan.axes, dtype)
    if isinstance(domain, Bounded):
        # A start that was accepted can lie a rounding error outside. An infinity must stay one.
        w = jnp.where((w < domain.lower) | (w > domain.upper), domain.clip(w) + 0 * w, w)
    if 0 not in w.shape:
        setup = Setup(MirrorMap.of(plan.link, dtype), domain, plan.projection, plan.euclidean)
        w, memory = plan.method.step(setup, w, nan_unless(rate == rate, g), rate, memory)
    update = _narrowed(w - wide, p.dtype)
    if isinstance(domain, Bounded):
        update = _landing_inside(domain, p, update)
    return update, (w, p + update, *memory)


def _narrowed(x: Array, dtype: Any) -> Array:
    if dtype == jnp.bfloat16:
        # XLA may skip the rounding of a cast, and `rounded` must match `apply_updates` exactly.
        x = jax.lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    return x.astype(dtype)


def _landing_inside(domain: Domain, p: Array, update: Array) -> Array:
    """`update`, changed in its last place wherever p + update would round past a bound."""
    dtype, wide = p.dtype, working_dtype(p)
    lower, upper = (_narrowed(jnp.asarray(x), dtype) for x in (domain.lower, domain.upper))
    for _ in range(2):
        fixed = jax.lax.stop_gradient(update)
        landed = _narrowed(p.astype(wide) + fixed.astype(wide), dtype)
        inward = (landed < lower).astype(wide) - (landed > upper).astype(wide)
        size = jnp.maximum(abs(fixed), abs(jax.lax.stop_gradient(landed)) / 2).astype(wide)
        update = _narrowed(update.astype(wide) + inward * size * float(jnp.finfo(dtype).eps), dtype)
    return update
