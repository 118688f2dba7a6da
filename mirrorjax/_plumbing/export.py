"""Names under which `jax.export` serializes our pytrees. They are a stored format."""

from typing import TypeVar

import jax

T = TypeVar("T", bound=type)


def serializable(cls: T) -> T:
    """Lets an exported function take or return this named tuple."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"mirrorjax.{cls.__name__}")
    return cls
