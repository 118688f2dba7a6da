"""`optimistic` and `minimax`, against other methods for games, CVXPY and HiGHS."""

import functools
import math
import time
import warnings

import cvxpy as cp
import jax
import numpy as np
import scipy.optimize

import mirrorjax as mj
from bench.helpers import games, players
from bench.helpers.timing import duration, race, run_sections, with_leads

GAP_RATIO, LIMIT = 1e-5, 20_000
INDICES = 0.25, 0.5, 1.0
VALUE_ERROR = 1e-6


def _count(gradients):
    return "" if math.isnan(gradients) else f"{gradients:,.0f}".replace("inf", "–")


def gradients(quick):
    """Gradients to a gap ratio of 1e-5. A dash is more than 20,000."""
    limit = 300 if quick else LIMIT
    for name, game in list(games.all_games(seed=100).items())[: 1 if quick else None]:

        @jax.jit
        def ours(q, game=game):
            optimizer = mj.optimistic(q, domain=game.domain)
            return players.gradients_of(optimizer, game, GAP_RATIO, limit)

        counts = {"`optimistic()`": ours(None)}
        counts |= {f"q = {q:g}": ours(q) for q in INDICES}
        counts["OGD"] = players.at_best_rate(0.0, game, GAP_RATIO, limit)
        counts["OMWU"] = players.at_best_rate(1.0, game, GAP_RATIO, limit)
        counts["PRM+"] = players.predictive_regret_matching(game, GAP_RATIO, limit)
        yield {"game": name} | {method: _count(float(x)) for method, x in counts.items()}


def _solver(game, error):
    """`minimax` on this kind of game, asked to certify its value to this error."""

    def solve(*args):
        first = game._replace(args=args).gradients(game.start)
        tol = error / players.gap(game, game.start, first)
        return mj.minimax(game.fun, *game.start, args=args, domain=game.domain, tol=tol)

    return solve


def _by_cvxpy(game, solver):
    w, (data, *rest), domain = cp.Variable(len(game.start[0])), game.args, game.domain[1]
    if isinstance(domain, mj.Box):
        held, cost = rest
        loss = cp.quad_form(w, data) + cost * cp.norm1(w - held)
    elif domain is None:
        loss = cp.max(w @ data)
    else:
        threshold = cp.Variable()
        loss = threshold + domain.upper * cp.sum(cp.pos(w @ data - threshold))
    return cp.Problem(cp.Minimize(loss), [w >= 0, cp.sum(w) == 1]).solve(solver)


def kinks(quick):
    """Losses with a kink on real returns, to 1e-6. CVXPY has the faster of Clarabel and HiGHS."""
    for name, game in list(games.stock_games().items())[-1 if quick else 0 :]:
        jitted = functools.partial(jax.jit(_solver(game, VALUE_ERROR)), *jax.device_put(game.args))
        start = time.perf_counter()
        found = jax.block_until_ready(jitted())
        first = time.perf_counter() - start
        default = functools.partial(mj.minimax, game.fun, *game.start, args=game.args)
        calls = {"mirrorjax": jitted, "eager": functools.partial(default, domain=game.domain)}
        solvers = ["CLARABEL"] if isinstance(game.domain[1], mj.Box) else ["CLARABEL", "SCIPY"]
        calls |= {solver: functools.partial(_by_cvxpy, game, solver) for solver in solvers}
        times = race(calls, 0 if quick else 5)
        times["CVXPY"] = min(times.pop(solver) for solver in solvers)
        times["eager, to rounding error"] = times.pop("eager")
        error = abs(found.value - _by_cvxpy(game, "CLARABEL"))
        assert found.converged and error < VALUE_ERROR
        yield {"loss": name, "steps": int(found.steps), "first": duration(first)} | with_leads(
            times
        )


def _by_highs(A, method, **options):
    """The value, once both strategies are known."""
    m, n = A.shape
    cost, bounds = np.r_[np.zeros(m), 1], [(0, None)] * m + [(None, None)]
    rows = np.c_[A.T, -np.ones(n)], np.zeros(n), [np.r_[np.ones(m), 0]], [1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy passes on the options that it does not know.
        options["presolve"] = False
        return scipy.optimize.linprog(cost, *rows, bounds, method, options=options).fun


def _race_highs(name, payoffs, error, method, **options):
    solve = jax.jit(jax.vmap(_solver(games.matrix_game(payoffs[0]), error)))
    data, times = jax.device_put(payoffs), []
    for _ in range(3):
        start = time.perf_counter()
        found = jax.block_until_ready(solve(data))
        times.append(time.perf_counter() - start)
    start = time.perf_counter()
    values = [_by_highs(A, method, **options) for A in payoffs]
    leads = with_leads({"mirrorjax": min(times), "HiGHS": time.perf_counter() - start})
    row = {"games": name, "converged": int(found.converged.sum()), "first": duration(times[0])}
    difference = abs(found.value - np.array(values)).max()
    return row | leads | {"largest difference": f"{difference:.0e}"}


def highs(quick):
    """Normal payoffs, to a certified duality gap."""
    rng, n, batch = np.random.default_rng(100), *((50, 4) if quick else (2000, 1000))
    small, large = rng.normal(size=(batch, 20, 20)), rng.normal(size=(1, n, n))
    yield _race_highs(f"{batch:,} of 20 × 20, to 1e-6", small, 1e-6, "highs-ds")
    # On a large dense game its interior point method is the faster, and needs no crossover. A much
    # looser tolerance would save a fifth of the time, but then SciPy returns no answer.
    loose = {"ipm_optimality_tolerance": 1e-7, "run_crossover": "off"}
    yield _race_highs(f"{n:,} × {n:,}, to 1e-4", large, 1e-4, "highs-ipm", **loose)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [gradients, kinks, highs])
