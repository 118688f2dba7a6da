"""Turning what users pass to a solver into checked arrays and pytrees."""

import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirrorjax._checks import is_false
from mirrorjax.geometry._slices import on_simplex

_ARRAYS = (Array, np.ndarray, np.generic)


def as_array(name: str, x: Any) -> Any:
    """`x` as a real NumPy or JAX array. Lists and pandas objects are converted."""
    if not isinstance(x, _ARRAYS):
        try:
            x = np.asarray(x.to_numpy(float, na_value=np.nan) if _is_mixed_table(x) else x)
        except jax.errors.TracerArrayConversionError:
            x = jnp.asarray(x)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if x.dtype.kind not in "fiubV":
        raise TypeError(f"{name} must hold real numbers, got dtype {x.dtype}. Convert it to float.")
    return x


def _is_mixed_table(x: Any) -> bool:
    """Whether `x` is a pandas object that NumPy would take for one of Python objects."""
    return hasattr(x, "iloc") and np.asarray(x).dtype == object


def check_labels(**arrays: Any) -> None:
    """Raises if pandas objects list the same labels in different orders. Entries go by position."""
    axes = [(name, axis) for name, x in arrays.items() if hasattr(x, "iloc") for axis in x.axes]
    for (first, a), (second, b) in itertools.combinations(axes, 2):
        if not a.equals(b) and set(a) == set(b):
            raise ValueError(
                f"The labels of {first} and {second} are in different orders, and entries are "
                "matched by position. Put them in one order with .loc first."
            )


def check_start(w0: Any) -> Any:
    """`w0` as a vector, which must lie on the simplex if its values are known."""
    w0 = as_array("w0", w0)
    if w0.ndim != 1 or not w0.size:
        raise ValueError(
            f"w0 must be a non-empty vector, got shape {w0.shape}. Use jax.vmap for a batch."
        )
    if not jnp.issubdtype(w0.dtype, jnp.floating):
        w0 = w0.astype(float)
    if is_false(on_simplex(w0, (0,))):
        raise ValueError(
            "w0 must be non-negative and sum to 1. Clip it at 0 and divide it by its sum, or "
            "start from jnp.full(n, 1 / n)."
        )
    return w0


def check_limits(tol: Any, max_steps: Any) -> None:
    """Raises for a tolerance or a step limit that is known to be out of range."""
    if tol is not None and (np.ndim(tol) or is_false((tol >= 0) & (tol < math.inf))):
        raise ValueError(f"tol must be one finite number, not negative, or None; got {tol}.")
    whole = isinstance(max_steps, (int, *_ARRAYS)) and jnp.issubdtype(
        jnp.result_type(max_steps), jnp.integer
    )
    if not whole or is_false((max_steps >= 0) & (max_steps < 2**31 - 1)):
        raise ValueError(f"max_steps must be an integer from 0 to 2**31 - 2, got {max_steps!r}.")


@jax.tree_util.register_pytree_node_class
class Bound:
    """w ↦ function(w, *args) as a pytree, so that `jit` compiles once for all values of its arrays.

    Arrays and floats are leaves, be they in `args`, in a callable pytree or in the pytree that a
    method belongs to. All else is static.
    """

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...] = ()) -> None:
        if inspect.ismethod(function) and not jax.tree_util.all_leaves([function.__self__]):
            function = jax.tree_util.Partial(function.__func__, function.__self__)
        leaves, structure = jax.tree.flatten((function, args))
        leaves = [as_array("args", x) if hasattr(x, "iloc") else x for x in leaves]
        dynamic = [isinstance(x, (float, *_ARRAYS)) for x in leaves]
        self.arrays = [x if keep else None for x, keep in zip(leaves, dynamic, strict=True)]
        static = (None if keep else x for x, keep in zip(leaves, dynamic, strict=True))
        self.static = structure, tuple(static)

    def __call__(self, w: Array) -> Any:
        structure, static = self.static
        leaves = [a if s is None else s for a, s in zip(self.arrays, static, strict=True)]
        function, args = jax.tree.unflatten(structure, leaves)
        return function(w, *args)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Bound":
        self = object.__new__(cls)
        self.arrays, self.static = list(arrays), static
        return self


def sparse_product(Q: Any) -> Bound:
    """The product with the symmetric part of a BCOO, BCSR or SciPy sparse matrix."""
    if hasattr(Q, "tocoo"):
        from jax.experimental.sparse import BCOO  # Slow to import, and seldom needed.

        Q = BCOO.from_scipy_sparse(Q)
    return Bound(_symmetric_product, (Q.to_bcoo() if hasattr(Q, "to_bcoo") else Q,))


def _symmetric_product(w: Array, Q: Any) -> Array:
    Q = Q.astype(w.dtype)
    return (Q @ w + w @ Q) / 2
