"""Comparing jaxprs by what they compute."""

import functools
import hashlib
import re
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from mirrorjax._plumbing.checks import is_traced

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
# Python functions that are new in every trace. A jaxpr beside each says what it computes.
_PYTHON_PARAMETERS = {
    **dict.fromkeys(_CUSTOM_RULES, ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")),
    "reduce": ("computation",),
}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
ORDER = 2  # A solver and its derivative differentiate a loss twice, and a rule may call others.
_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_KNOWN: list[weakref.WeakKeyDictionary[Any, Hashable]] = [
    weakref.WeakKeyDictionary() for _ in range(ORDER + 1)
]


def primitives(jaxpr: Any) -> Iterator[str]:
    """The names of all primitives in a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, _JAXPRS):
                    yield from primitives(part)


def fingerprint(jaxpr: Any, order: int = ORDER) -> Hashable:
    """A value that is equal for jaxprs with the same operations, types and literals.

    Custom derivative rules count by what they compute, in derivatives up to this order.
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
        custom = equation.primitive.name in _CUSTOM_RULES
        skipped = _PYTHON_PARAMETERS.get(equation.primitive.name, ())
        names = [k for k in equation.params if k not in skipped]
        parameters = tuple((k, _value(equation.params[k], order)) for k in names)
        rule = _rule(equation, jaxpr.debug_info, order) if custom and order else None
        inputs = use(equation.invars)
        lines.append((equation.primitive, parameters, rule, inputs, define(equation.outvars)))
    return *lines, use(jaxpr.outvars)


def _rule(equation: Any, debug_info: Any, order: int) -> Hashable:
    """The fingerprint of one call's derivative in all its arguments, with any data it reads."""
    types = [x.aval for x in equation.invars]
    inputs, outputs = ([core.Var(x.aval) for x in xs] for xs in (equation.invars, equation.outvars))
    call = [equation.replace(invars=inputs, outvars=outputs)]
    unnamed = debug_info._replace(arg_names=None, result_paths=None)
    alone = core.Jaxpr([], inputs, outputs, call, equation.effects, unnamed)
    fixed = equation.params["num_consts"]

    def pull_back(*xs: Any) -> Any:
        evaluate = functools.partial(jax.core.eval_jaxpr, alone, [], *xs[:fixed])
        results, back = jax.vjp(evaluate, *xs[fixed:])
        return back(results)

    try:
        return _value(jax.make_jaxpr(pull_back)(*types), order - 1)
    except Exception:  # A user's rule may refuse a derivative that no one will ask for.
        return object()


def contents(x: Any) -> Hashable:
    """A digest of an array. One that cannot be read equals nothing else."""
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return object()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return hashlib.blake2b(np.asarray(x).tobytes(), digest_size=16).digest()


def digest(value: Any) -> str:
    """A short text for fingerprints, contents and plain values that another process gives too."""
    return hashlib.blake2b(lasting_repr(value).encode(), digest_size=16).hexdigest()


def lasting_repr(value: Any) -> str:
    """`repr`, without the addresses of objects."""
    return _ADDRESS.sub("", repr(value))


def _value(x: Any, order: int) -> Hashable:
    if isinstance(x, _JAXPRS):
        if x not in _KNOWN[order]:
            constants = tuple(map(contents, getattr(x, "consts", ())))
            _KNOWN[order][x] = fingerprint(getattr(x, "jaxpr", x), order), constants
        return _KNOWN[order][x]
    if isinstance(x, tuple | list):
        return tuple(_value(part, order) for part in x)
    try:
        hash(x)
    except TypeError:
        return object()
    return x
