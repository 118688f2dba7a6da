"""`Simplex` and `Box`, the user's descriptions of where weights live."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.inputs import as_array, is_pandas, none_as, unwrapped
from mirrorjax._plumbing.labels import (
    aligned,
    axes_of,
    check_order,
    common_labels,
    is_default,
    is_labelled,
)
from mirrorjax._plumbing.types import Bound, PyTree
from mirrorjax._sets._slices import Axes

UNBOUNDED = {"lower": -np.inf, "upper": np.inf}


@dataclasses.dataclass(frozen=True)
class Simplex:
    """The weights with lower ≤ w ≤ upper and Σw = total. Pass it as `domain=`.

    It is a pytree, so its fields can be traced, vmapped and differentiated. A link acts on
    w − min(lower, 0), since logarithms take no negative weights, and must be defined up to the
    largest of those.

    Attributes:
        lower: A number, or an array or list that broadcasts against the weights. A dict or a Series
            is matched to the weights' labels, and those that it lacks get the default. For no
            bound pass `-jnp.inf`, or None as an entry. A bare None is 0, with a warning. A traced
            one might be infinite, which costs a solver up to a fifth more time.
        upper: Likewise. None is no cap, also as an entry.
        total: Any number, 0 included, or an array with an entry for each simplex.

    Examples:
        >>> Q = jnp.diag(jnp.array([1.0, 2.0, 2.0]))
        >>> print(mj.solve_qp(Q, domain=mj.Simplex(upper=0.4)).weights)
        [0.4 0.3 0.3]
    """

    lower: Bound | None = 0.0
    upper: Bound | None = None
    total: ArrayLike | None = 1.0

    def __post_init__(self) -> None:
        # With None for the total too, it is most likely the `in_axes` of a `vmap`.
        if self.lower is None and self.total is not None:
            warnings.warn(
                "Simplex(lower=None) means a lower bound of 0. For no lower bound, as with short "
                "sales, pass lower=-jnp.inf; to silence this, lower=0.",
                stacklevel=3,
            )
        _normalize(self)


@dataclasses.dataclass(frozen=True)
class Box:
    """The parameters with lower ≤ w ≤ upper, and no sum. Pass it as `domain=`.

    `Box()` is a free parameter, such as an intercept. It is a pytree, as `Simplex` is.

    Attributes:
        lower: As `Simplex` takes it, but None is no bound, and so is a label that is left out.
        upper: Likewise.

    Examples:
        >>> x, y = jnp.array([[1.0, 0.0], [0.0, 1.0], [2.0, 2.0]]), jnp.array([5.25, 5.75, 7.0])
        >>> def loss(p):
        ...     return jnp.sum((x @ p["w"] + p["b"] - y) ** 2)
        >>> start, domain = {"w": jnp.full(2, 0.5), "b": 0.0}, {"w": None, "b": mj.Box()}
        >>> fit = mj.minimize(loss, start, domain=domain).weights
        >>> print(fit["w"], fit["b"])
        [0.25 0.75] 5.0
    """

    lower: Bound | None = None
    upper: Bound | None = None

    def __post_init__(self) -> None:
        _normalize(self)


class OpenSimplex(Simplex):
    """A `Simplex` that may lack a lower bound. The type keeps that known once it is traced."""


Region = Simplex | Box
Domains: TypeAlias = Region | PyTree | None  # One for all leaves, or a pytree of them.
R = TypeVar("R", bound=Region)


def _defaults(region: Region) -> dict[str, float]:
    return UNBOUNDED if isinstance(region, Box) else {"lower": 0.0, "upper": np.inf, "total": 1.0}


def _normalize(region: Region) -> None:
    for name in _defaults(region):
        value = getattr(region, name)
        if name in UNBOUNDED and value is not None:
            value = none_as(UNBOUNDED[name], value)
        # Labels stay, until they can be matched to those of the weights.
        kept = is_pandas(value) or (name in UNBOUNDED and isinstance(value, Mapping))
        if not (kept or value is None or isinstance(value, int | float)):
            value = as_array(name, value)
        vars(region)[name] = unwrapped(value)
    _children(region)  # It raises for a Series that does not hold numbers.


def _children(region: Region) -> list[Any]:
    def child(name: str, x: Any) -> Any:
        if not is_pandas(x):
            return x
        # As an array, a Series of one label would bound every weight.
        lone = name in UNBOUNDED and x.shape == (1,) and not is_default(x.index)
        return {x.index[0]: as_array(name, x)[0]} if lone else as_array(name, x)

    return [child(name, getattr(region, name)) for name in _defaults(region)]


def _check_bounds_agree(region: Region) -> None:
    lower, upper = axes_of(region.lower)[-1:], axes_of(region.upper)[-1:]
    if lower and upper and len(lower[0]) == len(upper[0]):
        common_labels(lower=lower, upper=upper)


def _flatten(region: Any) -> tuple[Any, None]:
    _check_bounds_agree(region)  # The labels end here.
    keys = map(jax.tree_util.GetAttrKey, _defaults(region))
    return tuple(zip(keys, _children(region), strict=True)), None


def _unflatten(kind: type[R], _: None, children: Iterable[Any]) -> R:
    region = object.__new__(kind)  # The constructor must not see placeholders.
    vars(region).update(zip(_defaults(region), children, strict=True))
    return region


for _kind in (Simplex, Box, OpenSimplex):
    jax.tree_util.register_pytree_with_keys(_kind, _flatten, functools.partial(_unflatten, _kind))
    jax.export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"mirrorjax.{_kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
    )


def lacks_lower_bound(region: Region | None) -> bool:
    """Whether it is known to let some weight fall without end."""
    if region is None or region.lower is None:
        return isinstance(region, Box)
    bounds = jax.tree.leaves(_children(region)[0])
    return any(not is_traced(x) and np.any(np.asarray(x) == -np.inf) for x in bounds)


def opened(region: Region | None) -> Region | None:
    """A `Simplex` as an `OpenSimplex`, unless its lower bounds are known to be finite."""
    if type(region) is not Simplex or not (is_traced(region.lower) or lacks_lower_bound(region)):
        return region
    return _unflatten(OpenSimplex, None, vars(region).values())


def by_position(region: R, shape: tuple[int, ...], labels: Sequence[Any] = ()) -> R:
    """The domain with each dict or Series as an array, for weights with `labels` on their axes."""
    arrays, last = {}, labels[-1] if labels else None
    if last is None:
        _check_bounds_agree(region)
    if isinstance(region, Simplex):
        check_order({"weights": labels}, {"total": axes_of(region.total)})
    for name in UNBOUNDED:
        bound = getattr(region, name)
        if is_labelled(bound):
            arrays[name] = aligned(name, bound, last, (shape or (1,))[-1], _defaults(region)[name])
            continue
        for ours, theirs in zip(labels, axes_of(bound), strict=False):
            common_labels(weights=[ours], **{name: [theirs]})
    return _unflatten(type(region), None, (vars(region) | arrays).values()) if arrays else region


def fields(region: Region, shape: tuple[int, ...], axes: Axes, xp: Any, dtype: Any) -> list[Any]:
    """`lower` and `upper` in the weights' shape, and a simplex's `total` in that of their sums."""
    sums = tuple(1 if a in axes else size for a, size in enumerate(shape))
    batch = tuple(size for a, size in enumerate(shape) if a not in axes)
    arrays, given = [], _children(by_position(region, shape))
    for (name, default), x in zip(_defaults(region).items(), given, strict=True):
        x = xp.asarray(default if x is None else x, dtype)
        goal = shape if name != "total" else sums if x.ndim == len(shape) else batch
        fits = all(a in (1, b) for a, b in zip(x.shape[::-1], goal[::-1], strict=False))
        if x.ndim > len(goal) or not fits:
            each = "simplex" if name == "total" else "weight"
            raise ValueError(
                f"The domain's {name} has shape {x.shape}, but the weights have shape {shape}. "
                f"Pass one number, or one for each {each}, and use jax.vmap for a batch."
            )
        arrays.append(xp.broadcast_to(x, goal).reshape(sums if name == "total" else shape))
    return arrays
