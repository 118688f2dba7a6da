"""`solve_qp`, `minimize` and `minimax`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import result_check
from mirrorjax._plumbing.inputs import as_array, as_matrix, float_dtype
from mirrorjax._plumbing.labels import Labels, axes_of, common_labels
from mirrorjax._plumbing.sharding import placeholder, varying, varying_axes
from mirrorjax._plumbing.tracing import Traced, trace
from mirrorjax._plumbing.types import PyTree, SparseMatrix
from mirrorjax._sets import (
    Axis,
    Box,
    Constraints,
    Domains,
    Simplex,
    by_name,
    check_domain,
    shaped_like,
)
from mirrorjax.links import Link
from mirrorjax.solvers import _inputs
from mirrorjax.solvers._host import solve_quadratic
from mirrorjax.solvers._request import MAX_STEPS, Layout, Request
from mirrorjax.solvers._solution import Solution
from mirrorjax.solvers._solve import solve

_MAX_GAME_STEPS = 100_000  # A large game has no second-order method to finish it.


def solve_qp(
    Q: ArrayLike | SparseMatrix | Callable[[Array], Array],
    c: ArrayLike | None = None,
    *,
    w0: ArrayLike | None = None,
    link: Link | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = MAX_STEPS,
    domain: Simplex | Box | None = None,
    callback: Callable[[int, float, float], object] | None = None,
    constraints: Constraints = (),
) -> Solution:
    """Minimizes ½ wᵀQw + cᵀw over the simplex {w ≥ 0, Σw = 1}, or a bounded one.

    It works under `jit` and `vmap`. The weights and the value are differentiable, in both modes,
    with respect to Q, c, the domain, the constraints and any arrays that a function closes over.

    Args:
        Q: A positive semi-definite matrix, dense or sparse, or a function w ↦ Qw. A matrix stands
            for its symmetric part. A function must be symmetric, and needs `c` or `w0` for a size.
        c: The linear term. The default is 0.
        w0: A warm start in the domain.
        link: The geometry of the mirror steps. The default, `Tsallis(0)`, is the fastest. After
            another link's steps, Euclidean ones finish the solution and set its exact zeros.
        tol: The Frank–Wolfe gap to reach, relative to the gap at the uniform point. A gap within
            the gradient's rounding error meets it too, unless `tol` is below the dtype's
            epsilon: then the solver stalls. The default is as good as the dtype allows.
        max_steps: The step limit, 10,000 by default.
        domain: Bounds and a total, as a `Simplex`; or a `Box`.
        callback: Called on the host now and then as `callback(steps, value, gap)`, with the best
            point so far. Under `vmap` it is called for each instance.
        constraints: A `Constraint`, or a list or a dict of them. `w0` need not meet them. With
            any, no mirror steps are taken, so `link` has no effect.

    Examples:
        >>> print(mj.solve_qp(jnp.eye(3), [0, 0, 5]).weights)
        [0.5 0.5 0. ]
        >>> A, b = jnp.array([[1.0, 0.0, 4.0], [0.0, 1.0, 4.0]]), jnp.array([0.25, 0.25])
        >>> print(mj.solve_qp(lambda w: A.T @ (A @ w), -A.T @ b).weights)  # Least squares
        [0.5 0.5 0. ]
    """
    check_domain(domain, single=True)
    labels = common_labels(Q=axes_of(Q), c=axes_of(c), w0=axes_of(w0))
    c = None if c is None else as_array("c", c)
    w0 = None if w0 is None else _inputs.as_weights("w0", w0)
    matrix = None if callable(Q) else as_matrix("Q", Q)
    n = _inputs.check_size(None if matrix is None else matrix.shape, c, w0)
    data = (w0,) if matrix is None and c is None else (matrix, c)
    layout = Layout(((n,),), ((0,),), (float_dtype(*data),))
    labels = [] if labels is None else [labels]
    domain = _inputs.checked_domain(domain, layout, 0, labels, "w0", w0)

    starts = None if w0 is None else [w0]
    rest = _inputs.settings(link, tol, max_steps, callback)
    request = Request(layout, True, matrix, c, starts, [domain], *rest)
    function = None if matrix is not None else (Q, (), result_check("Q", (n,)))
    one_array = [jax.tree.structure(0)]
    request = _with_functions(request, one_array, function, constraints, {"the weights": labels})
    solution = solve_quadratic(request, callback)
    multipliers = shaped_like(constraints, solution.multipliers)
    return solution._replace(weights=solution.weights[0], multipliers=multipliers)


def minimize(
    fun: Callable[..., chex.Numeric],
    w0: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    link: Link | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = MAX_STEPS,
    domain: Domains = None,
    callback: Callable[[int, float, float], object] | None = None,
    axis: Axis = (-1,),
    constraints: Constraints = (),
) -> Solution:
    """Minimizes a smooth function over a simplex, or over several at once.

    Curvature comes from JAX, and the function is evaluated inside the domain only. For a convex
    one the result is certified. Any other is taken to a stationary point and reported as such.

    It works under `jit` and `vmap`. The weights and the value are differentiable, in both modes,
    with respect to `args`, the domain, the constraints and any arrays that a function closes over.

    Args:
        fun: A pure function `fun(w, *args)` that returns a scalar and that JAX can differentiate.
            As with `jax.jit`, a plain function must not read a global that changes.
        w0: The start: a vector, an array of simplices along `axis`, or any pytree of those. The
            weights come back in its structure and dtype.
        args: Further arguments of `fun`.
        link: As in `solve_qp`. There is no need to choose one.
        tol: As in `solve_qp`. The gap of several simplices is the sum of theirs.
        max_steps: The step limit, 10,000 by default.
        domain: Bounds and a total, as a `Simplex`; a `Box`; or a pytree of those.
        callback: As in `solve_qp`.
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        constraints: As in `solve_qp`. A function sees the weights as `fun` does, without `args`.
            A matrix holds for each simplex, and needs `w0` to be one array.

    Examples:
        >>> counts = jnp.array([1.0, 3.0])
        >>> print(mj.minimize(lambda w: -counts @ jnp.log(w), [0.5, 0.5]).weights)
        [0.25 0.75]
    """
    _inputs.check_function(fun, args)
    weights = _inputs.checked_weights("w0", w0, domain, axis)
    rest = _inputs.settings(link, tol, max_steps, callback)
    request = Request(weights.layout, False, None, None, weights.arrays, weights.domains, *rest)
    function = fun, tuple(args), result_check("fun", ())
    request = _with_functions(request, [weights.structure], function, constraints, weights.labels)
    solution = solve(request, callback)
    return solution._replace(
        weights=weights.structure.unflatten(solution.weights),
        multipliers=shaped_like(constraints, solution.multipliers),
    )


def minimax(
    fun: Callable[..., chex.Numeric],
    x0: PyTree,
    y0: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    tol: chex.Numeric | None = None,
    max_steps: int = _MAX_GAME_STEPS,
    domain: tuple[Domains, Domains] | None = None,
    callback: Callable[[int, float, float], object] | None = None,
    axis: Axis = (-1,),
) -> Solution:
    """Finds the saddle point min over x, max over y of a smooth function.

    It solves zero-sum games, and losses with a kink: a worst case is a maximum over a simplex, a
    CVaR one over a capped simplex, and an absolute value one over a box. The function must be
    convex in x and concave in y. Then `gap` bounds the duality gap, and so the error of `value`.
    A small game takes Newton's steps, and a large one those of `optimistic`.

    It works under `jit` and `vmap`. The weights and the value are differentiable, in both modes,
    with respect to `args`, the domain and any arrays that the function closes over.

    Args:
        fun: A pure function `fun(x, y, *args)`, otherwise as in `minimize`.
        x0: The start of the player who minimizes, as `w0` in `minimize`.
        y0: That of the one who maximizes. The solution's weights are the pair (x, y).
        args: Further arguments of `fun`.
        tol: As in `solve_qp`. The gap is the sum of both players'.
        max_steps: The step limit, 100,000 by default.
        domain: A pair, for x and for y, of what `minimize` takes. None is the simplex.
        callback: As in `solve_qp`.
        axis: As in `minimize`, for both players.

    Examples:
        >>> A, start = jnp.array([[3.0, 0.0], [0.0, 1.0]]), jnp.full(2, 0.5)
        >>> solution = mj.minimax(lambda x, y: y @ A @ x, start, start)  # The least max(A @ x)
        >>> print(solution.weights[0].round(4), solution.value.round(4))
        [0.25 0.75] 0.75
    """
    _inputs.check_function(fun, args)
    for_x, for_y = _inputs.as_pair(domain)
    x = _inputs.checked_weights("x0", x0, for_x, axis)
    y = _inputs.checked_weights("y0", y0, for_y, axis)
    layout = x.layout.against(y.layout)
    rest = _inputs.settings(None, tol, max_steps, callback)
    request = Request(layout, False, None, None, x.arrays + y.arrays, x.domains + y.domains, *rest)
    function = (fun, tuple(args), result_check("fun", ()))
    players = [x.structure, y.structure]
    request = _with_functions(request, players, function, (), {**x.labels, **y.labels})
    solution = solve(request, callback)
    return solution._replace(weights=_unflattened(players, solution.weights), multipliers=())


def _unflattened(trees: list[Any], leaves: list[Any]) -> tuple[Any, ...]:
    return jax.tree.unflatten(jax.tree_util.treedef_tuple(trees), leaves)


def _with_functions(
    request: Request, trees: list[Any], objective: Any, constraints: Constraints, labels: Labels
) -> Request:
    """The request with its constraints, and an `objective` of a function, args and a check.

    The functions take the weights as these `trees`, and are traced for the types they will have.
    """

    def completed(axes: frozenset[Any]) -> Request:
        def traced(function: Callable[..., Any], args: Any, check: Any) -> Traced:
            arrays = zip(request.layout.shapes, request.w0 or [request.c], strict=True)
            weights = [placeholder(shape, request.layout.dtype, x, axes) for shape, x in arrays]
            return trace(function, args, _unflattened(trees, weights), check)

        def traced_row(function: Callable[..., Any], check: Any) -> Traced:
            return traced(function, (), check)

        blocks = _inputs.checked_constraints(constraints, request.layout, labels, traced_row)
        function = request.function if objective is None else traced(*objective)
        return dataclasses.replace(request, function=function, blocks=blocks)

    if objective is None and not by_name(constraints):
        return request
    fun, args, _ = objective or (None, (), None)
    _inputs.check_labels(labels, request.layout, fun, args, constraints)
    # In `shard_map`, the weights differ between devices wherever a function's result does.
    axes = varying_axes(request, lambda: None)
    first = completed(axes)
    wider = axes | varying_axes(first.blocks, lambda: None)
    for function in (first.function, *(block.fun for block in first.blocks)):
        if isinstance(function, Traced):
            wider |= varying(function.program.output)
    return first if wider == axes else completed(wider)
