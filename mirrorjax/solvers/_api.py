"""`solve_qp` and `minimize`."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._cache import BoundedJit, shapes
from mirrorjax._checks import nan_unless, working_dtype
from mirrorjax.geometry._projection import is_euclidean
from mirrorjax.geometry._slices import on_simplex
from mirrorjax.links import Link
from mirrorjax.links._usable import check_usable
from mirrorjax.solvers._driver import solve
from mirrorjax.solvers._implicit import as_optimum
from mirrorjax.solvers._inputs import (
    Bound,
    as_array,
    check_labels,
    check_limits,
    check_start,
    sparse_product,
)
from mirrorjax.solvers._objectives import DenseQuadratic, Objective, Quadratic, Smooth, hoist
from mirrorjax.solvers._solution import Solution

_MAX_STEPS = 10_000
_jit = functools.partial(BoundedJit, key=shapes, kept=96)  # About half of Linux's memory maps.


def solve_qp(
    Q: Any,
    c: Any = None,
    *,
    w0: Any = None,
    link: Link | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = _MAX_STEPS,
) -> Solution:
    """Minimizes ½ wᵀQw + cᵀw over the simplex {w ≥ 0, Σw = 1}.

    It works under `jit` and `vmap`. The weights and the value are differentiable, in both modes,
    with respect to Q, c and any arrays that a function Q closes over.

    Args:
        Q: A positive semi-definite matrix, dense or sparse, or a function w ↦ Qw. A matrix stands
            for its symmetric part. A function must be symmetric, and needs `c` or `w0` for a size.
        c: The linear term. The default is 0.
        w0: A warm start on the simplex.
        link: The geometry of the mirror steps. The default, `Tsallis(0)`, is the fastest. After
            another link's steps, Euclidean ones finish the solution and set its exact zeros.
        tol: The Frank–Wolfe gap to reach, relative to the gap at the uniform point. The default
            is 1e-12 in float64 and 2e-7 in float32. A gap within the gradient's rounding error
            meets it too, unless `tol` is below the dtype's epsilon: then the solver stalls.
        max_steps: The step limit.

    Example:
        >>> print(mj.solve_qp(jnp.eye(3), [0, 0, 5]).weights)
        [0.5 0.5 0. ]
        >>> A, b = jnp.array([[1.0, 0.0, 4.0], [0.0, 1.0, 4.0]]), jnp.array([0.25, 0.25])
        >>> print(mj.solve_qp(lambda w: A.T @ (A @ w), -A.T @ b).weights)  # Least squares
        [0.5 0.5 0. ]
    """
    check_labels(Q=Q, c=c, w0=w0)
    c = None if c is None else as_array("c", c)
    w0 = None if w0 is None else check_start(w0)
    if callable(Q):
        _check_vectors(None, c, w0)
        return _solve_qp(Bound(Q), c, w0, None, *_settings(link, tol, max_steps))
    sparse = not isinstance(Q, Array) and hasattr(Q, "todense")
    Q = Q if sparse else as_array("Q", Q)
    _check_vectors(Q.shape, c, w0)
    if sparse:
        like = jnp.zeros(Q.shape[0], jax.dtypes.canonicalize_dtype(Q.dtype))
        return _solve_qp(sparse_product(Q), c, w0, like, *_settings(link, tol, max_steps))
    # The general key would cost a small problem 15% of its time.
    solver = _solve_qp.for_key(Q.shape) if link is None else _solve_qp
    return solver(Q, c, w0, None, *_settings(link, tol, max_steps))


def minimize(
    fun: Callable[..., Any],
    w0: Any,
    *,
    args: tuple[Any, ...] = (),
    link: Link | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = _MAX_STEPS,
) -> Solution:
    """Minimizes a smooth convex function over the simplex {w ≥ 0, Σw = 1}.

    It works under `jit` and `vmap`. The weights and the value are differentiable, in both modes,
    with respect to `args` and any arrays that `fun` closes over.

    Args:
        fun: A pure function `fun(w, *args)` that returns a scalar and that JAX can differentiate.
            As with `jax.jit`, it is compiled once: pass data that changes through `args`.
        w0: The start, on the simplex. It sets the size and the dtype.
        args: Further arguments of `fun`.
        link: As in `solve_qp`. Choose `Natural()` if the gradient is infinite at the boundary,
            as that of an entropy is.
        tol: As in `solve_qp`.
        max_steps: The step limit.

    Example:
        >>> counts = jnp.array([1.0, 3.0])
        >>> print(mj.minimize(lambda w: -counts @ jnp.log(w), [0.5, 0.5]).weights)
        [0.25 0.75]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of the weights, got {type(fun).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(x,).")
    return _minimize(Bound(fun, tuple(args)), check_start(w0), *_settings(link, tol, max_steps))


def _check_vectors(shape: tuple[int, ...] | None, c: Any, w0: Any) -> None:
    """Raises unless Q, of this shape if it has one, agrees with `c` and `w0`."""
    if shape is not None:
        other, size = ("Q", shape), shape[0] if shape else 0
        if shape != (size, size) or not size:
            beside = "" if c is None else f" beside c of shape {c.shape}"
            raise ValueError(
                f"Q must be a non-empty square matrix, got shape {shape}{beside}. "
                "Use jax.vmap for a batch."
            )
    elif c is not None:
        other, size = ("c", c.shape), c.size
        if c.ndim != 1 or not size:
            raise ValueError(f"c must be a non-empty vector, got shape {c.shape}.")
    elif w0 is None:
        raise ValueError("A function Q has no size. Pass c, such as jnp.zeros(n), or w0.")
    else:
        return
    for name, x in (("c", c), ("w0", w0)):
        if x is not None and x.shape != (size,):
            raise ValueError(
                f"{name} has shape {x.shape} but {other[0]} has shape {other[1]}. "
                f"Pass a vector of length {size}, and use jax.vmap for a batch."
            )


def _settings(link: Link | None, tol: Any, max_steps: Any) -> tuple[Any, Any, Any]:
    """The checked settings, with None for defaults: each scalar sent to the device costs time."""
    if tol is not None or max_steps is not _MAX_STEPS:
        check_limits(tol, max_steps)
    if link is not None:
        check_usable(link)
        link = None if is_euclidean(link) else link
    return link, tol, None if max_steps is _MAX_STEPS else max_steps


def _float_dtype(*arrays: Any) -> Any:
    floats = [x.dtype for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.result_type(*floats or [float])


@_jit
def _solve_qp(Q: Any, c: Any, w0: Any, like: Any, link: Any, tol: Any, max_steps: Any) -> Solution:
    data = [x for x in (like if isinstance(Q, Bound) else Q, c) if x is not None] or [w0]
    dtype = _float_dtype(*data)
    n = len(data[0])
    uniform = jnp.full(n, 1 / n, working_dtype(dtype))
    c = jnp.zeros_like(uniform) if c is None else c.astype(uniform.dtype)
    objective: Objective
    if isinstance(Q, Bound):
        objective = Quadratic(hoist(_checked(Q, "Q", uniform.shape), uniform), c)
    else:
        half = Q.astype(uniform.dtype) / 2
        objective = DenseQuadratic(half + half.T, c)
    return _differentiable(objective, uniform, w0, link, tol, max_steps, dtype)


@_jit
def _minimize(fun: Bound, w0: Array, link: Any, tol: Any, max_steps: Any) -> Solution:
    uniform = jnp.full(len(w0), 1 / len(w0), working_dtype(w0))
    objective = Smooth(hoist(_checked(fun, "fun", ()), uniform))
    return _differentiable(objective, uniform, w0, link, tol, max_steps, w0.dtype)


def _checked(function: Bound, name: str, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    def call(w: Array) -> Array:
        result = function(w)
        if isinstance(result, tuple) or jnp.shape(result) != shape:
            found = "a tuple" if isinstance(result, tuple) else f"shape {jnp.shape(result)}"
            raise ValueError(
                f"{name} must return one array of shape {shape} for weights of shape {w.shape}, "
                f"but it returned {found}."
            )
        return jnp.asarray(result, w.dtype)

    return call


def _differentiable(
    objective: Objective, uniform: Array, w0: Any, link: Any, tol: Any, max_steps: Any, dtype: Any
) -> Solution:
    if tol is None:
        tol = 1e-12 if uniform.dtype == jnp.float64 else 2e-7
    tol = jnp.asarray(tol, uniform.dtype)
    tol = nan_unless(tol >= 0, tol)
    if w0 is not None:
        valid, w0 = on_simplex(w0, (0,)), w0.astype(uniform.dtype)
        w0 = nan_unless(valid, w0 / jnp.sum(w0))
    if link is not None:
        tol = nan_unless(check_usable(link), tol)
        link = link._astype(uniform.dtype)
    max_steps = jnp.asarray(_MAX_STEPS if max_steps is None else max_steps, jnp.int32)

    solution = solve(*jax.lax.stop_gradient((objective, uniform, w0, link, tol)), max_steps)
    weights, value = as_optimum(objective, solution.weights, solution.value)
    return solution._replace(
        weights=weights.astype(dtype), value=value.astype(dtype), gap=solution.gap.astype(dtype)
    )
