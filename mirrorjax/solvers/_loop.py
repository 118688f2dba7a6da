"""The one loop. It evaluates the objective at one place, and the methods only propose points.

    repeat
        repeat
            evaluate the proposal                                                 (`probe`)
            accept it or turn it down, and update the certificate                 (`advance`)
            propose the next site of the survey, or the next gradient step
        until neither has one
        ask the second-order method for a proposal                                (`consult`)
    until there is a verdict

In a game the gradient steps come a `stride` at a time, in the place of `probe`.

XLA compiles the inner loop into a single kernel as long as it holds no factorization.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import (
    Packed,
    computed_once,
    pack,
    select,
    where_needed,
    while_loop,
)
from mirrorjax.optimizers.internal import barzilai_borwein as bb
from mirrorjax.solvers._certificate import (
    RUNNING,
    Certificate,
    forgetful,
    informed,
    judged,
    out_of_sight,
)
from mirrorjax.solvers._methods import Findings, Method, Proposal, Trial
from mirrorjax.solvers._methods.gradient import Descent
from mirrorjax.solvers._methods.optimistic import Optimism, Stride
from mirrorjax.solvers._objectives import Probe
from mirrorjax.solvers._points import Point, Secant, examine, improves, merit, secant
from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._survey import Survey, is_start, surveyed

_REPORTED = 10  # Gradient steps between two calls of a callback.
_TRUST = 8  # How many radii from the best point a method may go, if it needs bounds.


class Stage(NamedTuple):
    """Who takes turns in the loop."""

    survey: Survey
    descent: Descent | Optimism | None
    method: Method | None
    final: bool = True  # Any other stage ends after one turn, with a verdict or without.
    method_first: bool = False
    learns_convexity: bool = True  # Whether the steps are searched for negative curvature.
    ends_on_boundary: bool = False  # Whether the answer is evaluated again, exactly where it is.

    @property
    def searches(self) -> bool:
        """Whether its steps are accepted or turned down, which takes an iterate."""
        return self.descent is not None or (self.method is not None and self.method.searches)


class State(NamedTuple):
    found: Findings
    proposal: Proposal
    pending: Array  # Whether the proposal has yet to be evaluated.
    visits: Array  # The evaluations so far, of which the first are the survey's.
    descending: Array  # Whether the proposal is a gradient step.
    descent: Any  # Its memory.
    reportable: Array  # Whether a callback should hear of the last evaluation.

    @property
    def running(self) -> Array:
        return self.found.certificate.status == RUNNING


def begin(problem: Problem, stage: Stage, certificate: Certificate) -> tuple[Packed, Packed]:
    """The loop's first state, and the method's first memory."""
    best, no, zero = certificate.best, jnp.array(False), jnp.zeros_like(certificate.scale)
    w = stage.survey[0].locate(problem, certificate) if stage.survey else best.w
    pending = (certificate.status == RUNNING) & bool(stage.survey)
    found = Findings(certificate, best if stage.searches else None, Trial(zero, zero, no))
    descent = stage.descent and stage.descent.blank(problem)
    proposal = Proposal.of(w, y=best.rows and jnp.zeros_like(best.rows.y))
    state = State(found, proposal, pending, jnp.int32(0), no, descent, no)
    return pack(state), pack(stage.method and stage.method.memory(problem))


def probe(objective: Any, packed: Packed) -> Probe:
    state = packed.tree
    w, _, _, y = state.proposal
    return objective.probe(w if y is None else w[: -len(y)], exactly=~state.running)


def stride(problem: Problem, stage: Stage, packed: Packed) -> Stride:
    """`probe` for a game, whose gradient steps go on for a while before a point is judged."""
    assert isinstance(stage.descent, Optimism)
    state = packed.tree
    certificate, wanted = state.found.certificate, state.descending & state.pending
    return stage.descent.evaluate(problem, state.descent, certificate, state.proposal.w, wanted)


def _after(state: State, end: Stride) -> State:
    """The state as if the stride's last point had been the proposal."""
    return state._replace(
        found=state.found._replace(certificate=state.found.certificate._replace(steps=end.steps)),
        proposal=state.proposal._replace(w=end.w),
        descent=state.descent._replace(play=end.play),
    )


