"""A primal active-set method (Nocedal and Wright, Numerical Optimization, algorithm 16.3).

    price      find the bound weight that most wants to move, and add it to the face
    solve      d = −ZZᵀg, Newton's step along the face
    ratio test go along d as far as the first bound, and drop the weight that meets it

Its step count depends on the size of the support and not on the conditioning. Every step starts
from a new gradient, so error in the face's factor slows it down but does not bias it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import by_batch_size, in_blocks
from mirrorjax._plumbing.control import packed_while_loop, skipped_on_cpu, strided, where_needed
from mirrorjax._plumbing.fused import dot, least, reduce_together
from mirrorjax._sets import Bounded
from mirrorjax.solvers._methods import Report, faces
from mirrorjax.solvers._methods.faces import Face, take
from mirrorjax.solvers._objectives import DenseQuadratic
from mirrorjax.solvers._points import evaluate
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._sizes import QUICKLY_PIVOTED
from mirrorjax.solvers._verdict import Result, asked, attainable, updated

_SLOTS = 32  # A step costs the square of the slots, used or not. Most supports fit in these.
_FIRST_SLOTS = 16  # Many fit in these. Starting with them halves the time of a large batch.
_MANY = 128  # Instances that repay compiling the steps for both sizes.
_VECTOR = 4  # Doubles in one instruction. A face's size is best a multiple of it.
_PATIENCE = 3  # Steps in a row that change neither the face nor much else, before giving up.
_STRIDE = 8  # Steps that an accelerator takes before it asks whether to go on.


class _Task(NamedTuple):
    objective: DenseQuadratic
    domain: Any
    scale: Array  # The unit of gradients, so that their squares stay in range.
    gap: Array  # That is asked for.
    limit: Array


def active_set(problem: Problem, result: Result, report: Report) -> Result:
    """Builds up the support from the best vertex, for as long as a small face holds it."""
    n = len(problem.centre)
    domain = problem.closed_domain
    reference = problem.scale.reference
    slots = n if n <= QUICKLY_PIVOTED else _SLOTS
    # Each weight may enter and leave. Those that start on a cap may do so too.
    most = 4 * slots + n * isinstance(domain, Bounded)
    limit = jnp.minimum(problem.max_steps - result.steps, most)
    scale = jnp.where(reference > 0, reference, 1)
    task = _Task(problem.objective, domain, scale, asked(problem, reference), limit)

    def solver(*capacities: int) -> Callable[[_Task, Array], tuple[Array, Array]]:
        return in_blocks(functools.partial(_build_up, capacities), 1, n * slots)

    solve = solver(slots)
    if n > _FIRST_SLOTS:
        # A face with exactly n slots has another layout, into which it could not be widened.
        wider = _VECTOR * (n // _VECTOR + 1) if slots == n else slots
        solve = by_batch_size(solve, solver(_FIRST_SLOTS, wider), _MANY)
    w, steps = solve(task, result.best.gradient)
    return updated(problem, result, evaluate(problem, domain.rebalanced(w), result.best.y), steps)


def _build_up(capacities: tuple[int, ...], task: _Task, gradient: Array) -> tuple[Array, Array]:
    """From the best vertex, on a face with the first of these sizes until that is full."""
    places = jnp.arange(len(gradient), dtype=jnp.int32)
    held = None
    if isinstance(task.domain, Bounded):
        w, index = task.domain.vertex(gradient)
        off_face = jnp.where(places == index, 0, w)
        held = _Held(off_face, places == index, task.objective.matvec(off_face))
    else:
        _, index = least(task.objective.diagonal / 2 + task.objective.c)
        w = (places == index).astype(gradient.dtype)
    zero = jnp.zeros_like(task.limit)
    first = faces.at_vertex(w, index, capacities[0])
    start = _Pivoting(first, held, jnp.array(False), zero, zero, task.limit > 0)
    return _pivot(task, start, capacities[1:])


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


def _price(task: _Task, face: Face, held: _Held | None) -> _Prices:
    objective = task.objective
    domain = task.domain
    product = faces.matvec(objective, face.slots, face.x)
    if held is None:
        level, best = least(product + objective.c)
        return _Prices(best, product, level, None)
    product += held.product
    level = (product + objective.c)[jnp.min(face.slots)]
    reduced = product + objective.c - level
    # A free weight is taken to be at the bound where it would add the most to the gap.
    worst = jnp.where(reduced < 0, domain.lower, domain.lower + domain.width)
    shares = domain.complementarity(jnp.where(held.free, worst, held.w), reduced)
    _, best = least(jnp.where(shares > 0, -abs(reduced), 0))
    return _Prices(best, product, level, reduce_together([shares])[0])


class _Entry(NamedTuple):
    """The face's slots, in which the best weight has a spare one if it is to enter."""

    slots: Array
    spare: Array
    wanted: Array  # Marks that slot, if the weight is off the face and the face is minimized.
    entering: Array  # Likewise, if the slot is really unused.


