"""Convex-concave games: min over x, max over y of `fun(x, y, *args)`."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mirrorjax as mj
from bench.helpers import datasets


class Game(NamedTuple):
    fun: Any
    args: tuple
    start: tuple
    domain: tuple = (None, None)

    def gradients(self, players):
        """Each player's gradient of its own loss."""
        for_x, for_y = jax.grad(self.fun, (0, 1))(*players, *self.args)
        return for_x, -for_y


def uniform(n):
    return np.full(n, 1 / n)


def payoff(x, y, A):
    return x @ (A @ y)


def matrix_game(A):
    return Game(payoff, (A,), tuple(map(uniform, A.shape)))


def blotto(ours, theirs, fields):
    """The fields lost less the fields won, for every way to place the troops."""

    def placements(troops):
        ways = itertools.product(range(troops + 1), repeat=fields)
        return np.array([way for way in ways if sum(way) == troops])

    return np.sign(placements(theirs)[None] - placements(ours)[:, None]).sum(-1).astype(float)


def kuhn_poker():
    """The first player's loss in normal form, which is 1/18 at an equilibrium (Kuhn, 1950)."""

    def gain(plan, reply, wins):
        bets_back, calls = reply
        if plan == "bet":
            return 2 * wins if calls else 1
        return wins if not bets_back else 2 * wins if plan == "check and call" else -1

    plans = itertools.product(["bet", "check and call", "check and fold"], repeat=3)
    replies = list(itertools.product(itertools.product([False, True], repeat=2), repeat=3))
    deals = list(itertools.permutations(range(3), 2))
    return -np.array(
        [
            [np.mean([gain(p[i], r[j], np.sign(i - j)) for i, j in deals]) for r in replies]
            for p in plans
        ]
    )


def cvar(returns, level=0.95):
    """The mean loss on the worst days, as a maximum over capped weights on the days."""
    cap = 1 / ((1 - level) * len(returns))
    return matrix_game(-returns.T.copy())._replace(domain=(None, mj.Simplex(upper=cap)))


def _with_costs(w, signs, S, held, cost):
    return w @ S @ w + cost * signs @ (w - held)


def trading_cost(S, cost):
    """Variance plus an L1 cost of trading away from equal weights."""
    start = uniform(len(S)), np.zeros(len(S))
    return Game(_with_costs, (S, start[0], cost), start, (None, mj.Box(-1.0, 1.0)))


def _worst_squares(w, groups, X, y):
    return groups @ jnp.mean((X @ w - y) ** 2, 1)


def worst_regression(rng, groups=12, n=15):
    X, truths = rng.normal(size=(groups, 40, n)), rng.dirichlet(np.ones(n), groups)
    y = np.einsum("gsn,gn->gs", X, truths) + 0.1 * rng.normal(size=(groups, 40))
    return Game(_worst_squares, (X, y), (uniform(n), uniform(groups)))


def _worst_logistic(w, groups, X, y):
    return groups @ jnp.mean(jax.nn.softplus(-y * (X @ w)), 1)


def worst_classifier(rng, groups=6, n=10):
    """Its coefficients are free parameters."""
    X = rng.normal(size=(groups, 100, n)) + rng.normal(size=(groups, 1, n)) / 2
    truths = 1 + rng.normal(size=(groups, n)) / 2
    y = np.sign(np.einsum("gsn,gn->gs", X, truths) + rng.logistic(size=(groups, 100)))
    return Game(_worst_logistic, (X, y), (np.zeros(n), uniform(groups)), (mj.Box(), None))


def stock_games():
    table = datasets.stock_returns()
    returns, covariance = table.dropna().to_numpy(), 252 * table.cov().to_numpy()
    return {
        "CVaR, 20 stocks": cvar(returns),
        "worst day, 20 stocks": matrix_game(-returns.T.copy()),
        "trading cost, 20 stocks": trading_cost(covariance, 0.02),
    }


def all_games(seed=0):
    rng = np.random.default_rng(seed)
    games = {
        "normal, 8 × 8": matrix_game(rng.normal(size=(8, 8))),
        "normal, 30 × 30": matrix_game(rng.normal(size=(30, 30))),
        "normal, 100 × 100": matrix_game(rng.normal(size=(100, 100))),
        "uniform, 200 × 100": matrix_game(rng.uniform(size=(200, 100))),
        "log-normal, 20 × 300": matrix_game(rng.lognormal(size=(20, 300))),
        "Blotto, 6 against 5 on 3 fields": matrix_game(blotto(6, 5, 3)),
        "Blotto, 10 against 8 on 4 fields": matrix_game(blotto(10, 8, 4)),
        "Kuhn poker": matrix_game(kuhn_poker()),
        "worst of 12 regressions": worst_regression(rng),
        "worst of 6 classifiers": worst_classifier(rng),
    }
    if datasets.available():
        games |= {"CVaR, djia": cvar(datasets.price_relatives("djia") - 1)} | stock_games()
    return games
