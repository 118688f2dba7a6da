"""Comparing jaxprs by what they compute."""

import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from mirrorjax._plumbing.checks import is_traced

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_KNOWN: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def primitives(jaxpr: Any) -> Iterator[str]:
    """The names of all primitives in a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, _JAXPRS):
                    yield from primitives(part)


def fingerprint(jaxpr: Any) -> Hashable:
    """A value that is equal for jaxprs with the same operations, types and literals.

    The Python functions of custom derivative rules are left out, being new in every trace.
    """
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for v in variables:
            numbers[v] = len(numbers)
        return tuple(v.aval for v in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (x.aval, contents(x.val)) if isinstance(x, core.Literal) else numbers[x] for x in atoms
        )

    lines = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        skipped = _RULE_PARAMETERS if equation.primitive.name in CUSTOM_RULES else ()
        parameters = tuple((k, _value(x)) for k, x in equation.params.items() if k not in skipped)
        inputs = use(equation.invars)
        lines.append((equation.primitive, parameters, inputs, define(equation.outvars)))
    return *lines, use(jaxpr.outvars)


def contents(x: Any) -> Hashable:
    """A digest of an array. One that cannot be read equals nothing else."""
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return object()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return hashlib.blake2b(np.asarray(x).tobytes(), digest_size=16).digest()


def _value(x: Any) -> Hashable:
    if isinstance(x, _JAXPRS):
        if x not in _KNOWN:
            constants = tuple(map(contents, getattr(x, "consts", ())))
            _KNOWN[x] = fingerprint(getattr(x, "jaxpr", x)), constants
        return _KNOWN[x]
    if isinstance(x, tuple | list):
        return tuple(map(_value, x))
    try:
        hash(x)
    except TypeError:
        return object()
    return x
