"""Iterative methods that read the same whether Python or XLA runs their loops.

A method is made of `program`s, joined by `repeat` and `when`. Under a JAX transformation those
become one program. Called directly, Python runs the loop. Then a part is compiled only if it is
reached, a new loss compiles only the parts that hold it, and Ctrl-C is heard between two parts.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.control import packed_while_loop, select, strided, where_needed
from mirrorjax._plumbing.tracing import full_precision

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def program(function: F) -> F:
    """`function` compiled, with its products at full precision."""
    return cast(F, BoundedJit(full_precision()(function)))


def repeat(step: Callable[[Any], Any], state: Any, stride: int = 1) -> Any:
    """Applies `step` for as long as `state.going`. An accelerator asks once in `stride` steps."""
    if not is_traced(state):
        while state.going:
            state = step(state)
        return state

    def unless_finished(state: Any) -> Any:
        return select(state.going, step(state), state)

    return packed_while_loop(lambda state: state.going, strided(unless_finished, stride), state)


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, and else `otherwise`."""
    if is_traced(condition):
        return where_needed(condition, compute, otherwise)
    return compute() if condition else otherwise