def advance(problem: Problem, stage: Stage, packed: Packed, probed: Probe | Stride) -> Packed:
    """Takes in the evaluation of the proposal, and makes the next if that needs no curvature."""
    state, last_site = packed.tree, len(stage.survey) - 1
    if isinstance(probed, Stride):
        state, probed = _after(state, probed), probed.probed
    before, active = state.found, state.pending & state.running
    visit = jnp.where(active, state.visits, last_site + 1)
    point = examine(problem, state.proposal.w, state.proposal.y, probed)
    certificate, line, accepted = _assessed(problem, stage, state, visit, point)

    # Gradient steps have their turn after the survey and after the method. Every turn begins at
    # the best point.
    method_over = active & state.proposal.last
    round_over = method_over & stage.final
    begins = ((visit == last_site) & (not stage.method_first)) | round_over
    step, descent = Proposal.of(point.w, last=True), state.descent
    trial = Trial(point.value, line.rise, accepted)
    iterate = before.iterate and select(accepted, point, before.iterate)
    if stage.descent is not None:
        found = Findings(certificate, select(begins, certificate.best, iterate), trial)
        step, descent = stage.descent.step(
            problem, state.descent, before, found, point, line, begins
        )
    descent_over = active & state.descending & step.last
    turn_over = method_over | descent_over
    iterate = iterate and select(turn_over | (visit == last_site), certificate.best, iterate)

    verdict = judged(problem, certificate, turn_over, round_over)
    status = computed_once(jnp.where(active & (visit >= last_site), verdict, certificate.status))
    running = status == RUNNING
    descending = active & running & (begins | state.descending) & ~step.last
    surveying, closing = visit < last_site, active & ~running & stage.ends_on_boundary
    quiet = surveying | (state.descending & descending & (certificate.steps % _REPORTED != 0))
    standing = certificate.best.value, certificate.best.residual
    certificate = certificate._replace(
        status=status,
        steps=certificate.steps + descending.astype(jnp.int32),
        milestone=select(round_over, standing, certificate.milestone),
    )
    if problem.is_open:  # There a model speaks only for the points near its own.
        certificate = forgetful(certificate, active)

    w = jnp.where(closing, certificate.best.w, step.w) if stage.ends_on_boundary else step.w
    for index, site in enumerate(stage.survey[1:]):
        w = jnp.where(visit == index, site.locate(problem, before.certificate), w)
    # An instance that waits for the rest of its batch must keep what its method is to be told.
    found = Findings(certificate, iterate, select(state.pending, trial, before.trial))
    allowance = jnp.where(descending, step.allowance, jnp.inf)
    proposal = Proposal.of(w, allowance, y=point.rows and jnp.zeros_like(point.rows.y))
    pending, visits = surveying | descending | closing, state.visits + active.astype(jnp.int32)
    return pack(State(found, proposal, pending, visits, descending, descent, active & ~quiet))


def _assessed(
    problem: Problem, stage: Stage, state: State, visit: Array, point: Point
) -> tuple[Certificate, Secant, Array]:
    """The certificate that knows of `point`, the line that led there, and whether to move."""
    (old, iterate, _), allowance = state.found, state.proposal.allowance
    usable = state.pending & state.running & jnp.isfinite(point.gap)
    new = surveyed(problem, stage.survey, visit, old, point)
    from_best = secant(problem, old.best, point, new.scale)
    line = from_best if iterate is None else secant(problem, iterate, point, new.scale)
    if problem.rows is not None and iterate is not None:
        line = merit(iterate, point, state.proposal.y, line)
        bent = problem.rows.bends_wrongly((iterate.w, iterate.rows), (point.w, point.rows))
        new = new._replace(bent=old.bent | (usable & bent))
    accepted = bb.acceptable(line.rise, line.slope, allowance) | (allowance == jnp.inf)
    better = improves(problem, old.best, point, from_best.rise)
    better |= is_start(stage.survey, visit, point, line)
    accepted, better, line = computed_once((usable & accepted, usable & better, line))
    if problem.is_open:
        lower = problem.is_game or point.value < old.best.value
        led = (accepted | better) & old.best.feasible & lower
        new = new._replace(endless=old.endless | (led & out_of_sight(problem, point)))

    nonconvex = old.nonconvex | (usable & line.concave & stage.learns_convexity)
    return new._replace(best=select(better, point, old.best), nonconvex=nonconvex), line, accepted


def consult(
    problem: Problem, stage: Stage, packed: Packed, memory: Packed
) -> tuple[Packed, Packed]:
    """Asks the method for a proposal."""
    assert stage.method is not None
    state = packed.tree
    old = state.found.certificate
    if stage.method.needs_bounds:
        problem = problem._replace(domain=problem.domain.around(old.best.w, _TRUST))
    proposal, outcome, remembered = stage.method.propose(problem, state.found, memory.tree)
    found = state.found._replace(certificate=informed(old, outcome, state.running))
    state = state._replace(found=found, proposal=proposal, pending=state.running)
    return pack(state), pack(remembered)


def wants_method(stage: Stage, state: State) -> Any:
    return state.running & (stage.final | (state.visits <= len(stage.survey)))


def run(
    problem: Problem, stage: Stage, certificate: Certificate, report: Callable[[State], None]
) -> State:
    """The whole loop, for a program that XLA runs by itself."""

    def evaluate(packed: Packed) -> Packed:
        game = problem.is_game
        probed = stride(problem, stage, packed) if game else probe(problem.objective, packed)
        packed = advance(problem, stage, packed, probed)
        report(packed.tree)
        return packed

    def turn(carry: tuple[Packed, Packed]) -> tuple[Packed, Packed]:
        carry = while_loop(lambda packed: packed.tree.pending, evaluate, carry[0]), carry[1]
        if stage.method is None:
            return carry
        wanted = wants_method(stage, carry[0].tree)
        return where_needed(wanted, lambda: consult(problem, stage, *carry), carry)

    def unfinished(carry: tuple[Packed, Packed]) -> Array:
        return carry[0].tree.pending | wants_method(stage, carry[0].tree)

    start = begin(problem, stage, certificate)
    end, _ = turn(start) if stage.method is None else while_loop(unfinished, turn, start)
    return end.tree
