"""Input checks that raise where values are known and yield a mask where they are traced."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._plumbing.inputs import narrowed


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_false(condition: Any) -> bool:
    """Whether `condition` is known to fail somewhere. A traced one is not known to."""
    return not isinstance(condition, jax.core.Tracer) and not np.asarray(condition).all()


def has_shape(x: Any, shape: tuple[Any, ...]) -> bool:
    """Whether `x` has this shape, in which None stands for any size and `...` for any axes."""
    try:
        chex.assert_shape(x, shape)
    except AssertionError:
        return False
    return True


def nan_unless(condition: Any, x: Array) -> Array:
    """`x` where `condition` holds and NaN elsewhere. Free if the condition is plainly `True`."""
    return x if condition is True else jnp.where(condition, x, jnp.nan)


def as_float(x: Any) -> Array:
    """An array of `x`'s own floating dtype; integers and lists get JAX's default one."""
    if not isinstance(x, Array | float) and not is_traced(x):
        x = narrowed(np.asarray(x))
    x = jnp.asarray(x)
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"Expected real numbers, got dtype {x.dtype}. Pass the real part.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def working_dtype(*arrays: Any) -> np.dtype:
    """The dtype to compute in: that of the arrays, but no narrower than float32."""
    known = len(arrays) == 1 and isinstance(arrays[0], np.dtype)  # Promotion takes microseconds.
    dtype = jax.dtypes.canonicalize_dtype(arrays[0]) if known else jnp.result_type(*arrays)
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def check_count(name: str, value: Any, minimum: int = 1, maximum: float = np.inf) -> int:
    """Returns `value`, which sets a shape or a loop length and so must be a plain integer."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced. Pass a Python int, or mark it static in jit.")
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    if value > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}, got {value:,}.")
    return int(value)


def snap(x: Any, low: Any, high: Any = np.inf, slack: Any = 1e-6) -> Any:
    """`x`, moved onto the edge of [low, high] if rounding has put it just outside.

    A schedule is computed in float32, and under `jit` can end beside its last value.
    """
    if not is_traced((x, low, high, slack)):
        inside = np.clip(np.asarray(x), low, high)
        near = (inside != x) & (abs(inside - x) <= slack)
        if not near.any():
            return x
        snapped = np.where(near, inside, x)
        return float(snapped) if isinstance(x, float) else snapped.astype(x.dtype)
    fixed = jax.lax.stop_gradient(x)
    edge = jax.lax.stop_gradient(jnp.clip(fixed, low, high))
    # The difference is 0. It is there so that the derivative is that from inside the range.
    return jnp.where(abs(edge - fixed) <= slack, edge + (x - fixed), x)


def result_check(name: str, shape: tuple[int, ...]) -> Callable[[Any], None]:
    """A check that a user's function returns one array of this shape."""

    def check(result: Any) -> None:
        is_array = hasattr(result, "shape")
        if not is_array or not has_shape(result, shape):
            found = f"shape {result.shape}" if is_array else f"a {type(result).__name__}"
            raise ValueError(
                f"{name} must return one array of shape {shape}, but it returned {found}."
            )

    return check
