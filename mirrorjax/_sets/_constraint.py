"""`Constraint`, the user's description of further conditions on the weights, and its checks."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing import tables
from mirrorjax._plumbing.inputs import as_array, is_pandas, none_as, unwrapped
from mirrorjax._plumbing.labels import (
    aligned,
    aligned_columns,
    axes_of,
    axes_within,
    check_agreement,
    is_labelled,
)
from mirrorjax._plumbing.sparse import Sparse
from mirrorjax._plumbing.tracing import Traced
from mirrorjax._plumbing.types import Bound, Labelled, PyTree, SparseMatrix
from mirrorjax._sets._region import UNBOUNDED
from mirrorjax._sets._rows import RowBlock
from mirrorjax._sets._slices import Axes

_FIELDS = ("fun", *UNBOUNDED)


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The condition lower ≤ fun(w) ≤ upper. Pass one, a list or a dict of them as `constraints=`.

    It is a pytree, so its fields can be traced, vmapped and differentiated.

    Attributes:
        fun: A vector, a matrix with a row for each condition, or a JAX function of the weights.
            A matrix may be sparse. The labels of a dict, a Series or a DataFrame's columns are
            matched to those of the weights, and a weight that they lack has the coefficient 0.
            A DataFrame whose columns are what the bounds name, such as dummies, needs no `.T`.
        lower: A number, or one for each row. None is no bound, also as an entry. A dict or a
            Series is matched to the index of a DataFrame, and a row that it lacks has no bound.
        upper: Likewise. Where it equals `lower`, the row is an equality.

    Examples:
        >>> mean_of_2 = mj.Constraint([0.0, 1.0, 3.0], 2.0, 2.0)
        >>> print(geometry.project(jnp.full(3, 1 / 3), constraints=mean_of_2))
        [0.142857 0.285714 0.571429]
    """

    fun: ArrayLike | Labelled | SparseMatrix | Callable[[PyTree], Array]
    lower: Bound | None = None
    upper: Bound | None = None

    def __post_init__(self) -> None:
        bounds = {name: getattr(self, name) for name in UNBOUNDED}
        fun, axes = _as_matrix(self.fun, bounds.values())
        rows = axes[0] if len(axes) == 2 else None
        shape: Any = getattr(fun, "shape", ())
        count = shape[0] if len(shape) == 2 else None
        # These are checked against the weights' labels later, since the rows may be the weights.
        unmatched = {name: _unmatched_labels(x, rows, count) for name, x in bounds.items()}
        check_agreement(**{name: axes[-1:] for name, axes in unmatched.items()})
        vars(self).update(fun=fun, _axes=axes, _unmatched=unmatched)
        for name, bound in bounds.items():
            if bound is None or isinstance(bound, int | float):
                vars(self)[name] = unwrapped(bound)
                continue
            bound = none_as(UNBOUNDED[name], bound)
            if is_labelled(bound) and count is not None:
                bound = aligned(name, bound, rows, count, UNBOUNDED[name], "rows")
            vars(self)[name] = as_array(name, bound)


Constraints = Constraint | Sequence[Constraint] | Mapping[Any, Constraint]


def _as_matrix(fun: Any, bounds: Iterable[Any]) -> tuple[Any, list[Any]]:
    """`fun` in the form in which it is kept, and the labels along its axes."""
    if is_pandas(fun) and fun.ndim == 2:
        if any(_names_columns(bound, fun) for bound in bounds):
            return tables.transposed("fun", fun), fun.axes[::-1]
        return tables.as_sparse(fun) if tables.is_sparse(fun) else fun, fun.axes
    if hasattr(fun, "todense") and not isinstance(fun, Sparse):
        return Sparse.of(fun), []
    if isinstance(fun, list | tuple | np.ndarray):
        return as_array("fun", fun), []
    return fun, axes_of(fun)


def _names_columns(bound: Any, frame: Any) -> bool:
    """Whether a bound can only be meant for the table's columns, as totals are for dummies."""
    if not is_labelled(bound) or len(bound) == len(frame):
        return False
    named = list(bound.keys())
    return frame.columns.isin(named).any() and not frame.index.isin(named).any()


def _unmatched_labels(bound: Any, rows: Any, count: int | None) -> list[Any]:
    """Those of a bound that is read by position, and not matched to the rows of a matrix."""
    if is_pandas(bound) and bound.ndim == 1 and count is not None:
        partial = len(bound) != count
        if partial or (rows is not None and bound.index.isin(rows).any()):
            return []
    return axes_of(bound)


def _axes(constraint: Constraint) -> list[Any]:
    """The labels along the axes of its matrix. A transformation of JAX's drops them."""
    return vars(constraint).get("_axes", [])


def _flatten(constraint: Constraint) -> tuple[Any, None]:
    fun = constraint.fun
    if is_pandas(fun):
        fun = as_array("fun", fun)  # The labels end here.
    elif callable(fun) and jax.tree_util.all_leaves([fun]):
        fun = jax.tree_util.Partial(fun)  # A leaf would have to be an array.
    return tuple(zip(_KEYS, (fun, constraint.lower, constraint.upper), strict=True)), None


def _unflatten(_: None, children: Iterable[Any]) -> Constraint:
    constraint = object.__new__(Constraint)  # The constructor must not see placeholders.
    vars(constraint).update(zip(_FIELDS, children, strict=True))
    return constraint


