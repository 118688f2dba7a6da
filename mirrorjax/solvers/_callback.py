"""Reporting progress to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from mirrorjax._plumbing.control import any_instance
from mirrorjax.solvers._loop import State


class Listener:
    """A user's callback. It is compared by identity, so that it need not be hashable."""

    def __init__(self, function: Callable[[int, float, float], Any] | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listener) and self.function is other.function

    def tell(self, state: State) -> None:
        """Calls back with a state that is on the host."""
        self._call(*_news(state))

    def send(self, state: State) -> None:
        """Calls back from within a program, for each instance that has news."""
        if self.function is not None:
            call = functools.partial(jax.debug.callback, self._call, *_news(state))
            jax.lax.cond(any_instance(state.reportable), call, lambda: None)

    def _call(self, wanted: Any, steps: Any, value: Any, gap: Any) -> None:
        if wanted and self.function is not None:
            self.function(int(steps), float(value), float(gap))


def _news(state: State) -> tuple[Any, ...]:
    certificate = state.found.certificate
    taken = certificate.steps - state.descending.astype(certificate.steps.dtype)
    return state.reportable, taken, certificate.best.value, certificate.best.gap
