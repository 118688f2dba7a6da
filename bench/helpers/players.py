"""Methods for games, and how many gradients each takes to close the gap."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj

RATES = 2.0 ** np.arange(-7, 9, 0.5)  # In units of 1 over the range of the first gradient.


def gap(game, players, gradients):
    """The sum of the Frank–Wolfe gaps, by sorting. A free parameter may move by 1 + |w|."""

    def of(domain, w, g):
        if isinstance(domain, mj.Box):
            if domain.lower is None:
                return abs(g) @ (1 + abs(w))
            return g @ (w - jnp.where(g > 0, domain.lower, domain.upper))
        if domain is None:
            return g @ w - g.min()
        filled = np.clip(1 - domain.upper * np.arange(len(w)), 0, domain.upper)
        return g @ w - jnp.sort(g) @ filled

    return sum(map(of, game.domain, players, gradients))


def _first_below(game, step, start, tol, limit):
    """The gradients taken until `step`'s gap is `tol` times the first, or inf."""
    goal = tol * gap(game, game.start, game.gradients(game.start))

    def going(carry):
        return (carry[0] < limit) & (carry[1] > goal)

    first = 0, jnp.inf, start
    count, last, _ = jax.lax.while_loop(going, lambda c: (c[0] + 1, *step(c[2], c[0])), first)
    return jnp.where(last <= goal, count, jnp.inf)


def gradients_of(optimizer, game, tol, limit):
    def step(carry, _count):
        players, state = carry
        gradients = game.gradients(players)
        updates, state = optimizer.update(gradients, state, players)
        return gap(game, players, gradients), (optax.apply_updates(players, updates), state)

    start = tuple(map(jnp.asarray, game.start))
    return _first_below(game, step, (start, optimizer.init(start)), tol, limit)


def at_best_rate(q, game, tol, limit):
    """Optimistic gradient descent at q = 0, and optimistic multiplicative weights at q = 1."""
    unit = max(np.ptp(g) for g in game.gradients(game.start))

    def mirror_step(domain):
        if isinstance(domain, mj.Box):
            bounds = domain.lower, domain.upper
            return optax.stateless_with_tree_map(lambda u, w: jnp.clip(w + u, *bounds) - w)
        return mj.mirror_step(mj.links.Tsallis(q), projection="bregman", domain=domain)

    @jax.jit
    def run(rate, limit):
        steps = optax.partition(dict(enumerate(map(mirror_step, game.domain))), (0, 1))
        optimizer = optax.chain(optax.optimistic_gradient_descent(rate), steps)
        return gradients_of(optimizer, game, tol, limit)

    best = math.inf
    for rate in RATES[::-1]:
        best = min(best, float(run(rate / unit, int(min(best, limit)))))
    return best


def predictive_regret_matching(game, tol, limit):
    """PRM+ (Farina, Kroer and Sandholm, 2021) with alternation, on standard simplices only.

    A turn of both players counts as one gradient. Its last point and its quadratic mean are both
    judged, free of charge.
    """
    if game.domain != (None, None):
        return math.nan

    def answer(w, regrets, g):
        regrets = jnp.maximum(regrets + (g @ w - g), 0)
        predicted = jnp.maximum(regrets + (g @ w - g), 0)
        return jnp.where(predicted.sum() > 0, predicted / predicted.sum(), w), regrets

    def step(carry, count):
        (x, y), (for_x, for_y), means = carry
        x, for_x = answer(x, for_x, game.gradients((x, y))[0])
        y, for_y = answer(y, for_y, game.gradients((x, y))[1])
        share = 6 * (count + 1) / ((count + 2) * (2 * count + 3))  # t² over the sum of them.
        means = optax.incremental_update((x, y), means, share)
        gaps = (gap(game, w, game.gradients(w)) for w in ((x, y), means))
        return jnp.minimum(*gaps), ((x, y), (for_x, for_y), means)

    start = game.start, tuple(map(np.zeros_like, game.start)), game.start
    return float(jax.jit(functools.partial(_first_below, game, step, start, tol, limit))())
