"""A user's function as a pytree: the program it traces to, and the arrays that program reads.

Two functions that trace to the same program are equal here, whatever objects they are. So a new
lambda reuses the compiled solver, a changed object does not, and no closure is kept alive.
"""

import contextlib
import dataclasses
import enum
import functools
import inspect
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from mirrorjax._plumbing.fingerprint import ORDER, digest, fingerprint, primitives
from mirrorjax._plumbing.inputs import ARRAYS, as_array, is_pandas, narrowed
from mirrorjax._plumbing.sharding import explicit_mesh, off_mesh, vary, varying

_IMMUTABLE = (int, str, bytes, complex, enum.Enum, types.NoneType)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Within this, products that ask for no precision avoid TF32 and bfloat16."""
    with jax.default_matmul_precision("highest"):
        yield


class Program:
    """A jaxpr that is compared by what it computes, in derivatives up to this order too."""

    def __init__(self, traced: Any, order: int = ORDER) -> None:
        j = traced.jaxpr  # It is built again without its constants, which may be tracers.
        self.jaxpr = core.Jaxpr(j.constvars, j.invars, j.outvars, j.eqns, j.effects, j.debug_info)
        self.types, self.output = [v.aval for v in (*j.constvars, *j.invars)], j.outvars[0].aval
        self.primitives = frozenset(primitives(j))
        self._key = fingerprint(j, order)
        self._hash = hash(self._key)

    def __call__(self, *inputs: Array) -> Array:
        return self.outputs(*inputs)[0]

    def outputs(self, *inputs: Array) -> list[Array]:
        split = len(self.jaxpr.constvars)
        results = jax.core.eval_jaxpr(self.jaxpr, inputs[:split], *inputs[split:])
        if jax.sharding.get_abstract_mesh().empty and explicit_mesh(inputs) is None:
            return list(map(off_mesh, results))  # Its inner calls recall the mesh of their trace.
        return results

    def digest(self) -> str:
        return digest(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one pytree of arrays, with all else that it reads as leaves."""

    data: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    @property
    def has_custom_vjp(self) -> bool:
        """Whether forward-mode differentiation is ruled out."""
        return "custom_vjp_call" in self.program.primitives

    def typed(self, x: Array) -> Array:
        """`x` as the function's argument. In `shard_map`, a gradient in any other x is summed."""
        return vary(x, varying(self.program.types[-1]))

    def __call__(self, *arrays: Array) -> Array:
        types = self.program.types
        inputs = [vary(x, varying(t)) for x, t in zip([*self.data, *arrays], types, strict=True)]
        mesh = next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)
        current = jax.sharding.get_abstract_mesh()
        if mesh is None or current.explicit_axes or current.empty:
            return self.program(*inputs)
        # It was written for an explicit mesh, and is called where the compiler is in charge.
        specs = tuple(t.sharding.spec for t in types)
        explicit = jax.sharding.explicit_axes(
            self.program.__call__, axes=mesh.explicit_axes, in_sharding=specs
        )
        return explicit(*inputs)


def push_forward(function: Callable[[Any], Any], x: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp`, or its equal from reverse mode twice if a `custom_vjp` in `x` rules that out."""
    programs = jax.tree.leaves(x, is_leaf=lambda part: isinstance(part, Traced))
    if not any(isinstance(part, Traced) and part.has_custom_vjp for part in programs):
        return jax.jvp(function, (x,), (tangent,))
    result, pull_back = jax.vjp(function, x)
    _, transposed = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, result))
    return result, transposed((tangent,))[0]


def trace(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    x: tuple[Any, ...],
    check: Callable[[Any], None],
) -> Traced:
    """x ↦ function(*x, *args), as a function of the leaves of x. `check` sees the result's shape.

    Arrays and floats among `args` are data, also within a callable pytree or the pytree that a
    method belongs to. A plain function of such arguments is traced once, as `jit` would. Any
    other object, or a NumPy array that it closes over, could have changed since. So a call that
    involves one is traced every time.
    """
    before: tuple[Any, ...] = ()
    if inspect.ismethod(function) and not jax.tree_util.all_leaves([function.__self__]):
        before, function = (function.__self__,), function.__func__
    elif isinstance(function, jax.tree_util.Partial) and not function.keywords:
        before, function = function.args, function.func
    elif not jax.tree_util.all_leaves([function]):
        before, function = (function,), _apply

    leaves, structure = jax.tree.flatten((before, args))
    leaves = [as_array("args", leaf) if is_pandas(leaf) else leaf for leaf in leaves]
    data = narrowed([leaf for leaf in leaves if isinstance(leaf, _DATA)])
    static = tuple(None if isinstance(leaf, _DATA) else (type(leaf), leaf) for leaf in leaves)
    plain = isinstance(function, types.FunctionType) and function is not _apply
    with full_precision():
        if plain and all(leaf is None or isinstance(leaf[1], _IMMUTABLE) for leaf in static):
            if function not in _TRACERS:
                call = functools.partial(_call, weakref.ref(function))
                _TRACERS[function] = jax.make_jaxpr(call, static_argnums=0, return_shape=True)
            traced, result = _TRACERS[function]((structure, static), data, x)
            if not all(isinstance(constant, Array) for constant in traced.consts):
                # While a trace lives, JAX answers for each NumPy array in it with its old values.
                del _TRACERS[function]
        else:
            call = functools.partial(_call, lambda: function, (structure, static))
            traced, result = jax.make_jaxpr(call, return_shape=True)(data, x)
        check(result)
        if traced not in _PROGRAMS:
            _PROGRAMS[traced] = Program(traced)
    return Traced([*traced.consts, *data], _PROGRAMS[traced])


_DATA = (float, *ARRAYS)
_TRACERS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_PROGRAMS: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def _call(function: Callable[[], Any], layout: Any, data: list[Any], x: Any) -> Any:
    (structure, static), rest = layout, iter(data)
    before, args = structure.unflatten(next(rest) if s is None else s[1] for s in static)
    return function()(*before, *x, *args)
