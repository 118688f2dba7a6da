"""Running the same code on explicit meshes and inside `shard_map`, where types name devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh with explicit axes that is in force, or that a leaf of `tree` lives on."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def without_mesh() -> AbstractContextManager[Any]:
    """Within this, no mesh is in force. JAX 0.8 lacks `set_mesh(None)`."""
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def off_mesh(x: jax.Array) -> jax.Array:
    """`x` with a type that names no mesh, which the results of a program for one device need.

    JAX has no such cast. But a call that was traced for plain types gives its result one.
    """
    if not jax.typeof(x).sharding.mesh.explicit_axes:
        return x
    copy = jax.make_jaxpr(jax.jit(jnp.copy))(jax.ShapeDtypeStruct(x.shape, x.dtype))
    return jax.core.eval_jaxpr(copy.jaxpr, [], x)[0]


def spec_of(x: Any) -> PartitionSpec:
    """How the type of `x` says it is split over explicit axes."""
    return jax.typeof(x).sharding.spec if isinstance(x, jax.Array) else PartitionSpec()


def auto_sharded(function: Callable[..., T], *args: Any, like: Any) -> T:
    """`function(*args)`, with the compiler choosing how to split all that happens inside.

    On an explicit mesh every product and gather would have to say so itself. The result is split
    as `like` is, a pytree of arrays or a prefix of one, in which a plain 0 means replicated.
    """
    mesh = explicit_mesh(args)
    if mesh is None:
        return function(*args)
    shardings = jax.tree.map(lambda x: NamedSharding(mesh, spec_of(x)), like)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=shardings
        )
        return automatic(*args)


def varying_axes(tree: Any, compute: Callable[[], Any]) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which `tree` or `compute()` can differ."""
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not manual:
        return manual
    axes = frozenset().union(*(varying(jax.typeof(x)) for x in jax.tree.leaves(tree)))
    if axes == manual:
        return axes
    return axes.union(*map(varying, jax.make_jaxpr(compute)().out_avals))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """`tree`, typed as differing along `axes`. A loop's state must keep one type throughout."""

    def cast(x: Any) -> Any:
        missing = tuple(axes - varying(jax.typeof(x)))
        if not missing:
            return x
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(x, missing, to="varying")
        return getattr(jax.lax, "pvary")(x, missing)  # noqa: B009  # Its name in JAX 0.8.

    return jax.tree.map(cast, tree) if axes else tree


def varying(aval: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which a value of this type can differ."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def placeholder(shape: tuple[int, ...], dtype: Any, like: Any, axes: frozenset[Any]) -> Any:
    """An argument to trace with: split as the array `like` is, and differing along `axes`."""
    if axes:
        return vary(jax.numpy.zeros(shape, dtype), axes)
    mesh = explicit_mesh(like)
    sharding = None if mesh is None else NamedSharding(mesh, spec_of(like))
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
