"""`Simplex`, the user's description of where weights live, and its checks."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirrorjax._plumbing.checks import is_false, is_traced
from mirrorjax._plumbing.inputs import as_array, is_pandas
from mirrorjax._plumbing.labels import aligned, axes_of, common_labels, is_default, is_labelled
from mirrorjax.geometry._slices import Axes

_DEFAULTS = {"lower": 0.0, "upper": np.inf, "total": 1.0}
_FIELDS = tuple(_DEFAULTS)
_UNBOUNDED = {"lower": -np.inf, "upper": np.inf}


@dataclasses.dataclass(frozen=True)
class Simplex:
    """The weights with lower ≤ w ≤ upper and Σw = total. Pass it as `domain=`.

    It is a pytree, so its fields can be traced, vmapped and differentiated. A link acts on
    w − min(lower, 0), since logarithms take no negative weights.

    Attributes:
        lower: A finite number, or an array or list that broadcasts against the weights. A dict or
            a Series is matched to the weights' labels, and those that it lacks get the default.
        upper: Likewise, and it may be infinite. None is no cap, also as an entry.
        total: A number, or an array with an entry for each simplex.

    Examples:
        >>> Q = jnp.diag(jnp.array([1.0, 2.0, 2.0]))
        >>> print(mj.solve_qp(Q, domain=mj.Simplex(upper=0.4)).weights)
        [0.4 0.3 0.3]
    """

    lower: Any = 0.0
    upper: Any = None
    total: Any = 1.0

    def __post_init__(self) -> None:
        for name in _FIELDS:
            value = getattr(self, name)
            if name in _UNBOUNDED and value is not None:
                value = _filled(value, _UNBOUNDED[name])
            # Labels stay, until they can be matched to those of the weights.
            kept = is_pandas(value) or (name in _UNBOUNDED and isinstance(value, Mapping))
            if not (kept or value is None or isinstance(value, int | float)):
                value = as_array(name, value)
            vars(self)[name] = value
        _children(self)  # It raises for a Series that does not hold numbers.


def _filled(x: Any, unbounded: float) -> Any:
    """A bound with this value for each None in it."""
    if isinstance(x, Mapping):
        return {label: _filled(entry, unbounded) for label, entry in x.items()}
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype == object):
        return [_filled(entry, unbounded) for entry in x]
    return unbounded if x is None else x


def _children(simplex: Simplex) -> list[Any]:
    def child(name: str, x: Any) -> Any:
        if not is_pandas(x):
            return x
        # As an array, a Series of one label would bound every weight.
        lone = name in _UNBOUNDED and x.shape == (1,) and not is_default(x.index)
        return {x.index[0]: as_array(name, x)[0]} if lone else as_array(name, x)

    return [child(name, getattr(simplex, name)) for name in _FIELDS]


def _flatten(simplex: Simplex) -> tuple[Any, None]:
    _check_order(simplex)  # The labels end here.
    return tuple(zip(_KEYS, _children(simplex), strict=True)), None


def _check_order(simplex: Simplex) -> None:
    lower, upper = axes_of(simplex.lower)[-1:], axes_of(simplex.upper)[-1:]
    if lower and upper and len(lower[0]) == len(upper[0]):
        common_labels(lower=lower, upper=upper)


def by_position(simplex: Simplex, shape: tuple[int, ...], labels: Sequence[Any] = ()) -> Simplex:
    """The domain with each dict or Series as an array, for weights with `labels` on their axes."""
    arrays, last = {}, labels[-1] if labels else None
    if last is None:
        _check_order(simplex)
    for name in _UNBOUNDED:
        bound = getattr(simplex, name)
        if is_labelled(bound):
            arrays[name] = aligned(name, bound, last, shape[-1], _DEFAULTS[name])
            continue
        for ours, theirs in zip(labels, axes_of(bound), strict=False):
            common_labels(weights=[ours], **{name: [theirs]})
    return dataclasses.replace(simplex, **arrays) if arrays else simplex


def _unflatten(_: None, children: Iterable[Any]) -> Simplex:
    simplex = object.__new__(Simplex)  # The constructor must not see placeholders.
    vars(simplex).update(zip(_FIELDS, children, strict=True))
    return simplex


_KEYS = tuple(map(jax.tree_util.GetAttrKey, _FIELDS))
jax.tree_util.register_pytree_with_keys(Simplex, _flatten, _unflatten)
jax.export.register_pytree_node_serialization(
    Simplex,
    serialized_name="mirrorjax.Simplex",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


def domains_for(domain: Any, weights: Any) -> list[Simplex | None]:
    """The domain of each leaf, given one for all or a pytree of them that is a prefix."""

    def is_one(x: Any) -> bool:
        return x is None or isinstance(x, Simplex)

    structure: Any
    domains, structure = jax.tree.flatten(check_domain(domain), is_leaf=is_one)
    try:
        parts = structure.flatten_up_to(weights)
    except ValueError as error:
        raise ValueError(
            f"domain must be one Simplex, or a pytree of them shaped as the weights are: {error}"
        ) from error
    return [one for one, part in zip(domains, parts, strict=True) for _ in jax.tree.leaves(part)]


def check_domain(domain: Any, single: bool = False) -> Any:
    """Returns `domain`, if it is None, a `Simplex` or, unless `single`, a pytree of those."""
    leaves = jax.tree.leaves(domain, is_leaf=lambda x: single or isinstance(x, Simplex))
    if not all(x is None or isinstance(x, Simplex) for x in leaves):
        raise TypeError(f"domain must be a Simplex, as in mj.Simplex(upper=0.1), got {domain!r}.")
    return domain


def fields(simplex: Simplex, shape: tuple[int, ...], axes: Axes, xp: Any, dtype: Any) -> list[Any]:
    """`lower` and `upper` in the weights' shape, and `total` in that of their sums."""
    sums = tuple(1 if a in axes else size for a, size in enumerate(shape))
    batch = tuple(size for a, size in enumerate(shape) if a not in axes)
    arrays = []
    for name, x in zip(_FIELDS, _children(by_position(simplex, shape)), strict=True):
        x = xp.asarray(_DEFAULTS[name] if x is None else x, dtype)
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


