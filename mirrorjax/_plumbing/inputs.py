"""Turning lists and pandas objects into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ARRAYS = (jax.Array, np.ndarray, np.generic)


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
    return x
