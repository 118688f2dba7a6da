"""Matching the entries of pandas objects and dicts to the weights."""

import itertools
import reprlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mirrorjax._plumbing.inputs import as_array, is_pandas
from mirrorjax._plumbing.sparse import Sparse

Labels = Mapping[str, Sequence[Any]]  # The axes of some arguments, under the arguments' names.


def is_labelled(x: Any) -> bool:
    """Whether `x` is a dict or a Series."""
    return isinstance(x, Mapping) or (is_pandas(x) and x.ndim == 1)


def is_default(labels: Sequence[Any]) -> bool:
    """Whether these labels are only the positions, as pandas gives them where there are none."""
    return all(isinstance(x, int) and x == i for i, x in enumerate(labels))


def _contradict(a: Sequence[Any], b: Sequence[Any]) -> bool:
    """Whether a label that both have is at different positions in them."""
    if (is_default(a) or is_default(b)) and set(a) != set(b):
        return False
    shared = set(a) & set(b)
    return any(x != y and (x in shared or y in shared) for x, y in zip(a, b, strict=False))


def axes_of(x: Any) -> list[Any]:
    """The labels along each axis of a pandas object. Anything else has none."""
    return x.axes if is_pandas(x) else []


def axes_within(name: str, tree: Any) -> dict[str, list[Any]]:
    """The labels of each pandas object in a pytree, under its path from `name`."""
    if not any(map(is_pandas, jax.tree.leaves(tree))):  # The paths take ten times as long.
        return {}
    pairs = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): axes_of(x) for path, x in pairs}


def _named(axes: Labels) -> list[tuple[str, Any]]:
    return [(name, axis) for name, some in axes.items() for axis in some]


def _check_pair(first: str, a: Any, second: str, b: Any) -> None:
    if a.equals(b) or not _contradict(a.tolist(), b.tolist()):
        return
    differing = [pair for pair in zip(a.tolist(), b.tolist(), strict=False) if pair[0] != pair[1]]
    ours, theirs = (reprlib.repr(list(labels)) for labels in zip(*differing, strict=True))
    raise ValueError(
        f"The labels of {first} and {second} are in different orders, and entries are matched by "
        f"position: {first} has {ours} where {second} has {theirs}. Put them in one order with "
        ".loc first, or drop the labels with .to_numpy()."
    )


def common_labels(**axes: Sequence[Any]) -> Any:
    """The labels of several axes that run over the same weights, or None if there are no axes."""
    check_agreement(**axes)
    return min((axis for _, axis in _named(axes)), key=is_default, default=None)


def check_agreement(**axes: Sequence[Any]) -> None:
    """Raises if these axes, which run over the same weights, have them in different orders."""
    for first, second in itertools.combinations(_named(axes), 2):
        _check_pair(*first, *second)


def check_order(weights: Labels, data: Labels) -> None:
    """Raises if an axis of the data has the labels of an axis of the weights, in another order.

    What a user's function does with the data is unknown, so they cannot be put in order here.
    """
    for name, axis in _named(data):
        as_long = [pair for pair in _named(weights) if len(pair[1]) == len(axis)]
        if not any(axis.equals(known) for _, known in as_long):
            for pair in as_long:
                _check_pair(*pair, name, axis)


def check_among(data: Labels, lengths: Collection[int]) -> None:
    """Raises if two axes of one of these lengths have the same labels in different orders."""
    named = [pair for pair in _named(data) if len(pair[1]) in lengths]
    for (first, a), (second, b) in itertools.combinations(named, 2):
        if not a.equals(b) and set(a) == set(b):
            _check_pair(first, a, second, b)


def aligned(
    name: str, x: Any, labels: Any, size: int, default: float, owners: str = "weights"
) -> Any:
    """A dict or a Series as an array with an entry for each weight, or one for all.

    Weights without `labels` go by their positions.
    """
    known = range(size) if labels is None else labels.tolist()
    if is_pandas(x):
        own = x.index.tolist()
        whole = len(own) == size and (labels is None or not _contradict(own, known))
        one_for_all = own == [0] and (labels is None or 0 not in known)
        if whole or one_for_all:
            return as_array(name, x)
        if not x.index.is_unique:
            repeated = x.index[x.index.duplicated()].tolist()
            raise ValueError(f"{name} repeats the labels {repeated}. Give each one once.")
        x = dict(zip(own, as_array(name, x), strict=True))
    if unknown := set(x).difference(known):
        source = "Q, c or the weights" if owners == "weights" else f"the {owners}"
        remedy = f"Pass {source} as pandas objects" if labels is None else "Drop them"
        raise ValueError(
            f"{name} has labels that the {owners} do not: {sorted(unknown, key=str)}. "
            f"{remedy}, or check their spelling."
        )
    return as_array(name, [x.get(label, default) for label in known])


def aligned_columns(name: str, A: Any, axes: Sequence[Any], labels: Any, size: int) -> Any:
    """A matrix with these `axes`, with a column for each weight: of zeros where it has none."""
    index, columns = axes
    # With a row for each weight it was not transposed, which the check of its shape will say.
    upright = len(columns) < size == len(index) and (labels is None or labels.equals(index))
    if upright or (len(columns) == size and (labels is None or labels.equals(columns))):
        return A
    series = type(columns.to_series())(np.arange(len(columns)), columns)
    found = aligned(name, series, labels, size, -1)
    if isinstance(A, Sparse):
        return Sparse.of(A.on_host().tocsc()[:, found].multiply(found >= 0))
    return np.where(found >= 0, A[:, found], np.zeros((), A.dtype))
