"""The optax transformations from which the named optimizers are made."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._cache import BoundedJit
from mirrorjax._checks import is_false, nan_unless, working_dtype
from mirrorjax.geometry._projection import is_euclidean
from mirrorjax.geometry._slices import Axes, Axis, check_axis, on_simplex, resolve_axes
from mirrorjax.links import Link
from mirrorjax.links._usable import check_usable
from mirrorjax.optimizers._rules import Projection, centred, mirror_rule


class MirrorState(NamedTuple):
    """The state of `eg`, `geg`, `dmd`, `mmd` and `mirror_step`.

    `optax.apply_updates` computes p + (new − p), which rounds a weight that falls steeply to 0
    and drops small steps in half precision. The state keeps the unrounded weights, and a step
    starts from them wherever `params` is still what the last update made it.

    Attributes:
        count: The number of steps taken.
        weights: The unrounded weights, in float32 at least.
        rounded: What `optax.apply_updates` makes of them.

    Example:
        >>> state = mj.eg(1.0).init(jnp.array([0.5, 0.5]))
        >>> print(state.count, state.weights)
        0 [0.5 0.5]
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params


def center_gradients(axis: Axis = (-1,)) -> optax.GradientTransformationExtraArgs:
    """Replaces each gradient g by g − w·g, which is 0 on the support at an optimum.

    On a simplex a constant added to the gradient means nothing. Put this before Adam, clipping
    or anything else that would react to that constant.

    Args:
        axis: The axis or axes of one simplex. None makes each leaf one simplex.

    Example:
        >>> center = mj.center_gradients()
        >>> w = jnp.array([0.25, 0.75])
        >>> print(center.update(jnp.array([104.0, 100.0]), center.init(w), w)[0])
        [ 3. -1.]
    """
    axis = check_axis(axis)

    def init(params: optax.Params) -> optax.EmptyState:
        jax.tree.map_with_path(lambda path, w: _leaf_axes(path, w, axis), params)
        return optax.EmptyState()

    def update(
        updates: optax.Updates, state: Any, params: optax.Params = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        def leaf(path: Any, g: Array | None, w: Array) -> Array | None:
            if g is None:
                return None
            axes, dtype = _leaf_axes(path, w, axis, g), working_dtype(w)
            w = jnp.asarray(w, dtype)
            above, mean = centred(w, jnp.asarray(g, dtype), axes, w > 0)
            # Half-precision weights sum to 1 only roughly.
            mean /= jnp.sum(w, axes, keepdims=True)
            largest = float(jnp.finfo(g.dtype).max)
            result = jnp.clip(4 * (above - mean), -largest, largest)
            return nan_unless(jnp.isfinite(g), result).astype(g.dtype)

        return jax.tree.map_with_path(leaf, updates, _needed(params), is_leaf=_is_none), state

    return optax.GradientTransformationExtraArgs(init, update)


def mirror_step(
    link: Link, *, axis: Axis = (-1,), projection: Projection = "rescale"
) -> optax.GradientTransformationExtraArgs:
    """Turns an additive update u into the mirror step w ← f⁻¹(f(w) + u − w·u), then projects.

    It comes last in a chain, after the learning rate has been applied.

    Args:
        link: The link f. `Dual(link)` gives the step of `dmd`.
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" divides by the sum, "bregman" is the exact projection, and None
            keeps weights non-negative only, with no centring and no sum.

    Example:
        >>> optimizer = optax.chain(
        ...     mj.center_gradients(), optax.adam(0.1), mj.mirror_step(links.Natural())
        ... )
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.45017 0.54983]
    """
    return _stepper(_from_update, link, lambda count: 1.0, axis, projection)


def _from_update(link: Link, w: Array, update: Array, *rest: Any) -> Array:
    return mirror_rule(link, w, -update, *rest)


def descend(
    rule: Callable[..., Array],
    link: Link,
    learning_rate: optax.ScalarOrSchedule,
    axis: Axis,
    projection: Projection,
) -> optax.GradientTransformationExtraArgs:
    """`rule` with a learning rate.

    For `mirror_rule` this is `chain(sgd(learning_rate), mirror_step(link))`, except that the rate
    is applied after centring and in float32, where it can neither overflow nor round.
    """
    if not callable(learning_rate):
        _checked_rate(learning_rate)

    def rate_at(count: Array) -> Any:
        return _checked_rate(learning_rate(count) if callable(learning_rate) else learning_rate)

    return _stepper(rule, link, rate_at, axis, projection)


def _checked_rate(rate: Any) -> Any:
    if not isinstance(rate, int | float) and getattr(rate, "shape", None) != ():
        raise TypeError(
            f"learning_rate must be one number or a schedule, got {rate!r}. "
            "Use jax.vmap to run several."
        )
    valid = (rate >= 0) & (rate < math.inf)
    if is_false(valid):
        raise ValueError(
            f"learning_rate must be finite and not negative, got {rate}. "
            "To maximize, negate the gradient instead."
        )
    return nan_unless(valid, rate)


def _stepper(
    rule: Callable[..., Array],
    link: Link,
    rate_at: Callable[[Array], Any],
    axis: Axis,
    projection: Projection,
) -> optax.GradientTransformationExtraArgs:
    if projection not in ("rescale", "bregman", None):
        raise ValueError(f"projection must be 'rescale', 'bregman' or None, got {projection!r}.")
    axis = check_axis(axis)
    axis = None if projection is None else axis
    settled = check_usable(link) is True
    euclidean = is_euclidean(link)

    def init(params: optax.Params) -> MirrorState:
        def start(path: Any, w: Array) -> Array:
            axes = _leaf_axes(path, w, axis)
            w = w if hasattr(w, "dtype") else jnp.asarray(w)
            valid = on_simplex(w, None if projection is None else axes)
            if is_false(valid):
                raise ValueError(_off_simplex(path, w, axes, projection))
            return jnp.where(valid, jnp.asarray(w, working_dtype(w)), jnp.nan)

        weights = jax.tree.map_with_path(start, params)
        rounded = jax.tree.map(lambda w: jnp.array(w, jnp.result_type(w)), params)
        return MirrorState(jnp.zeros((), jnp.int32), weights, rounded)

    def update(
        updates: optax.Updates, state: MirrorState, params: optax.Params = None, **extra_args: Any
    ) -> tuple[optax.Updates, MirrorState]:
        rate = nan_unless(settled or check_usable(link), rate_at(state.count))

        def leaf(path: Any, g: Array | None, p: Array, exact: Array, rounded: Array) -> _Stepped:
            if g is None:
                return _Stepped(None, exact, rounded)
            static = rule, _leaf_axes(path, p, axis, g), projection, euclidean
            return _step_leaf(*static, link, rate, g, p, exact, rounded)

        stepped = jax.tree.map_with_path(
            leaf, updates, _needed(params), state.weights, state.rounded, is_leaf=_is_none
        )
        updates, weights, rounded = (
            jax.tree.map(lambda s, i=i: s[i], stepped, is_leaf=lambda s: isinstance(s, _Stepped))
            for i in range(3)
        )
        return updates, MirrorState(optax.safe_increment(state.count), weights, rounded)

    return optax.GradientTransformationExtraArgs(init, update)


class _Stepped(NamedTuple):
    update: Array | None
    weights: Array
    rounded: Array


@functools.partial(BoundedJit, static_argnums=(0, 1, 2, 3))
def _step_leaf(
    rule: Callable[..., Array],
    axes: Axes,
    projection: Projection,
    euclidean: bool,
    link: Link,
    rate: Array,
    g: Array,
    p: Array,
    exact: Array,
    rounded: Array,
) -> _Stepped:
    dtype, info = working_dtype(p), jnp.finfo(p.dtype)
    wide, rounded, exact, g, rate = (jnp.asarray(x, dtype) for x in (p, rounded, exact, g, rate))
    # The difference is 0 where it is used. It is there so that derivatives reach `params`.
    w = jnp.where(wide == rounded, exact + (wide - rounded), wide)
    if w.size:
        w = rule(
            link._astype(dtype), w, nan_unless(rate == rate, g), rate, axes, projection, euclidean
        )
    update = w - wide
    if p.dtype == jnp.bfloat16:
        # XLA may skip the rounding of a cast, and `rounded` must match `apply_updates` exactly.
        update = jax.lax.reduce_precision(update, info.nexp, info.nmant)
    update = update.astype(p.dtype)
    return _Stepped(update, w, p + update)


def _is_none(x: Any) -> bool:
    return x is None


def _needed(params: optax.Params) -> optax.Params:
    if params is None:
        raise ValueError("A step on the simplex needs params. Call update(grads, state, params).")
    return params


def _name(path: Any) -> str:
    return "params" + jax.tree_util.keystr(path)


def _leaf_axes(path: Any, w: Any, axis: Axes | None, g: Any = None) -> Axes:
    """The simplex axes of one leaf, after checking the leaf and its gradient."""
    if not jnp.issubdtype(jnp.result_type(w), jnp.floating):
        raise TypeError(
            f"{_name(path)} has dtype {jnp.result_type(w)}, but weights must be floating point. "
            "Cast it with .astype(float), or keep it from this optimizer with optax.partition."
        )
    if g is not None and jnp.shape(g) != jnp.shape(w):
        raise ValueError(
            f"{_name(path)} has shape {jnp.shape(w)} but its gradient has shape {jnp.shape(g)}. "
            "Pass one gradient entry per weight."
        )
    return resolve_axes(axis, jnp.shape(w), _name(path))


def _off_simplex(path: Any, w: Any, axes: Axes, projection: Projection) -> str:
    if is_false(on_simplex(w, None)):
        return (
            f"{_name(path)} has negative or non-finite entries. Start from non-negative weights, "
            "such as jnp.full(n, 1 / n)."
        )
    return (
        f"{_name(path)} must sum to 1 along axis {axes} for projection={projection!r}. Divide it "
        "by its sum, choose another axis, or pass projection=None for weights with no fixed sum."
    )