def resolution(simplex: Simplex, dtype: Any) -> float:
    """The relative error that rounding can leave in a sum of bounds."""
    dtypes = [x.dtype for x in jax.tree.leaves(simplex) if hasattr(x, "dtype")]
    floats = [x for x in (dtype, *dtypes) if jnp.issubdtype(x, jnp.floating)]
    return max(float(jnp.finfo(x).eps) * (4 if jnp.finfo(x).bits > 16 else 0.5) for x in floats)


def check_feasible(simplex: Simplex | None, shape: tuple[int, ...], axes: Axes, dtype: Any) -> None:
    """Raises if the domain is known to be empty, or not to fit weights of this shape."""
    if simplex is None or is_traced(simplex) or not all(isinstance(n, int) for n in shape):
        return
    lower, upper, total = fields(simplex, shape, axes, np, float)
    if is_false(np.isfinite(lower) & np.isfinite(total) & ~np.isnan(upper)):
        raise ValueError(
            "The domain's lower and total must be finite, and upper must not be NaN. "
            "For no lower bound, pass one that no weight will reach."
        )
    if is_false(lower <= upper):
        index = tuple(np.argwhere(lower > upper)[0].tolist())
        raise ValueError(
            f"The domain is empty: lower is {lower[index]:g} and upper {upper[index]:g} at index "
            f"{index}. Make lower at most upper."
        )
    slack = resolution(simplex, jax.dtypes.canonicalize_dtype(dtype))
    for name, bound, sign, side in (("lower", lower, 1, "above"), ("upper", upper, -1, "below")):
        sums = bound.sum(axes, keepdims=True)
        empty = sign * (sums - total) > slack * abs(bound).sum(axes, keepdims=True)
        if empty.any():
            raise ValueError(
                f"The domain is empty: {name} sums to {sums[empty][0]:.15g}, which is {side} the "
                f"total of {total[empty][0]:.15g}. Loosen {name}, or change total."
            )
