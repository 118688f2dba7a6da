"""A user's grid as axes, each of them traced or static, and fixed values."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.fingerprint import contents, digest, lasting_repr
from mirrorjax._plumbing.inputs import ARRAYS
from mirrorjax._plumbing.memory import check_fits, host_memory
from mirrorjax.sweeps._boxes import Box, Shape, tiles, whole

_BYTES_PER_RUN = 8  # The least that a run's results and the record of them take.
_NUMBERS = "biufc"


class Axis(NamedTuple):
    labels: np.ndarray
    values: Any  # An array with an entry for each label if traced, and a list if static.
    static: bool = False
    plain: bool = False  # Whether it was Python numbers, which take the dtype of what they meet.

    def first(self) -> Any:
        """Its first value, as a loop in Python would pass it."""
        return self.values[0].item() if self.plain else self.values[0]


@dataclasses.dataclass(frozen=True)
class Grid:
    axes: dict[str, Axis]
    fixed: dict[str, Any]

    @property
    def shape(self) -> Shape:
        return tuple(len(axis.labels) for axis in self.axes.values())

    @property
    def traced(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.axes.items() if not axis.static}

    def parts(self, trailing: Shape = ()) -> Iterator[Box]:
        """A box for each combination of static values. The runs of one share a program."""
        sides = (1 if axis.static else len(axis.labels) for axis in self.axes.values())
        return tiles(whole(self.shape + trailing), (*sides, *trailing))

    def digest(self) -> str:
        labels = [(name, axis.labels.tolist()) for name, axis in self.axes.items()]
        arrays = (axis.values for axis in self.traced.values() if axis.values is not axis.labels)
        return digest((labels, list(map(contents, arrays))))

    def static_values(self, part: Box) -> dict[str, Any]:
        sides = zip(self.axes.items(), part, strict=False)
        return {name: axis.values[side.start] for (name, axis), side in sides if axis.static}


def make_grid(entries: Mapping[str, Any], static: str | Collection[str]) -> Grid:
    """A list, a range, an array or a dict is an axis. Anything else is fixed."""
    static = [static] if isinstance(static, str) else list(static)
    if unknown := [name for name in static if name not in entries]:
        raise ValueError(f"static names {unknown}, but the grid has only {list(entries)}.")
    for name, values in entries.items():
        if is_traced(values):
            raise TypeError(f"{name} is traced, but a sweep runs from Python. Use jax.vmap in jit.")
        if isinstance(values, set | frozenset | Iterator):
            raise TypeError(f"{name} is a {type(values).__name__}. Pass its values as a list.")
    listed = {name: values for name, values in entries.items() if _is_axis(values)}
    runs = math.prod(map(len, listed.values()))
    what = f"The results of {runs:,} runs need"
    check_fits(what, runs * _BYTES_PER_RUN, host_memory(), "Make the grid smaller.")
    axes = {name: _axis(name, values, name in static) for name, values in listed.items()}
    return Grid(axes, {name: values for name, values in entries.items() if name not in axes})


def _is_axis(values: Any) -> bool:
    if hasattr(values, "ndim"):
        return values.ndim > 0
    if hasattr(values, "_fields") or isinstance(values, str | bytes):  # An optimizer is a tuple.
        return False
    return isinstance(values, Sequence | Mapping)


def _axis(name: str, values: Any, static: bool) -> Axis:
    if not len(values):
        raise ValueError(f"{name} must be one value or a non-empty list, got {values!r}.")
    if isinstance(values, Mapping):
        return Axis(_labels(list(values)), list(values.values()), static=True)
    if static:
        values = list(values) if isinstance(values, Sequence) else np.asarray(values).tolist()
        return Axis(_labels(values), values, static=True)
    if _are_keys(values[0] if isinstance(values, Sequence) else values):
        return Axis(np.arange(len(values)), jax.numpy.stack(values))
    array = _as_numbers(name, values)
    plain = isinstance(values, Sequence) and array.ndim == 1 and not isinstance(values[0], ARRAYS)
    return Axis(array if array.ndim == 1 else np.arange(len(array)), array, plain=plain)


def _are_keys(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _as_numbers(name: str, values: Any) -> np.ndarray:
    refusal = ValueError(
        f"{name} must hold numbers, or arrays of one shape, to be traced. Pass static=[{name!r}] "
        "to get each value as it is, or give the values as a dict whose keys label them."
    )
    try:
        array = np.array(values)
    except ValueError as error:
        raise refusal from error
    if array.dtype.kind not in _NUMBERS:
        raise refusal
    return array


def _labels(values: list[Any]) -> np.ndarray:
    """Numbers label themselves. Other values get a text, or a position if two texts are equal."""
    if all(isinstance(x, int | float | np.number) for x in values):
        return np.array(values)
    texts = [label(x) for x in values]
    return np.array(texts) if len(set(texts)) == len(texts) else np.arange(len(texts))


def label(x: Any) -> str:
    return x if isinstance(x, str) else getattr(x, "__name__", None) or lasting_repr(x)


def untraceable(names: Collection[str], attempt: Callable[[Collection[str]], object]) -> list[str]:
    """Those names to blame, when `attempt(names)` has failed to trace a function in all of them.

    There are none if it fails with nothing traced too.
    """

    def fails(traced: Collection[str]) -> bool:
        try:
            attempt(traced)
        except Exception:  # A tracer in the place of a number can cause an error of any kind.
            return True
        return False

    return [] if fails([]) else [name for name in names if fails([name])]


def not_traceable(names: Sequence[str], error: Exception) -> TypeError:
    cause = str(error).partition("\n")[0]
    return TypeError(
        f"{' and '.join(names)} cannot be traced. Pass static={list(names)} to get plain Python "
        f"values, at a compilation for each. Tracing failed with: {cause}"
    )
