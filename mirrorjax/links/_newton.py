"""The numerical inverse shared by every link that has no closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.control import counted_loop, where_needed
from mirrorjax.links._elementary import Elementwise

_PLAIN_STEPS = 6
_GUARDED_STEPS = 250  # Enough to widen a bracket to 1e38 and then halve it down to rounding.


def invert(f: Elementwise, slope: Elementwise, y: Array, guess: Array, anchor: Array) -> Array:
    """Solves f(x) = y elementwise, on the increasing branch of f through `anchor`.

    Plain Newton steps from `guess` settle nearly every call; entries they leave are bracketed.
    An entry whose residual does not reach rounding error is NaN. Derivatives, of any order and
    in anything `f` closes over, come from the implicit function theorem.
    """

    def solve(_residual: Elementwise, x: Array) -> Array:
        x, solved = _plain(f, slope, y, x)
        return where_needed(~solved & ~jnp.isnan(y), lambda: _guarded(f, slope, y, anchor), x)

    return jax.lax.custom_root(
        lambda x: f(x) - y, guess, solve, lambda linear, b: b / linear(jnp.ones_like(b))
    )


def _rounding(x: Array, y: Array, slope: Array) -> Array:
    """How far f(x) can be from y through the rounding of x and y alone."""
    eps = float(jnp.finfo(x.dtype).eps)
    return eps * abs(y) + eps * abs(x) * slope


def _plain(f: Elementwise, slope: Elementwise, y: Array, x: Array) -> tuple[Array, Array]:
    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, solved = carry
        s = slope(x)
        change = (f(x) - y) / jnp.where((s > 0) & (s < jnp.inf), s, jnp.nan)
        settled = abs(change) * s <= 16 * _rounding(x, y, s)
        # Where f is flat, a residual at rounding level still asks for a long step. Stay put.
        change = jnp.where(settled & (abs(change) > 1e-3 * (1 + abs(x))), 0, change)
        return jnp.where(solved, x, x - change), solved | settled

    start = x, jnp.zeros_like(x, bool)
    return counted_loop(lambda carry: ~carry[1], step, start, _PLAIN_STEPS, unroll=_PLAIN_STEPS)


class _Bracket(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_change: Array
    done: Array
    verified: Array


def _guarded(f: Elementwise, slope: Elementwise, y: Array, anchor: Array) -> Array:
    eps = float(jnp.finfo(y.dtype).eps)

    def step(b: _Bracket) -> _Bracket:
        residual, s = f(b.x) - y, slope(b.x)
        # A point where f is undefined or falls lies past the end of the branch.
        off_branch = jnp.isnan(residual) | (s < 0)
        above = jnp.where(off_branch, b.x > anchor, residual > 0)
        low, high = jnp.where(above, b.low, b.x), jnp.where(above, b.x, b.high)

        reach = 1 + 3 * abs(b.x)
        newton = b.x - residual / s
        trusted = (newton > low) & (newton < high) & ~off_branch
        trusted &= abs(newton - b.x) <= jnp.minimum(b.last_change / 2, reach)
        wider = b.x + jnp.where(above, -reach, reach)
        x = jnp.where(trusted, newton, jnp.where(high - low < jnp.inf, (low + high) / 2, wider))

        rounding = _rounding(b.x, y, jnp.where(s < jnp.inf, s, 0))
        done = (~off_branch & (abs(residual) <= rounding)) | (x <= low) | (x >= high)
        # The absolute term allows for a G that cancels near 0, such as (exp(a·t) − 1) / a.
        verified = ~off_branch & (abs(residual) <= 32 * (rounding + eps))
        new = _Bracket(jnp.where(done, b.x, x), low, high, abs(x - b.x), done, done & verified)
        return jax.tree.map(lambda old, now: jnp.where(b.done, old, now), b, new)

    infinity = jnp.full_like(y, jnp.inf)
    never = jnp.zeros_like(y, bool)
    start = _Bracket(anchor + jnp.zeros_like(y), -infinity, infinity, infinity, y != y, never)
    end = counted_loop(lambda b: ~b.done, step, start, _GUARDED_STEPS)
    return jnp.where(end.verified, end.x, jnp.nan)