def _entry(state: _Pivoting, best: Array, n: int) -> _Entry:
    slots = state.face.slots
    position = jnp.arange(len(state.face.slots), dtype=jnp.int32)
    if len(slots) == n:
        spare = best
        outside = slots == n
    else:
        spare = jax.lax.argmax(slots, 0, jnp.int32)
        outside = jnp.all(slots != best)
    wanted = (position == spare) & outside & ~state.blocked
    entering = wanted & (slots == n)
    return _Entry(jnp.where(entering, best, slots), spare, wanted, entering)


class _Newton(NamedTuple):
    d: Array
    column: Array  # Of Z, for the weight that enters.
    enters: Array
    size: Array  # Of the face with that weight.
    useful: Array  # Whether the goal is not yet met, and the slots are not full.


def _newton(task: _Task, face: Face, entry: _Entry, prices: _Prices, x: Array) -> _Newton:
    """All here is of the size of the face."""
    objective = task.objective
    slots = entry.slots
    used = slots < len(objective.c)
    product = take(prices.product, slots)
    c = take(objective.c, slots)
    g = jnp.where(used, (product + c - prices.level) / task.scale, 0)

    # The edge e leads to the new weight from a point of the face, the base. On the standard simplex
    # that is w itself, whose product with Q is at hand.
    tip = entry.entering.astype(x.dtype)
    Q_tip = faces.entries(objective, prices.best, slots)
    base = x
    Q_base = product
    if isinstance(task.domain, Bounded):
        base = (slots == jnp.min(face.slots)).astype(x.dtype)
        Q_base = faces.entries(objective, jnp.min(face.slots), slots)
    e = tip - base
    Qe = jnp.where(used, (Q_tip - Q_base) / task.scale, 0)
    terms = {
        "mean of g": base * g,
        "mean of Qe": base * Qe,
        "slope": e * g,
        "curvature": e * Qe,
        "size of the value": abs(x) * (abs(product) + abs(c)),
        "size of the curvature": (tip + base) * (abs(Q_tip) + abs(Q_base)),
        "entering": tip,
        "wanted": entry.wanted.astype(x.dtype),
        "used": used.astype(x.dtype),
    }
    sums = dict(zip(terms, reduce_together(list(terms.values())), strict=True))

    # That edge, made conjugate to the face and of unit curvature, is Z's new column.
    ZQe = dot(Qe - sums["mean of Qe"], face.Z)
    Zg = dot(g - sums["mean of g"], face.Z)
    curvature_on_face, slope_on_face = reduce_together([ZQe * ZQe, ZQe * Zg])
    least_curvature = faces.least_curvature(sums["size of the curvature"] / task.scale)
    curvature = jnp.maximum(sums["curvature"] - curvature_on_face, least_curvature)
    stretch = sums["entering"] * jax.lax.rsqrt(curvature)
    column = (e - dot(face.Z, ZQe)) * stretch
    d = column * ((slope_on_face - sums["slope"]) * stretch) - dot(face.Z, Zg)

    gap = sums["mean of g"] * task.scale if prices.gap is None else prices.gap
    unmet = gap > attainable(task.gap, float(jnp.finfo(x.dtype).eps) * sums["size of the value"])
    has_room = sums["entering"] == sums["wanted"]
    return _Newton(d, column, sums["entering"] > 0, sums["used"], unmet & has_room)


