"""What makes a link class a frozen dataclass, a pytree and a set of jitted methods."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import (
    as_float,
    is_false,
    is_traced,
    nan_unless,
    snap,
    working_dtype,
)

F = TypeVar("F", bound=Callable[..., Array])

Requirement = tuple[Any, str]
"""A condition on the parameters, and the words that follow "needs" when it fails."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Parameterized:
    """Subclasses become frozen dataclasses whose fields are pytree children.

    A field with `metadata={"static": True}` goes into the tree's structure instead.
    Unflattening bypasses the constructor, so checks run once and never see a placeholder.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cast(Any, cls))
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [vars(self)[n] for n in dynamic], tuple(vars(self)[n] for n in static)

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, dynamic)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip([*static, *dynamic], [*structure, *children], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(cast(Any, self)):
            if not field.metadata.get("static"):
                vars(self)[field.name] = self._parameter(field.name, vars(self)[field.name])
        for name in self._closed_ranges():
            # Asked anew for each, since one parameter's range can depend on another's value.
            vars(self)[name] = snap(vars(self)[name], *self._closed_ranges()[name])
        for condition, need in self._requirements():
            if is_false(condition):
                raise ValueError(f"{type(self).__name__} needs {need}, got {self!r}.")

    def _parameter(self, name: str, value: Any) -> Any:
        """`value` as a float or an array. Links nested in a link pass through."""
        if any(isinstance(part, Parameterized) for part in _parts(value)):
            return value
        if is_traced(value):
            return as_float(value)
        array = np.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.kind not in "iu":
            raise TypeError(
                f"{type(self).__name__} needs a real number or an array for {name}, got "
                f"{value!r}. To put a parameter on a schedule, use optax.inject_hyperparams."
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{type(self).__name__} needs a finite {name}, got {value!r}.")
        if isinstance(value, Array):
            return as_float(value)
        return array.astype(float) if array.ndim else float(array)

    def _closed_ranges(self) -> dict[str, tuple[Any, Any]]:
        """The ranges whose ends are valid, so that a value rounded past an end can be put back."""
        return {}

    def _requirements(self) -> Iterator[Requirement]:
        """The valid parameter ranges."""
        yield from ()

    def _valid(self) -> Any:
        """Whether the parameters are in range: plainly `True` once the constructor saw them."""
        if not is_traced(self):
            return True
        conditions = [condition for condition, _ in self._requirements()]
        for value in vars(self).values():
            conditions += [p._valid() for p in _parts(value) if isinstance(p, Parameterized)]
        return functools.reduce(operator.and_, conditions, True)

    def _astype(self, dtype: DTypeLike) -> Self:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)


def _parts(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def elementwise(method: F) -> F:
    """Jits a method of arrays, and runs it in their dtype. Invalid parameters give NaN."""

    @BoundedJit
    def compiled(self: Parameterized, *arrays: Array) -> Array:
        dtype = working_dtype(*arrays)
        result = method(self._astype(dtype), *(x.astype(dtype) for x in arrays))
        return nan_unless(self._valid(), result).astype(jnp.result_type(*arrays))

    names = method.__code__.co_varnames[1 : method.__code__.co_argcount]

    @functools.wraps(method)
    def wrapper(self: Parameterized, *args: Any, **kwargs: Any) -> Array:
        args += tuple(kwargs.pop(name) for name in names[len(args) :] if name in kwargs)
        return compiled(self, *map(as_float, args), **kwargs)

    return cast(F, wrapper)
