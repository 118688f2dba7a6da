"""Derivatives of a solution, from its optimality conditions.

On the free weights the gradient is constant within each simplex, the others follow their bounds,
and the sums follow the totals. Differentiating gives H·dw = −dg along the face, where H is the
Hessian. That is solved in a `Scaling`, or the curvature at one tiny weight would hide all others.
With rows, H and g are the Lagrangian's, and the step must also keep up with the rows' change.
At a saddle point all this holds too, with an H that is indefinite.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.batching import in_blocks
from mirrorjax._plumbing.checks import nan_unless
from mirrorjax._plumbing.control import where_needed, while_loop
from mirrorjax._plumbing.fused import dot, reduce_together, scattered
from mirrorjax._plumbing.krylov import conjugate_residual, normal_equations
from mirrorjax._plumbing.operators import Linear
from mirrorjax._plumbing.sparse import dense
from mirrorjax._plumbing.tracing import full_precision, push_forward
from mirrorjax._sets import Feasible, Scaling, Subspace, join
from mirrorjax.solvers._objectives import Objective, Saddle
from mirrorjax.solvers._rows import Rows
from mirrorjax.solvers._sizes import LARGEST_DECOMPOSED

_FLAT = 32  # Ulps of the largest curvature, below which a direction counts as flat.
_ROUNDS = 4  # Of equilibration. Each halves the orders of magnitude, or better.
_PROBES = 2  # Products with the Hessian in a round.

_Face = tuple[Any, Array, Subspace]  # An objective, a point, and the steps that stay on its face.


class _Lagrangian(NamedTuple):
    """f(w) + y·(r(w) − bound), with the methods of an objective that the derivatives use."""

    objective: Objective
    rows: Rows
    y: Array

    @property
    def active(self) -> Array:
        return (self.y != 0) | (self.rows.lower == self.rows.upper)

    def miss(self, w: Array) -> Array:
        return jnp.where(self.active, self.rows.values(w) - self.rows.bound(self.y), 0)

    def value_and_grad(self, w: Array) -> tuple[Array, Array]:
        value, g = self.objective.value_and_grad(w)
        term, pull = jax.value_and_grad(lambda w: dot(self.y, self.miss(w)))(self.rows.typed(w))
        return value + term, g + pull

    def hessian(self, w: Array) -> Linear:
        products = self.objective.hessian(w), self.rows.hessian(w, self.y)
        return lambda v: products[0](v) + products[1](v)


@jax.custom_jvp
def as_optimum(
    objective: Objective, domain: Feasible, rows: Rows, w: Array, y: Array, value: Array
) -> tuple[Array, Array, Array]:
    """The point, multipliers and value unchanged, but differentiable as those of the optimum."""
    return w, y, value


@as_optimum.defjvp
def _as_optimum_jvp(primals: Any, tangents: Any) -> Any:
    with full_precision():  # The rule may be traced long after the solver was.
        w, y, value = as_optimum(*primals)
        objective, domain, rows = primals[:3]
        d_objective, d_domain, d_rows = tangents[:3]
        if len(rows):
            objective = _Lagrangian(objective, rows, y)
            d_objective = _Lagrangian(d_objective, d_rows, jnp.zeros_like(y))
        d_w, d_y, d_value = _tangents(objective, domain, w, d_objective, d_domain)
        return (w, y, value), (d_w, jnp.zeros_like(y) if d_y is None else d_y, d_value)


def _tangents(
    objective: Any, domain: Feasible, w: Array, d_objective: Any, d_domain: Any
) -> tuple[Array, Array | None, Array]:
    # The value moves through the objective alone, since its slope along the face is 0.
    (_, g), (d_value, d_g) = push_forward(lambda o: o.value_and_grad(w), objective, d_objective)
    fixed, at, costs = jax.lax.stop_gradient((objective, w, g))
    free = domain.margin(w) > 0
    if isinstance(objective, Saddle):
        costs = objective.own(costs)
        free = domain.margin(w) > objective.negligible(domain.around(at))
    bounded = jax.tree.leaves(domain)
    product = objective.hessian(w)
    if bounded:  # A vertex has no free weight. The last one filled takes up any change.
        price = domain.around(at).multiplier(costs)
        vertex = domain.sum(free.astype(w.dtype)) == 0
        free |= vertex & (costs == price) & (domain.lower < domain.upper)
    scaling = _equilibrated(fixed.hessian(at), jax.lax.stop_gradient(domain), free, at)

    shift = jnp.zeros_like(at)
    if bounded:
        on_cap = (w >= domain.upper) & ((w > domain.lower) | (costs < price))

        def following(domain: Feasible) -> Array:
            held = jnp.where(free, 0, jnp.where(on_cap, domain.upper, domain.lower))
            return held + scaling.normal**2 * (domain.total - domain.sum(held))

        _, shift = jax.jvp(following, (domain,), (d_domain,))
        d_value = d_value + dot(g, shift)
        d_g = d_g + product(shift)

    if isinstance(objective, _Lagrangian):
        C = jnp.where(objective.active[:, None], dense(objective.rows.jacobian(w)), 0)
        _, d_c = push_forward(lambda lagrangian: lagrangian.miss(w), objective, d_objective)
        face = fixed, at, Subspace.of(scaling, jax.lax.stop_gradient(C), jnp.zeros_like(fixed.y))
        d_w, d_y = _solve_kkt(product, C, face, -d_g, -d_c - dot(C, shift))
    else:
        solve = functools.partial(_within, (fixed, at, Subspace.of(scaling, at[None][:0], at[:0])))
        d_w = jax.lax.custom_linear_solve(product, -d_g, lambda _, b: solve(b), symmetric=True)
        d_y = None
    return (d_w + shift) * jnp.where(jnp.isnan(w), w, 1), d_y, d_value


def _solve_kkt(product: Linear, C: Array, face: _Face, b: Array, change: Array) -> list[Array]:
    """`_with_rows`, as a linear solve that JAX can transpose and differentiate.

    Its right side is one vector: JAX cannot transpose a pair of which one part is a constant 0,
    as `change` is in a derivative by the objective alone.
    """

    def parts(x: Array) -> list[Array]:
        return jnp.split(x, [len(b)])

    def times(x: Array) -> Array:
        d, y = parts(x)
        return join([product(d) + dot(y, C), dot(C, d)])

    def solve(_: Linear, x: Array) -> Array:
        return join(_with_rows(face, *parts(x)))

    return parts(jax.lax.custom_linear_solve(times, join([b, change]), solve, symmetric=True))


def _within(face: _Face, b: Array) -> Array:
    """The step along the face for which H·d = b there."""
    space = face[2]
    right = space.scaled(_padded(space, b))
    # If the sums and the rows take all of b, what rounding leaves must not be solved for.
    size, left = reduce_together([abs(space.scaling.D * b), abs(right[: len(b)])])
    right = jnp.where(left > float(jnp.finfo(b.dtype).eps) * size, right, 0 * right)
    return space.unscaled(space.project(_least_squares(face, right)))[: len(b)]


def _padded(space: Subspace, x: Array) -> Array:
    """With a 0 for each slack. Those of the active rows stay on their bounds."""
    return jnp.pad(x, (0, len(space.J)))


def _with_rows(face: _Face, b: Array, change: Array) -> tuple[Array, Array]:
    """Solves H·d + Cᵀy = b and C·d = `change`, by the null space method."""
    objective, w, space = face
    product = objective.hessian(w)
    normal = space.corrected(space.reaching(change), change)[: len(w)]
    d = normal + _within(face, b - product(normal))
    rest = _padded(space, b - product(d))
    y = space.multipliers(rest)
    return d, y + space.multipliers(rest - space.transposed(y))


def _along_face(objective: Objective, w: Array, space: Subspace) -> Linear:
    product = objective.hessian(w)
    return lambda v: space.scaled(_padded(space, product(space.unscaled(v)[: len(w)])))


def _equilibrated(product: Linear, domain: Feasible, free: Array, w: Array) -> Scaling:
    """Ruiz's scaling of the Hessian to rows of one size, as a few scattered products show them.

    Rows that are fairly even already get one factor, which leaves the pseudo-inverse as it is.
    """
    # Curvatures can differ by the square of what rows do. This much leaves half of the digits.
    even = float(jnp.finfo(w.dtype).eps) ** (-1 / 4)

    def rescale(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        D, done, going = state
        probes = _PROBES * done + jnp.arange(_PROBES, dtype=done.dtype)
        rows = D * abs(jax.lax.map(lambda i: product(D * scattered(w, i)), probes)).max(0)
        curved = free & (rows > 0)
        candidates = [jnp.where(curved, rows, jnp.inf), jnp.where(curved, -rows, 0)]
        low, high = reduce_together(minima=candidates)
        uneven = (done > 0) | (-high > even * low)
        rows = jnp.where(uneven, jnp.where(curved, rows, low), -high)
        D = jnp.where(going & (high < 0), D * jax.lax.rsqrt(rows), D)
        return D, done + 1, going & uneven & (done + 1 < _ROUNDS)

    start = free.astype(w.dtype), jnp.int32(0), jnp.array(True)
    return Scaling.of(domain, while_loop(lambda state: state[2], rescale, start)[0])


def _least_squares(face: _Face, b: Array) -> Array:
    """A⁺b, where A is the scaled Hessian along the face."""
    rank, least = reduce_together([jnp.sign(face[2].D)], [-abs(b)])
    size = jnp.where(least < 0, -least, 1)
    b = b / size
    # Exact arithmetic would need `rank` steps. More pay only where there is no other way.
    limit = 4 * rank + 20 if len(b) <= LARGEST_DECOMPOSED else 20 * rank + 1000
    indefinite = isinstance(face[0], Saddle)
    iteration = normal_equations if indefinite else conjugate_residual
    y, solved = iteration(_along_face(*face), b, limit.astype(jnp.int32))
    if len(b) <= LARGEST_DECOMPOSED:
        decomposed = in_blocks(_decomposed, _block_width, len(b) ** 2)
        y = where_needed(~solved, lambda: decomposed(face, b, ~solved), y)
    elif indefinite:  # A game's equilibrium may jump, and then it has no derivative.
        y = nan_unless(solved, y)
    return size * y


def _block_width(size: int, mapped: Any) -> int:
    """One matrix serves all the rows of a Jacobian. Several take turns, to spare memory."""
    return 1 if any(jax.tree.leaves(mapped[0])) else size


def _decomposed(face: _Face, b: Array, wanted: Array) -> Array:
    def solve() -> Array:
        matrix = jax.lax.map(_along_face(*face), jnp.eye(len(b), dtype=b.dtype))
        rtol = _FLAT * float(jnp.finfo(b.dtype).eps)
        return dot(jnp.linalg.pinv(matrix, rtol=rtol, hermitian=True), b)

    return where_needed(wanted, solve, b)
