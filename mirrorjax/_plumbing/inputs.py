"""Turning lists, pandas objects and sparse matrices into arrays."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_ON_THE_HOST = (np.ndarray, np.generic)
ARRAYS = (jax.Array, *_ON_THE_HOST)


def is_pandas(x: Any) -> bool:
    return hasattr(x, "iloc")


def as_array(name: str, x: Any) -> Any:
    """`x` as a real NumPy or JAX array."""
    if not isinstance(x, ARRAYS):
        try:
            # NumPy takes a table of nullable or mixed dtypes for one of Python objects.
            mixed = is_pandas(x) and np.asarray(x).dtype == object
            x = np.asarray(x.to_numpy(float, na_value=np.nan) if mixed else x)
        except jax.errors.TracerArrayConversionError:
            x = jnp.asarray(x)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if x.dtype.kind not in "fiubV":
        raise TypeError(f"{name} must hold real numbers, got dtype {x.dtype}. Convert it to float.")
    return unwrapped(x)


def unwrapped(x: Any) -> Any:
    """Integers that are too large for JAX's as floats. It would wrap them around without a word."""
    if isinstance(x, int):
        return x if abs(x) < 2**31 else float(x)
    if not isinstance(x, _ON_THE_HOST) or x.dtype.kind not in "iu":
        return x
    fits = np.array_equal(x, x.astype(jax.dtypes.canonicalize_dtype(x.dtype)))
    return x if fits else x.astype(float)


def narrowed(tree: T) -> T:
    """The tree with its 64-bit NumPy arrays in the dtypes that JAX has for them.

    With x64 off, JAX would convert them too. But it may then use a copy that it made of the same
    array earlier, though the array has changed since.
    """
    hosted = (x for x in jax.tree.leaves(tree) if isinstance(x, _ON_THE_HOST))
    if all(x.itemsize < 8 for x in hosted) or jax.config.jax_enable_x64:
        return tree
    return jax.tree.map(_narrowed, tree)


def _narrowed(x: Any) -> Any:
    if not isinstance(x, _ON_THE_HOST):
        return x
    x = unwrapped(x)
    return x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)


def none_as(value: float, x: Any) -> Any:
    """`x` with this value for each None in it."""
    if isinstance(x, Mapping):
        return {label: none_as(value, entry) for label, entry in x.items()}
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype == object):
        return [none_as(value, entry) for entry in x]
    return value if x is None else x


def is_array_like(x: Any) -> bool:
    """Whether `x` is a nested list or tuple of numbers, and so one array and not a pytree."""
    return type(x) in (list, tuple) and all(
        is_array_like(part)
        or (
            not isinstance(part, dict | tuple | list)
            and np.ndim(part) == 0
            and jax.tree_util.all_leaves([part])
        )
        for part in x
    )


def as_matrix(name: str, Q: Any) -> Any:
    """A dense matrix as an array, and a SciPy, BCSR or BCOO one as BCOO."""
    if isinstance(Q, jax.Array) or not hasattr(Q, "todense"):
        return as_array(name, Q)
    if hasattr(Q, "tocoo"):
        from jax.experimental.sparse import BCOO  # Slow to import, and seldom needed.

        coo = Q.tocoo()
        return BCOO.from_scipy_sparse(coo.astype(narrowed(coo.data).dtype, copy=False))
    return Q.to_bcoo() if hasattr(Q, "to_bcoo") else Q


def float_dtype(*arrays: Any) -> Any:
    """The common dtype of those that hold floats, or JAX's default if none does."""
    dtypes = [jax.dtypes.canonicalize_dtype(x.dtype) for x in arrays if x is not None]
    floats = {dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)}
    return floats.pop() if len(floats) == 1 else jnp.result_type(*floats or [float])