def _step(task: _Task, state: _Pivoting) -> _Pivoting:
    face = state.face
    held = state.held
    n = len(task.objective.c)
    prices = _price(task, face, held)
    entry = _entry(state, prices.best, n)
    x = face.x
    lower = jnp.zeros_like(face.x)
    upper = jnp.full_like(face.x, jnp.inf)
    if held is not None:
        x = jnp.where(entry.entering, held.w[prices.best], x)
        bounds = task.domain.lower, task.domain.upper
        lower, upper = (jnp.where(entry.slots < n, take(b, entry.slots), 0) for b in bounds)
    d, column, enters, size, useful = _newton(task, face, entry, prices, x)

    wall = jnp.where(d < 0, lower, upper)
    length, first = least(jnp.where(d != 0, (wall - x) / d, jnp.inf))
    blocked = length < 1
    leaving = (jnp.arange(len(x), dtype=jnp.int32) == first) & blocked
    x = jnp.where(leaving, 0, jnp.clip(x + jnp.minimum(length, 1) * d, lower, upper))
    (total,) = reduce_together([x])

    going = state.going & useful & (state.steps < task.limit) & (state.idle < _PATIENCE)
    # A weight that enters and leaves at once, or a mere refinement, is rounding at work.
    bounced = blocked & (first == entry.spare) & (held is None or length == 0)
    futile = jnp.where(enters, bounced, ~blocked)
    idle = jnp.where(futile, state.idle + 1, jnp.where(enters, 0, state.idle))
    going &= total > 1 / 2 if held is None else jnp.isfinite(total)  # Or Z has broken down.
    Z = _changed_if(going & enters, lambda: faces.joined(face.Z, column, entry.spare), face.Z)
    Z = _changed_if(going & blocked, lambda: faces.dropped(Z, first), Z)
    if held is None:
        x /= total
    else:
        held = held.changed(task.objective, prices.best, going & enters, 0)
        held = held.changed(task.objective, entry.slots[first], going & blocked, wall[first])
        blocked &= size > 2  # A face of one weight is a point, and so is minimized.
    slots = jnp.where(going, jnp.where(leaving, n, entry.slots), face.slots)
    face = Face(slots, jnp.where(going, x, face.x), Z)
    return _Pivoting(face, held, blocked, idle, state.steps + going.astype(jnp.int32), going)


def _changed_if(condition: Array, change: Callable[[], Array], Z: Array) -> Array:
    """A CPU skips the change if it can, where an accelerator would wait to ask."""
    return skipped_on_cpu(condition, lambda: jnp.where(condition, change(), Z), Z)


def _pivot(task: _Task, start: _Pivoting, wider: tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Steps until the gap meets the goal, the slots are full or rounding error stops progress.

    A full face goes on with the next of the `wider` sizes, if there is one.
    """
    n = len(task.objective.c)
    step = strided(functools.partial(_step, task), _STRIDE)
    end = packed_while_loop(lambda state: state.going, step, start)
    w = faces.scatter(end.face.x, end.face.slots, n)
    result = w if end.held is None else w + end.held.w, end.steps
    if not wider:
        return result
    full = jnp.max(end.face.slots) < n
    resumed = end._replace(face=faces.widened(end.face, wider[0], n), idle=0 * end.idle, going=full)
    return where_needed(full, lambda: _pivot(task, resumed, wider[1:]), result)
