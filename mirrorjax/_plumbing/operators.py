"""Forming the matrix of a linear function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Linear = Callable[[Array], Array]

_LARGEST_AT_ONCE = 512
_COLUMNS = 128  # Of a larger matrix at a time, which bounds the memory that their products need.


def matrix_of(A: Linear, like: Array) -> Array:
    """The matrix of a symmetric linear function of vectors like this one."""
    n, identity = len(like), jnp.eye(len(like), dtype=like.dtype)
    if n > _LARGEST_AT_ONCE:
        blocks = jnp.pad(identity, ((0, -n % _COLUMNS), (0, 0))).reshape(-1, _COLUMNS, n)
        return jax.lax.map(jax.vmap(A), blocks).reshape(-1, n)[:n]
    traced = jax.make_jaxpr(jax.vmap(A))(identity)
    equations = [_simplified(equation, *traced.jaxpr.invars) for equation in traced.jaxpr.eqns]
    return jax.core.eval_jaxpr(traced.jaxpr.replace(eqns=equations), traced.consts, identity)[0]


def _simplified(equation: Any, identity: Any) -> Any:
    """A product with the identity as the transposition that it is. XLA would multiply it out.

    Most losses begin with L @ w, and that product is then half the work of their Hessian.
    """
    sides = [side for side, operand in enumerate(equation.invars) if operand is identity]
    if equation.primitive is not jax.lax.dot_general_p or len(sides) != 1:
        return equation
    (side,), (contracted, batched) = sides, equation.params["dimension_numbers"]
    other, axes = equation.invars[1 - side], list(contracted[1 - side])
    if len(axes) != 1 or len(batched[side]) or other.aval.dtype != equation.outvars[0].aval.dtype:
        return equation
    rest = [axis for axis in range(other.aval.ndim) if axis not in axes]
    params = {"permutation": tuple(map(int, rest + axes if side else axes + rest))}
    return equation.replace(primitive=jax.lax.transpose_p, invars=[other], params=params)
