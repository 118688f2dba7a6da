"""Matrix-free quadratic programs with a planted sparse optimum."""

import dataclasses
import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import as_float, check_count, has_shape, is_false, nan_unless
from mirrorjax._plumbing.memory import check_fits, host_memory
from mirrorjax._plumbing.tracing import Traced
from mirrorjax.scqp._operator import Operator, multiply, random_operator

MOST = 2**31 - 2  # Weights and steps are counted in int32.
_VECTORS_TO_PLANT = 16  # The arrays of length n that making a problem holds at once.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The program min ½ wᵀQw + cᵀw over the simplex, from `planted` or `quadratic`. It is a pytree.

    Attributes:
        c: The linear term.
        solution: The optimum w*.
        margin: The least by which the gradient at w* is larger off its support than on it.
            For a planted problem it is `margin` all over the one, and 0 on the other.

    Examples:
        >>> problem = scqp.planted(jax.random.key(0), n=100)
        >>> print(jnp.sum(problem.solution > 0), problem.loss(problem.solution) < 0)
        10 True
    """

    c: Array
    solution: Array
    margin: Array
    _Q: Operator | Traced

    def matvec(self, w: ArrayLike) -> Array:
        """Qw, in O(n log n) time for a planted problem. Leading axes of `w` are a batch.

        Examples:
            >>> problem = scqp.planted(jax.random.key(0), n=4, condition=8.0)
            >>> print(jnp.linalg.eigvalsh(problem.matvec(jnp.eye(4))))
            [0.125 0.25  0.5   1.   ]
        """
        w = as_float(w)
        if not has_shape(self.c, (None,)):
            raise ValueError(
                f"This is a batch of problems, c{self.c.shape}. Use it under jax.vmap."
            )
        if not has_shape(w, (..., len(self.c))):
            raise ValueError(f"w has shape {w.shape}, but must end in {self.c.shape} as c does.")
        if w.ndim > 1:
            return jax.vmap(self.matvec)(w)
        return self._Q(w.astype(self.c.dtype)).astype(w.dtype)

    def grad(self, w: ArrayLike) -> Array:
        """The gradient Qw + c.

        Examples:
            >>> problem = scqp.planted(jax.random.key(0), n=100, margin=0.5)
            >>> print(problem.grad(problem.solution).max())
            0.5
        """
        product = self.matvec(w)
        return product + self._linear(product)

    def loss(self, w: ArrayLike) -> Array:
        """The objective ½ wᵀQw + cᵀw.

        Examples:
            >>> problem = scqp.planted(jax.random.key(0), n=10, k=1, condition=1.0)
            >>> print(problem.loss(problem.solution))
            -0.5
        """
        product = self.matvec(w)
        slope = product / 2 + self._linear(product)
        return jnp.vecdot(as_float(w), slope, precision="highest")

    def _linear(self, like: Array) -> Array:
        return jnp.broadcast_to(self.c.astype(like.dtype), like.shape)


def batch_axis(problem: Problem) -> int | None:
    """For `vmap`: 0 for a batch of problems, and None for one."""
    return 0 if len(problem.c.shape) > 1 else None


def gradients(problems: Problem, w: Array) -> Array:
    """The gradient at each row of `w` on one device: of one problem, or of each of a batch."""
    axis = batch_axis(problems)
    if axis == 0 and isinstance(problems._Q, Operator):  # It takes a batch faster than by `vmap`.
        return multiply(problems._Q, w) + problems.c
    return jax.vmap(Problem.grad, (axis, 0))(problems, w)


def planted(
    key: Array,
    n: int,
    k: chex.Numeric | None = None,
    *,
    condition: chex.Numeric = 1e3,
    margin: chex.Numeric = 2.5e-4,
    dtype: DTypeLike | None = None,
) -> Problem:
    """A random problem whose optimum is 1/k on k coordinates and 0 on the rest.

    Q = UᵀΛU, where U flips signs, permutes and applies the orthonormal DCT-II, and the
    eigenvalues are λᵢ = condition^(−i/(n−1)). Then c = −Qw* + margin off the support of w*.
    Every argument but `n` and `dtype` can be traced; a traced value out of range gives NaN.

    Args:
        key: A JAX random key.
        n: The dimension, at least 2.
        k: The size of the support. The default is n // 10, or 1 if that is 0.
        condition: The condition number of Q, whose largest eigenvalue is 1.
        margin: δ ≥ 0. The smaller it is, the harder the support is to find.
        dtype: float32 or float64. The default is JAX's.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> problems = jax.vmap(lambda key: scqp.planted(key, n=1000))(keys)
        >>> problems.solution.shape
        (8, 1000)
    """
    n, dtype = check_count("n", n, minimum=2, maximum=MOST), check_dtype(dtype)
    need = _VECTORS_TO_PLANT * n * dtype.itemsize
    check_fits(f"A problem of n = {n:,} needs", need, host_memory(), "Lower n.")
    k = max(n // 10, 1) if k is None else k
    valid = check_settings(n, k=k, condition=condition, margin=margin)
    return _planted(key, n, k, condition, margin, valid, dtype)


def check_dtype(dtype: DTypeLike | None) -> Any:
    """The dtype of a problem, if JAX can compute in it."""
    dtype = jnp.result_type(float) if dtype is None else jnp.dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError("dtype=float64 needs jax.config.update('jax_enable_x64', True) first.")
    return dtype


def check_settings(n: int, **settings: Any) -> Any:
    """Raises for a setting out of range, and returns whether the traced ones are in range."""
    ranges = {
        "k": (lambda k: (k >= 1) & (k <= n) & (k % 1 == 0), f"a whole number from 1 to n = {n}"),
        "condition": (lambda x: (x >= 1) & (x < math.inf), "finite and at least 1"),
        "margin": (lambda x: (x >= 0) & (x < math.inf), "finite and not negative"),
        "snr_db": (lambda x: x > -math.inf, "a number of decibels, or inf for no noise"),
    }
    valid = True
    for name, value in settings.items():
        holds, need = ranges[name]
        if jnp.ndim(value):
            raise ValueError(f"{name} must be one number. Use jax.vmap or scqp.sweep for several.")
        if is_false(holds(value)):
            raise ValueError(f"{name} must be {need}, got {value}.")
        valid &= holds(value)
    return valid


@functools.partial(BoundedJit, key=lambda _, n, *rest: n, static_argnums=(1, 6))
def _planted(
    key: Array, n: int, k: Array, condition: Array, margin: Array, valid: Array, dtype: Any
) -> Problem:
    sign_key, order_key, support_key = jax.random.split(key, 3)
    k, condition, margin = (jnp.asarray(x, dtype) for x in (k, condition, margin))
    Q = random_operator(sign_key, order_key, n, condition)
    ranks = jax.random.permutation(support_key, jnp.arange(n, dtype=jnp.uint32))
    support = ranks.astype(dtype) < k
    solution = nan_unless(valid, support.astype(dtype) / k)
    return Problem(jnp.where(support, 0, margin) - multiply(Q, solution), solution, margin, Q)
