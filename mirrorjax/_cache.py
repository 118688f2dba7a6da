"""A `jit` that lets go of programs it has not used lately.

`jax.jit` keeps a program for each signature for as long as the function lives, and ours live for
ever. A user's function is part of the signature, so a loop that makes a new lambda each time would
add a program each time. On a CPU one solver holds some 300 memory maps, and XLA aborts the process
when Linux refuses it more, by default at 65,530.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax


def structure(*args: Any) -> Hashable:
    """The tree structure of the arguments, which includes any static function in them."""
    return jax.tree.structure(args)


def shapes(*args: Any) -> Hashable:
    """Their structure and shapes: the key for programs too large to keep one of every size."""
    leaves, tree = jax.tree.flatten(args)
    return tree, *[getattr(leaf, "shape", ()) for leaf in leaves]


class BoundedJit:
    """`jax.jit(function, **options)`, keeping programs for the last `kept` values of `key(*args)`.

    The key decides only what is dropped together. Which program runs is still up to `jax.jit`.
    A caller in a hurry can pass a key of its own to `for_key`, and call the result.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: Callable[..., Hashable] = structure,
        kept: int = 32,
        **options: Any,
    ) -> None:
        @functools.lru_cache(kept)
        def jitted(_: Hashable) -> Any:
            # JAX frees a function's programs with the function, so each key gets its own copy.
            return jax.jit(functools.partial(function), **options)

        self._key, self.for_key = key, jitted

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.for_key(self._key(*args))(*args, **kwargs)

    def lower(self, *args: Any) -> jax.stages.Lowered:
        return self.for_key(self._key(*args)).lower(*args)
