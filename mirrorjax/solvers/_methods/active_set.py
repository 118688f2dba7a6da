"""An active-set method for quadratics: Newton steps on a face, one weight in or out at a time.

Its step count depends on the size of the support and not on the conditioning. Every step starts
from a new gradient, so error in the face's factor slows it down but does not bias it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.control import cond, packed_while_loop
from mirrorjax._plumbing.fused import dot, least, reduce_together
from mirrorjax.geometry.internal import Bounded
from mirrorjax.solvers._certificate import Goal, goal, model_bound
from mirrorjax.solvers._methods import Findings, Method, Proposed
from mirrorjax.solvers._methods.face import (
    Face,
    entries,
    exchanged,
    face_matvec,
    face_of,
    least_curvature,
    scatter,
    take,
    vertex_face,
)
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._problem import Problem

_SMALL_FACE = 32
LARGE_FACE = 1024
_PATIENCE = 3  # Steps in a row that change neither the face nor much else, before giving up.


class _Task(NamedTuple):
    objective: DenseQuadratic
    domain: Any
    scale: Array  # The unit of gradients, so that their squares stay in range.
    goal: Goal
    limit: Array


def _task(problem: Problem, found: Findings, capacity: int) -> _Task:
    # Each weight may enter and leave. From a vertex, those that start on a cap may do so too.
    most = 4 * capacity + (len(problem.centre) if isinstance(problem.domain, Bounded) else 0)
    reference, limit = found.certificate.reference, jnp.minimum(found.steps_left(problem), most)
    scale = jnp.where(reference > 0, reference, 1)
    return _Task(problem.objective, problem.domain, scale, goal(problem, reference), limit)


def _from_vertex(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """Builds up the support, for as long as a small face holds it."""
    n = len(problem.centre)
    capacity = min(n, _SMALL_FACE)

    def solve(task: _Task, gradient: Array) -> tuple[Array, Array]:
        if isinstance(task.domain, Bounded):
            w, index = task.domain.vertex(gradient)
        else:
            _, index = least(task.objective.diagonal / 2 + task.objective.c)
            w = (jnp.arange(n, dtype=jnp.int32) == index).astype(gradient.dtype)
        return _pivot(task, vertex_face(w, index, capacity), w)

    w, steps = in_blocks(solve, 1)(_task(problem, found, capacity), found.certificate.best.gradient)
    w = problem.domain.rebalanced(w) if isinstance(problem.domain, Bounded) else w
    return Proposed.final(w, memory, steps)


def _from_best(problem: Problem, found: Findings, memory: Any) -> Proposed:
    """Solves for the step d from the best point, as in iterative refinement.

    The gradient g + Qd then has no more rounding error than d is large.
    """
    domain, Q, (w, _, g, *_) = problem.domain, problem.objective.Q, found.certificate.best
    steps_from = Bounded(domain.lower - w, domain.upper - w, jnp.zeros(1, w.dtype), (0,))
    task = _task(problem, found, min(len(w), LARGE_FACE))
    (free,) = reduce_together([(domain.margin(w) > 0).astype(w.dtype)])
    limit = jnp.where(free <= LARGE_FACE, task.limit, 0)
    task = task._replace(objective=DenseQuadratic(Q, g), domain=steps_from, limit=limit)
    # A batch holds one face at a time.
    d, steps = jax.custom_batching.sequential_vmap(jax.jit(_from_zero))(task)

    bound = model_bound(domain, w, g, d, problem.objective.matvec(d))
    # The terms of wᵀQw may cancel, and their rounding errors add up as a random walk does.
    noise = problem.eps * dot(w * w, abs(problem.objective.diagonal))
    new = jnp.where(d >= steps_from.upper, domain.upper, w + d)
    new = jnp.where(d <= steps_from.lower, domain.lower, new)
    return Proposed.final(domain.rebalanced(new), memory, steps, bound=bound, noise=noise)


def _from_zero(task: _Task) -> tuple[Array, Array]:
    objective, domain, zero = task.objective, task.domain, jnp.zeros_like(task.objective.c)

    def solve() -> tuple[Array, Array]:
        # A face needs one weight, even at a vertex.
        _, freest = least(jnp.where(domain.lower < domain.upper, -domain.margin(zero), jnp.inf))
        free = (domain.margin(zero) > 0) | (jnp.arange(len(zero), dtype=jnp.int32) == freest)
        face = face_of(objective, zero, free, min(len(zero), LARGE_FACE), task.scale)
        return _pivot(task, face, zero)

    return cond(task.limit > 0, solve, (zero, 0 * task.limit))


from_vertex, active_set = Method(_from_vertex), Method(_from_best)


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

    def changed(self, objective: DenseQuadratic, i: Array, happens: Array, weight: Any) -> "_Held":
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
    product = face_matvec(objective, face.slots, face.x)
    if held is None:
        level, best = least(product + objective.c)
        return _Prices(best, product, level, None)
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
    objective, domain, scale, target, limit = task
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
            base, image = (slots == pivot).astype(x.dtype), entries(objective, pivot, slots)
            lower = jnp.where(used, take(domain.lower, slots), 0)
            upper = jnp.where(used, take(domain.upper, slots), 0)
            x = jnp.where(entering, held.w[best], x)
        row = entries(objective, best, slots)
        edge, bent = unit - base, jnp.where(used, (row - image) / scale, 0)
        sizes = abs(x) * (abs(product) + abs(c)), (unit + base) * (abs(row) + abs(image))
        terms = base * reduced, edge * reduced, base * bent, edge * bent, *sizes
        sums = reduce_together([*terms, unit, outside.astype(x.dtype), used.astype(x.dtype)])
        mean, slope, middle, curvature, rounding, magnitude, enters, wants, count = sums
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
        going = state.going & (gap * scale > target.at(eps * rounding))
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
            blocked &= count > 2
        slots = jnp.where(going, jnp.where(leaving, n, slots), state.face.slots)
        x = jnp.where(going, moved if bounded else moved / total, state.face.x)
        return _Pivoting(
            Face(slots, x, Z), held, blocked, idle, state.steps + going.astype(jnp.int32), going
        )

    zero, held = jnp.zeros_like(limit), None
    if bounded:
        free = scatter((face.slots < n).astype(w.dtype), face.slots, n) > 0
        held = _Held(jnp.where(free, 0, w), free, objective.matvec(jnp.where(free, 0, w)))
    start = _Pivoting(face, held, jnp.array(False), zero, zero, limit > 0)
    end = packed_while_loop(lambda state: state.going, step, start)
    w = scatter(end.face.x, end.face.slots, n)
    return w if end.held is None else w + end.held.w, end.steps
