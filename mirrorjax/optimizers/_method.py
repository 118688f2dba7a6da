"""What an optimizer's method is given at each step, and what it must provide."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import optax
from jax import Array

from mirrorjax._plumbing.export import serializable
from mirrorjax._sets import Axes
from mirrorjax.geometry.internal import Setup
from mirrorjax.links import Link


@serializable
class MirrorState(NamedTuple):
    """The state of `eg`, `geg`, `dmd`, `mmd` and `mirror_step`.

    `optax.apply_updates` computes p + (new − p), which rounds a weight that falls steeply to 0
    and drops small steps in half precision. The state keeps the unrounded weights, and a step
    starts from them wherever `params` is still what the last update made it.

    Attributes:
        count: The number of steps taken.
        weights: The unrounded weights, in float32 at least.
        rounded: What `optax.apply_updates` makes of them.

    Examples:
        >>> state = mj.eg(1.0).init(jnp.array([0.5, 0.5]))
        >>> print(state.count, state.weights)
        0 [0.5 0.5]
    """

    count: Array  # type: ignore[assignment]  # The name optax uses, though tuples have one too.
    weights: optax.Params
    rounded: optax.Params


class Block(NamedTuple):
    """One leaf of `params`, or one simplex of a leaf, in its working dtype."""

    setup: Setup
    rate: Array  # The user's learning rate at this step.
    w: Array
    g: Array
    proposed: Array  # Where the last step went. It is `w`, unless the user has changed that.
    memory: Any


class Method(Protocol):
    """How an optimizer steps its blocks. It is hashable, and so static under `jit`.

    Its `State` begins with the fields of `MirrorState`. The rest are its memory.
    """

    State: ClassVar[Any]
    vectors: ClassVar[tuple[str, ...]]  # The fields of its memory that have the weights' shape.
    joint: ClassVar[bool]  # Whether a step needs all leaves at once. If not, each compiles alone.
    needs_bounds: ClassVar[bool]  # Whether it refuses a box, and a simplex with no lower bound.

    def start(self, link: Link, w: Array, axes: Axes) -> tuple[Any, ...]:
        """The memory of one leaf before the first step."""

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> Any:
        """What `step` needs to know of the run as a whole."""

    def step(self, blocks: list[Block], clock: Any) -> list[tuple[Array, tuple[Any, ...]]]:
        """The new weights and memory of each block."""


@dataclasses.dataclass(frozen=True)
class Memoryless:
    """A rule as a `Method`."""

    rule: Callable[[Setup, Array, Array, Array], Array]

    State: ClassVar[Any] = MirrorState
    vectors: ClassVar[tuple[str, ...]] = ()
    joint: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = True

    def start(self, link: Link, w: Array, axes: Axes) -> tuple[()]:
        return ()

    def clock(self, count: Array, rate_at: optax.Schedule, params: optax.Params) -> None:
        return None

    def step(self, blocks: list[Block], clock: None) -> list[tuple[Array, tuple[()]]]:
        return [(self.rule(b.setup, b.w, b.g, b.rate), ()) for b in blocks]
