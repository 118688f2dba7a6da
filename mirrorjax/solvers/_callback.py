"""Reporting progress to the host."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.control import any_instance

_LISTENING: dict[int, Callable[..., Any]] = {}
_NUMBERS = itertools.count()


class _Listener:
    """A function that is compared by identity, so that it need not be hashable."""

    def __init__(self, function: Callable[..., Any] | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Listener) and self.function is other.function

    def __call__(self, number: Any, wanted: Any, steps: Any, value: Any, gap: Any) -> None:
        if wanted:
            function = _LISTENING[int(number)] if self.function is None else self.function
            function(int(steps), float(value), float(gap))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Callback:
    """A user's callback: part of the program, or a number by which the host finds it."""

    number: Any
    listener: _Listener = dataclasses.field(metadata={"static": True})


@contextlib.contextmanager
def listening(function: Callable[..., Any] | None) -> Iterator[Callback | None]:
    """A `Callback` for a solve that runs within this context, or that is compiled within it."""
    if function is None:
        yield None
    elif not callable(function):
        raise TypeError(f"callback must be a function of steps, value and gap, got {function!r}.")
    elif is_traced(jax.jit(_identity)(0)):
        yield Callback(np.int32(0), _Listener(function))
    else:
        # By number, so that a new function for each solve compiles nothing.
        number = next(_NUMBERS) % 2**31
        _LISTENING[number] = function
        try:
            yield Callback(np.int32(number), _Listener(None))
        finally:
            jax.effects_barrier()
            del _LISTENING[number]


def _identity(x: Any) -> Any:
    return x


def report(
    callback: Callback | None, wanted: Array, steps: Array, value: Array, gap: Array
) -> None:
    """Calls back for each instance that `wanted` marks."""
    if callback is not None:
        arguments = callback.number, jnp.asarray(wanted), steps, value, gap
        jax.lax.cond(
            any_instance(wanted),
            lambda: jax.debug.callback(callback.listener, *arguments),
            lambda: None,
        )
