"""Other solvers of the simplex QP, each at its best settings for a given gap.

Every function yields candidates: calls without arguments that return weights. `fastest` keeps
those whose weights, clipped and normalized, meet the gap as NumPy computes it.
"""

import contextlib
import functools
import io
import warnings

import clarabel
import cvxcla
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
import qpax
import scipy.sparse

from bench.helpers.timing import race

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt says it is no longer maintained.
    import jaxopt

TOLERANCES = [10.0**-k for k in range(3, 15)]


def gap_ratio(gradient, n):
    """The Frank–Wolfe gap of some weights over that of the uniform point, in float64 NumPy."""

    def gap(w):
        w = np.maximum(np.asarray(w, float), 0)
        w = w / w.sum() if w.sum() > 0 else w * np.nan
        g = np.asarray(gradient(w))
        return w @ (g - g.min())

    start = gap(np.ones(n))
    return lambda w: gap(w) / start


def fastest(candidates, good):
    """The quickest candidate whose result is `good`, or None."""
    passed = {call: call for call in candidates if good(call())}
    if len(passed) < 2:
        return next(iter(passed), None)
    times = race(passed, seconds=0)
    return min(times, key=times.get)


def _loosest(make, good):
    """The candidate with the loosest tolerance that is good enough, if there is one."""
    return [
        call
        for call in [next(filter(lambda call: good(call()), map(make, TOLERANCES)), None)]
        if call
    ]


def _daqp_constraints(n, cap=1e30):
    sense = np.append(np.zeros(n), 5).astype(np.intc)
    return np.ones((1, n)), np.append(np.full(n, cap), 1), np.append(np.zeros(n), 1), sense


def daqp_cold(Q, c, good):
    constraints = _daqp_constraints(len(c))
    for prox in ({}, {"eps_prox": 1e-6, "eta_prox": 1e-12}):
        yield from _loosest(
            lambda tol, prox=prox: (
                lambda: daqp.solve(Q, c, *constraints, primal_tol=tol, **prox)[0]
            ),
            good,
        )


def daqp_warm(Q, cs, cap=1e30):
    """Solves for each c in turn, keeping the factorization and the active set."""
    model = daqp.Model()
    model.setup(Q, cs[0], *_daqp_constraints(len(Q), cap))
    model.settings = {"primal_tol": 1e-10}
    weights = []
    for c in cs:
        model.update(f=c)
        weights.append(model.solve()[0].copy())
    return weights


def critical_line(Q, mean, appetites, cap):
    """cvxcla's frontier at c = −t·mean. Between its turning points the weights are linear in t."""
    n = len(Q)
    bounds = {"lower_bounds": np.zeros(n), "upper_bounds": np.full(n, cap)}
    turns = cvxcla.CLA(
        mean=mean, covariance=Q, a=np.ones((1, n)), b=np.ones(1), **bounds
    ).turning_points
    turns = [turn for turn in reversed(turns) if np.isfinite(turn.lamb)]
    knots, weights = [turn.lamb for turn in turns], np.array([turn.weights for turn in turns])
    return np.array([np.interp(appetites, knots, column) for column in weights.T]).T


def _sparse_form(Q):
    n = len(Q)
    return scipy.sparse.csc_matrix(np.triu(Q)), scipy.sparse.csc_matrix(
        np.vstack([np.ones(n), -np.eye(n)])
    )


def clarabel_qp(Q, c, good):
    (P, A), b = _sparse_form(Q), np.eye(len(c) + 1)[0]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(c))]

    def make(tol):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, tol, tol
        return lambda: clarabel.DefaultSolver(P, c, A, b, cones, settings).solve().x

    return _loosest(make, good)


def osqp_qp(Q, c, good):
    (P, A), upper = _sparse_form(Q), np.eye(len(c) + 1)[0]
    lower, solver = np.append(1, np.full(len(c), -np.inf)), osqp.OSQP()

    def solve(tol, polishing):
        settings = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "max_iter": 20_000}
        solver.setup(P, c, A, lower, upper, verbose=False, **settings)
        with contextlib.redirect_stdout(io.StringIO()):
            return solver.solve(raise_error=False).x

    for polishing in (True, False):
        yield from _loosest(lambda tol, p=polishing: functools.partial(solve, tol, p), good)


@jax.jit
def _qpax(Q, c, tol):
    n = len(c)
    constraints = jnp.ones((1, n)), jnp.ones(1), -jnp.eye(n), jnp.zeros(n)
    return qpax.solve_qp(Q, c, *constraints, solver_tol=tol, max_iter=60)[0]


def qpax_qp(Q, c, good):
    Q, c = jnp.asarray(Q), jnp.asarray(c)
    return _loosest(lambda tol: functools.partial(_qpax, Q, c, jnp.asarray(tol)), good)


def _first_order(make, stepsizes, matvec, c, target, limit):
    """A jaxopt solver that is told how many steps it needs, so it spends nothing on stopping."""

    def value_and_grad(w, matvec, c):
        product = matvec(w)
        return w @ (product / 2 + c), product + c

    @functools.partial(jax.jit, static_argnums=0)
    def iterate(stepsize, matvec, c, steps, target=None):
        solver, w = make(value_and_grad, stepsize), jnp.full_like(c, 1 / len(c))

        def gap(w):
            g = matvec(w) + c
            return w @ (g - g.min())

        def going(carry):
            more = carry.state.iter_num < steps
            return more if target is None else more & (gap(carry.params) > target * gap(w))

        start = jaxopt.OptStep(w, solver.init_state(w, 1.0, matvec, c))
        return jax.lax.while_loop(going, lambda s: solver.update(*s, 1.0, matvec, c), start)

    for stepsize in stepsizes:
        steps = int(iterate(stepsize, matvec, c, limit, target).state.iter_num)
        if steps < limit:
            yield lambda s=stepsize, steps=steps: iterate(s, matvec, c, steps).params


def projected_gradient(matvec, c, target, limit, stepsizes=(0.0, 1.0, 2.0)):
    """FISTA with a line search, and with steps of 1/L and longer. Q's norm must be 1."""

    def make(fun, stepsize):
        projection = jaxopt.projection.projection_simplex
        return jaxopt.ProjectedGradient(fun, projection, value_and_grad=True, stepsize=stepsize)

    return _first_order(make, stepsizes, matvec, c, target, limit)


def mirror_descent(matvec, c, target, limit):
    """Entropic mirror descent at six rates."""

    def make(fun, stepsize):
        @jax.custom_vjp
        def loss(w, matvec, c):  # One product per gradient, where autodiff would take two.
            return fun(w, matvec, c)[0]

        loss.defvjp(lambda *args: fun(*args), lambda g, seed: (seed * g, None, None))
        step = jaxopt.MirrorDescent.make_projection_grad(lambda y, _: jax.nn.softmax(y), jnp.log)
        return jaxopt.MirrorDescent(loss, step, stepsize)

    return _first_order(
        make, tuple(len(c) * x for x in (0.03, 0.1, 0.2, 0.3, 0.5, 1)), matvec, c, target, limit
    )
