"""A quick form of a function, with its general form to fall back on."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mirrorjax._plumbing.control import where_needed


def with_shortcut(
    general: Callable[..., Array], shortcut: Callable[..., tuple[Array, Array]]
) -> Callable[..., Array]:
    """`general`, computed by `shortcut` on a CPU.

    The shortcut returns its result and a mask of where that holds. The general form fills in the
    rest, so no instance depends on its batch, and gives all derivatives. Accelerators take the
    general form alone, since a branch stalls them. Neither function may close over traced values.
    """

    def on_cpu(*args: Any) -> Array:
        result, holds = shortcut(*args)
        return where_needed(~holds, lambda: general(*args), result)

    @jax.custom_jvp
    def function(*args: Any) -> Array:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=general)

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        structure: Any
        leaves, structure = jax.tree.flatten(primals)
        changes = enumerate(structure.flatten_up_to(tangents))
        moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

        def moved(values: dict[int, Array]) -> Array:
            return general(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))

    function.defjvp(jvp, symbolic_zeros=True)
    return function