_KEYS = tuple(map(jax.tree_util.GetAttrKey, _FIELDS))
jax.tree_util.register_pytree_with_keys(Constraint, _flatten, _unflatten)
jax.export.register_pytree_node_serialization(
    Constraint,
    serialized_name="mirrorjax.Constraint",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


def by_name(constraints: Constraints | None) -> dict[str, Constraint]:
    """Each constraint, under the name that an error calls it by."""
    if isinstance(constraints, Constraint):
        return {"constraints": constraints}
    given: Any = () if constraints is None else constraints
    keyed = dict(enumerate(given)) if isinstance(given, list | tuple) else given
    if not isinstance(keyed, Mapping) or not all(isinstance(x, Constraint) for x in keyed.values()):
        raise TypeError(
            "constraints must be a Constraint, or a list or a dict of them, as in "
            f"mj.Constraint(A, lower=b, upper=b), got {constraints!r}."
        )
    return {f"constraints[{key!r}]": x for key, x in keyed.items()}


def shaped_like(constraints: Constraints | None, values: Sequence[Any]) -> Any:
    """A value for each constraint, in the order of `by_name`, held as the constraints were."""
    if isinstance(constraints, Constraint):
        return values[0]
    if isinstance(constraints, Mapping):
        return dict(zip(constraints, values, strict=True))
    if isinstance(constraints, list):
        return list(values)
    return getattr(constraints, "_make", tuple)(values)  # A named tuple keeps its names.


def positional_labels(constraints: Mapping[str, Constraint]) -> dict[str, list[Any]]:
    """The labels of what is read by position: bounds of rows without labels, a function's data."""
    labels: dict[str, Any] = {}
    for name, constraint in constraints.items():
        for side, axes in vars(constraint).get("_unmatched", {}).items():
            labels[f"{name}.{side}"] = axes
        if callable(constraint.fun):
            labels |= axes_within(f"{name}.fun", constraint.fun)
    return labels


def checked_blocks(
    constraints: Mapping[str, Constraint],
    shape: tuple[int, ...],
    axes: Axes,
    axis_labels: Sequence[Any],
    trace: Callable[[Callable[..., Any], Callable[[Any], None]], Traced],
) -> tuple[RowBlock, ...]:
    """The constraints on an array of weights. `trace` takes a function and a check of it."""
    batch = tuple(size for a, size in enumerate(shape) if a not in axes)
    size = math.prod(shape[a] for a in axes)
    labels = axis_labels[axes[0]] if axis_labels and len(axes) == 1 else None
    if labels is None:  # Then entries go by position, so all whole rows must agree on the order.
        columns = {name: _axes(x)[-1:] for name, x in constraints.items()}
        check_agreement(**{name: x for name, x in columns.items() if x and len(x[0]) == size})
    blocks = []
    for name, constraint in constraints.items():
        if callable(constraint.fun):
            fun = trace(constraint.fun, _one_array(f"{name}.fun"))
            values = fun.program.output.shape
        else:
            fun = _checked_matrix(f"{name}.fun", constraint, size, labels)
            values = (*batch, *fun.shape[:-1])
        lower, upper = (_checked_bound(name, constraint, side, values) for side in UNBOUNDED)
        blocks.append(RowBlock(fun, lower, upper, values))
    return tuple(blocks)


def _checked_matrix(name: str, constraint: Constraint, size: int, labels: Any) -> Any:
    A: Any = constraint.fun
    if is_labelled(A):
        A = aligned(name, A, labels, size, 0.0)
    elif not isinstance(A, Sparse):
        A = as_array(name, A)
    if len(_axes(constraint)) == 2:
        A = aligned_columns(name, A, _axes(constraint), labels, size)
    if len(A.shape) not in (1, 2) or A.shape[-1] != size:
        remedy = "Transpose it." if A.shape[:1] == (size,) else "Use jax.vmap for a batch."
        raise ValueError(
            f"{name} has shape {A.shape}, but it needs a column for each of {size} weights. "
            + remedy
        )
    return A


def _checked_bound(name: str, constraint: Constraint, side: str, shape: tuple[int, ...]) -> Any:
    bound = getattr(constraint, side)
    given = np.shape(bound)
    # One row may come with a bound of shape (1,), as SciPy has it.
    fits = all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
    if not fits or len(given) > max(len(shape), given == (1,)):
        raise ValueError(
            f"{name}.{side} has shape {given}, but the constraint's values have shape {shape}. "
            "Pass one number, or one for each row, and use jax.vmap for a batch."
        )
    return UNBOUNDED[side] if bound is None else bound


def row_names(constraints: Mapping[str, Constraint], shapes: Sequence[Any]) -> list[str]:
    """A name for each row, given the shape of each constraint's values."""
    names = []
    for (name, constraint), shape in zip(constraints.items(), shapes, strict=True):
        labels = [label for index in _axes(constraint)[:-1] for label in index.tolist()]
        for place in np.ndindex(*shape):
            row = labels[place[-1]] if labels else place[0] if len(place) == 1 else place
            names.append(f"row {row!r} of {name}" if place else f"the row of {name}")
    return names


def _one_array(name: str) -> Callable[[Any], None]:
    """A check of what a constraint's function returns."""

    def check(result: Any) -> None:
        if not hasattr(result, "shape"):
            raise ValueError(
                f"{name} must return one array, but it returned a {type(result).__name__}. "
                "Join the parts with jnp.stack, or make a Constraint of each."
            )

    return check
