"""What an interior method does about unmet rows: it meets them, or proves that it cannot."""

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import where_needed
from mirrorjax._plumbing.fused import dot, ratio
from mirrorjax.geometry.internal import Scaling, largest_fall
from mirrorjax.solvers._certificate import MODEL_ERROR
from mirrorjax.solvers._methods import newton_system
from mirrorjax.solvers._objectives import Quadratic
from mirrorjax.solvers._points import Point
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._rows import Lagrangian
from mirrorjax.solvers._subspace import Subspace

_ULPS = 16  # Of each row's value, by which a proof must hold.
_CANCELLED = 0.75  # The share of their digits in which terms must cancel, for a sum to count as 0.


def restored(problem: Problem, point: Point, x: Array, wanted: Array) -> Array:
    """`x`, a guess near `point`, moved onto the rows by the weights that no bound holds."""
    rows, domain = problem.rows, problem.domain
    assert rows is not None

    def moved() -> Array:
        inside, C = domain.rebalanced(x), rows.jacobian(point.w)
        room = jnp.minimum(domain.margin(inside), domain.radius(inside))
        space = Subspace.of(Scaling.of(domain, jnp.sqrt(room)), C)
        change = -point.rows.residual - dot(C, inside - point.w)
        return inside + space.corrected(space.reaching(change), change)

    return where_needed(wanted, moved, x)


def tether(problem: Problem, point: Point) -> Array:
    """A curvature that keeps the objective from moving any weight by more than its radius.

    Until the rows are met it must not lead far away, where rounding error would hide their miss.
    """
    assert problem.rows is not None
    radius = problem.rows.weights(problem.domain.radius(point.w))
    return jnp.pad(jnp.max(abs(point.rows.gradient)) / radius, (0, len(problem.rows)))


def proves_conflict(
    problem: Problem, point: Point, y: Array, wanted: Array, jammed: Array
) -> Array:
    """Farkas's lemma: nothing is feasible if the tangent of y·c is positive all over the domain.

    On an unbounded domain the tangent of a curved row always falls below 0. There, once the steps
    have `jammed`, the quadratic model stands in for the function, as it does for an objective.
    """
    rows, domain, x = problem.rows, problem.domain, point.w
    assert rows is not None

    def proved() -> Array:
        C, size = rows.jacobian(x), jnp.max(abs(y))
        factors = rows.signed(jnp.where(abs(y) > problem.eps**0.5 * size, y / size, 0))
        slope, least = dot(factors, C), dot(factors, point.rows.residual)
        noise = problem.eps**_CANCELLED * dot(abs(factors), abs(C))
        if rows.functions and problem.is_open:
            d, Hd, Bd = _newton_step(problem, x, factors, slope, wanted & jammed)
            slope, least = slope + Hd, least - MODEL_ERROR * abs(dot(d, Hd)) / 2
            # The slope that the bounds' scaling leaves cannot go on for ever against curvature.
            noise += jnp.where(Hd != 0, 2 * jnp.max(abs(Bd)), 0)
        least -= largest_fall(domain, x, slope, noise)
        return least > _ULPS * dot(abs(factors), point.rows.rounding)

    return where_needed(wanted, proved, jnp.array(False))


def _newton_step(problem: Problem, x: Array, y: Array, slope: Array, wanted: Array) -> list[Array]:
    """d, Hd and Bd, towards the minimum of y·c. Bounds add B, as in Coleman and Li's method."""
    domain, rows, one = problem.domain, problem.rows, jnp.ones((), x.dtype)
    assert rows is not None
    room = domain.around(x).margin(x)
    slope -= ratio(domain.sum(room * slope), domain.sum(room))
    barrier, free = ratio(abs(slope), domain.margin(x)), problem.movable & (room > 0)
    flat = problem.eps / domain.radius(x) ** 2
    system = newton_system.System(barrier, free, slope, one, 0 * one, flat, None)
    nothing = Quadratic(jax.tree_util.Partial(jnp.zeros_like), rows.weights(x))
    model = problem._replace(objective=Lagrangian(nothing, rows, y))
    found, _ = newton_system.solve(model, x, system, jnp.array(True), wanted)
    return [jnp.where(wanted, x, 0) for x in (found.d, found.Hd, barrier * found.d)]
