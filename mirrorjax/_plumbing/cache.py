"""A `jit` that lets go of programs it has not used lately, under one budget for the library.

`jax.jit` keeps a program for each signature for as long as the function lives, and ours live for
ever. On a CPU a solver's program holds hundreds of memory maps, and XLA aborts the process when
Linux refuses it more, by default at 65,530. What a program holds cannot be told in advance, and
an eager `grad` or `vmap` derives further programs from it. So the maps are counted after every
compilation, and their growth is charged to the program that was called last.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from mirrorjax._plumbing.inputs import narrowed

_ASSUMED_MAPS = 100  # For each of our programs, on a system that does not list them.


@dataclasses.dataclass
class _Entry:
    jitted: Any
    maps: int = 0


class Budget:
    """The library's programs, from the least to the most recently used."""

    def __init__(self, maps: int) -> None:
        self.maps = maps
        self._entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self._lock = threading.RLock()
        self._compilations = 0
        self._counted: int | None = None

    def program(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The jitted function kept under `key`, or a new one from `make`."""
        with self._lock:
            if self._counted is None:
                jax.monitoring.register_event_duration_secs_listener(self._listen)
                self._counted = _count_maps() or 0
            if self._compilations:
                self._charge(self._counted)
            if key not in self._entries:
                self._entries[key] = _Entry(make())
            self._entries.move_to_end(key)
            return self._entries[key].jitted

    def _listen(self, event: str, duration_secs: float, **_: Any) -> None:
        self._compilations += event.endswith("backend_compile_duration")

    def _charge(self, before: int) -> None:
        now = _count_maps()
        if self._entries:
            last = next(reversed(self._entries.values()))
            # The user's own maps may be among those charged. That only frees ours early.
            last.maps = _ASSUMED_MAPS if now is None else last.maps + max(now - before, 0)
        excess = sum(entry.maps for entry in self._entries.values()) - self.maps
        while excess > 0:
            excess -= self._entries.popitem(last=False)[1].maps
            now = None
        self._compilations, self._counted = 0, now or _count_maps() or 0


def _count_maps() -> int | None:
    try:
        with open("/proc/self/maps", "rb") as maps:
            return maps.read().count(b"\n")
    except OSError:
        return None


BUDGET = Budget(maps=16_000)  # A quarter of Linux's default limit.


def signature(*args: Any) -> Hashable:
    """The structure and shapes of the arguments, hashed so as to keep none of them alive."""
    leaves, tree = jax.tree.flatten(args)
    return hash((tree, *[getattr(leaf, "shape", ()) for leaf in leaves]))


class BoundedJit:
    """`jax.jit(function, **options)`, whose programs count against the library's budget.

    `key(*args)` decides only what is dropped together. Which program runs is up to `jax.jit`.
    NumPy arguments are `narrowed` on the way in.
    """

    def __init__(
        self, function: Callable[..., Any], key: Callable[..., Hashable] = signature, **options: Any
    ) -> None:
        # JAX frees a function's programs with the function, so each key gets its own copy.
        self._make = lambda: jax.jit(
            functools.wraps(function)(functools.partial(function)), **options
        )
        self._key = key

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return BUDGET.program((self, self._key(*args)), self._make)(*narrowed(args), **kwargs)

    def lower(self, *args: Any) -> jax.stages.Lowered:
        return BUDGET.program((self, self._key(*args)), self._make).lower(*args)
