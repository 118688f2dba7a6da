"""Iterative methods that read the same whether Python or XLA runs their loops.

A method is made of `program`s, joined by `repeat` and `when`. Under a JAX transformation those
become one program. Called directly, Python runs the loop. Then a part is compiled only if it is
reached, a new loss compiles only the parts that hold it, and Ctrl-C is heard between two parts.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_traced
from mirrorjax._plumbing.control import (
    Packed,
    pack,
    pack_on_host,
    packed_while_loop,
    select,
    strided,
    where_needed,
)
from mirrorjax._plumbing.tracing import full_precision

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 2**11  # Entries. A pass over so few takes less time than a call from Python.


def program(function: F, brief: bool = False) -> F:
    """`function` compiled, with its products at full precision.

    Called directly, it gives its scalar results as NumPy's, which travel `Packed`. A `brief` one
    makes a few passes over its arrays. If they are small, optimizing it would never pay.
    """
    function = full_precision()(function)

    @functools.wraps(function)
    def packed(args: Packed) -> Packed:
        return pack(function(*args.tree))

    within_a_trace = BoundedJit(function)
    optimized = BoundedJit(packed)
    unoptimized = BoundedJit(packed, compiler_options={"xla_backend_optimization_level": 0})

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_traced(args):
            return within_a_trace(*args)
        given = pack_on_host(args)
        small = brief and all(getattr(x, "size", 1) <= _SMALL for x in given.arrays)
        return (unoptimized if small else optimized)(given).on_host().tree

    return cast(F, call)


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
