"""An active-set method for quadratics: Newton steps on a face, one weight in or out at a time.

Its step count depends on the size of the support and not on the conditioning. Every step starts
from a new gradient, so error in the face's factor slows it down but does not bias it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import cond, packed_while_loop, where_needed
from mirrorjax._plumbing.fused import dot, least, reduce_together
from mirrorjax.geometry.internal import Bounded, Domain
from mirrorjax.solvers._certificate import Attempt, Certificate, Tolerance, steps_left, tolerance
from mirrorjax.solvers._methods.crossover import rebalanced
from mirrorjax.solvers._methods.face import Face, exchanged, face_of, least_curvature, vertex_face
from mirrorjax.solvers._objectives import DenseQuadratic, Quadratic, take
from mirrorjax.solvers._problem import Problem

_SMALL_FACE = 32
LARGE_FACE = 1024
_PATIENCE = 3  # Steps in a row that change neither the face nor much else, before giving up.


class _Task(NamedTuple):
    objective: Quadratic
    domain: Domain
    scale: Array  # The unit of gradients, so that their squares stay in range.
    goal: Tolerance
    limit: Array


def _task(problem: Problem, certificate: Certificate, most: int) -> _Task:
    scale = jnp.where(certificate.reference > 0, certificate.reference, 1)
    goal = tolerance(problem, certificate)
    limit = jnp.minimum(steps_left(problem, certificate), most)
    return _Task(problem.objective, problem.domain, scale, goal, limit)  # type: ignore[arg-type]


def small_face(problem: Problem, certificate: Certificate) -> Attempt:
    """From a vertex of a dense problem, for as long as at most 32 weights are free."""
    spare = len(problem.centre) if isinstance(problem.domain, Bounded) else 0
    task = _task(problem, certificate, 4 * _SMALL_FACE + spare)
    w, steps = in_blocks(_from_vertex, 1)(task, certificate.best.gradient)
    return Attempt.of(jnp.where(task.limit > 0, w, certificate.best.w), steps)


def _from_vertex(task: _Task, gradient: Array) -> tuple[Array, Array]:
    objective, domain, n = task.objective, task.domain, len(gradient)
    assert isinstance(objective, DenseQuadratic)
    if isinstance(domain, Bounded):
        w, index = domain.vertex(gradient)
    else:
        _, index = least(objective.diagonal / 2 + objective.c)
        w = (jnp.arange(n, dtype=jnp.int32) == index).astype(gradient.dtype)
    return _pivot(task, vertex_face(w, index, min(n, _SMALL_FACE)), w)


def large_face(problem: Problem, certificate: Certificate) -> Attempt:
    """From the best point, if at most 1,024 of its weights are free."""
    w = certificate.best.w
    capacity = min(len(w), LARGE_FACE)
    task = _task(problem, certificate, 3 * capacity + 16)
    fits = jnp.sum(problem.domain.margin(w) > 0) <= capacity
    task = task._replace(limit=jnp.where(fits, task.limit, 0))
    return Attempt.of(
        *where_needed(task.limit > 0, lambda: _from_point(task, w), (w, 0 * task.limit))
    )


def _from_point_alone(task: _Task, w: Array) -> tuple[Array, Array]:
    def attempt() -> tuple[Array, Array]:
        free = task.domain.margin(w) > 0
        if isinstance(task.domain, Bounded):  # A face needs one weight, even at a vertex.
            _, freest = least(jnp.where(task.domain.width > 0, -task.domain.margin(w), jnp.inf))
            free |= jnp.arange(len(w), dtype=jnp.int32) == freest
        face = face_of(task.objective, w, free, min(len(w), LARGE_FACE), task.scale)
        return _pivot(task, face, w)

    return cond(task.limit > 0, attempt, (w, jnp.zeros_like(task.limit)))


_from_point = jax.custom_batching.sequential_vmap(_from_point_alone)  # One face's memory at a time.


class _Pivoting(NamedTuple):
    face: Face
    held: "_Held | None"  # None on the standard simplex, where all weights off the face are 0.
    blocked: Array  # Whether the last step was cut short, so that the face is not yet minimized.
    idle: Array
    steps: Array
    going: Array


class _Held(NamedTuple):
    w: Array  # The weights off the face, and 0 on it.
    free: Array
    product: Array

    def changed(self, objective: Quadratic, i: Array, happens: Array, weight: Any) -> "_Held":
        """After weight i has joined the face, with 0 here, or has left it for a bound."""
        here = happens & (jnp.arange(len(self.w), dtype=jnp.int32) == i)
        product = self.product + jnp.where(happens, weight - self.w[i], 0) * objective.row(i)
        return _Held(jnp.where(here, weight, self.w), self.free ^ here, product)


class _Prices(NamedTuple):
    best: Array  # The weight that most wants to leave its bound.
    product: Array  # Qw.
    level: Array  # A constant to take from the gradient.
    gap: Array | None  # A bound on the gap, where it is not just the mean of the rest.


def _price(task: _Task, face: Face, held: _Held | None, pivot: Array) -> _Prices:
    objective, domain = task.objective, task.domain
    product = objective.face_matvec(face.slots, face.x)
    if held is None:
        level, best = least(product + objective.c)
        return _Prices(best, product, level, None)
    assert isinstance(domain, Bounded)
    product += held.product
    level = (product + objective.c)[pivot]
    reduced = product + objective.c - level
    # A free weight is taken to be at the bound where it would add the most to the gap.
    w = jnp.where(
        held.free, jnp.where(reduced < 0, domain.lower, domain.lower + domain.width), held.w
    )
    shares = domain.complementarity(w, reduced)
    _, best = least(jnp.where(shares > 0, -abs(reduced), 0))
    return _Prices(best, product, level, reduce_together([shares])[0])


def _pivot(task: _Task, face: Face, w: Array) -> tuple[Array, Array]:
    """Steps until the gap meets the goal, the slots are full or rounding error stops progress."""
    objective, domain, scale, goal, limit = task
    n, eps, bounded = len(w), float(jnp.finfo(w.dtype).eps), isinstance(domain, Bounded)
    position = jnp.arange(len(face.slots), dtype=jnp.int32)

    def step(state: _Pivoting) -> _Pivoting:
        (slots, x, Z), held = state.face, state.held
        pivot = jnp.min(slots)
        best, product, level, bound = _price(task, state.face, held, pivot)

        # From here on all is of the size of the face. `best` gets a spare slot if it is to enter.
        if len(slots) == n:
            spare, outside = best, (position == best) & (slots == n) & ~state.blocked
        else:
            spare = jax.lax.argmax(slots, 0, jnp.int32)
            outside = (position == spare) & jnp.all(slots != best) & ~state.blocked
        entering = outside & (slots == n)
        slots, unit = jnp.where(entering, best, slots), entering.astype(x.dtype)
        product, c, used = take(product, slots), take(objective.c, slots), slots < n
        reduced = jnp.where(used, (product + c - level) / scale, 0)

        # The edge to the new weight from a point of the face, made conjugate to the face, is Z's
        # new column. On the standard simplex that point is w itself, whose product is at hand.
        base, image, lower, upper = x, product, jnp.zeros_like(x), jnp.full_like(x, jnp.inf)
        if held is not None:
            base, image = (slots == pivot).astype(x.dtype), objective.entries(pivot, slots)
            assert isinstance(domain, Bounded)
            lower = jnp.where(used, take(domain.lower, slots), 0)
            upper = jnp.where(used, take(domain.upper, slots), 0)
            x = jnp.where(entering, held.w[best], x)
        row = objective.entries(best, slots)
        edge, bent = unit - base, jnp.where(used, (row - image) / scale, 0)
        sizes = (x - lower) * (abs(product) + abs(c)), unit * abs(row) + base * abs(image)
        terms = base * reduced, edge * reduced, base * bent, edge * bent, *sizes
        sums = reduce_together([*terms, unit, outside.astype(x.dtype)])
        mean, slope, middle, curvature, rounding, magnitude, enters, wants = sums
        bent, slopes = dot(bent - middle, Z), dot(reduced - mean, Z)
        explained, crossed = reduce_together([bent * bent, bent * slopes])
        curvature = jnp.maximum(curvature - explained, least_curvature(magnitude / scale))
        stretch = enters * jax.lax.rsqrt(curvature)
        column = (edge - dot(Z, bent)) * stretch
        newton = column * ((crossed - slope) * stretch) - dot(Z, slopes)

        wall = jnp.where(newton < 0, lower, upper)
        length, first = least(jnp.where(newton != 0, (wall - x) / newton, jnp.inf))
        blocked = length < 1
        leaving = (position == first) & blocked
        moved = jnp.where(leaving, 0, jnp.clip(x + jnp.minimum(length, 1) * newton, lower, upper))
        Z, total = exchanged(Z, column, unit, leaving, first, moved)

        gap = mean if bound is None else bound / scale
        going = state.going & (gap * scale > jnp.maximum(goal.at(eps * rounding), eps * rounding))
        going &= (state.steps < limit) & (enters == wants) & (state.idle < _PATIENCE)
        going &= jnp.isfinite(total) if bounded else total > 0.5
        # A weight that enters and leaves at once, or a mere refinement, is rounding at work.
        bounced = blocked & (first == spare) & (not bounded or length == 0)
        idle = jnp.where(enters > 0, bounced, ~blocked)
        idle = jnp.where(idle, state.idle + 1, jnp.where(enters > 0, 0, state.idle))
        if held is not None:
            held = held.changed(objective, best, going & (enters > 0), 0)
            held = held.changed(objective, slots[first], going & blocked, wall[first])
            # A face of one weight is a point, and so is minimized.
            blocked &= jnp.sum(used) > 2
        slots = jnp.where(going, jnp.where(leaving, n, slots), state.face.slots)
        x = jnp.where(going, moved if bounded else moved / total, state.face.x)
        return _Pivoting(
            Face(slots, x, Z), held, blocked, idle, state.steps + going.astype(jnp.int32), going
        )

    zero, held = jnp.zeros_like(limit), None
    if bounded:
        free = objective.scatter(face.slots, (face.slots < n).astype(w.dtype)) > 0
        held = _Held(jnp.where(free, 0, w), free, objective.matvec(jnp.where(free, 0, w)))
    start = _Pivoting(face, held, jnp.array(False), zero, zero, limit > 0)
    end = packed_while_loop(lambda state: state.going, step, start)
    w = objective.scatter(*end.face[:2])
    return w if end.held is None else rebalanced(domain, w + end.held.w), end.steps
