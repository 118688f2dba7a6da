"""`optimistic`, and the chain for noisy gradients, on games with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from bench.helpers import games
from mirrorjax import links
from tests.reference import game_value

pytestmark = pytest.mark.usefixtures("exact_gradients")


def play(optimizer, gradients, start, steps):
    """The players after each step."""

    def step(carry, count):
        players, state = carry
        updates, state = optimizer.update(gradients(players, count), state, players)
        players = optax.apply_updates(players, updates)
        return (players, state), players

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps))[1]


def matrix_path(optimizer, A, start, steps):
    return play(optimizer, lambda w, _: (A @ w[1], -w[0] @ A), start, steps)


def exploitability(A, x, y):
    return np.max(np.asarray(x) @ A, -1) - np.min(np.asarray(y) @ A.T, -1)


@pytest.mark.cpu  # With other rounding, one run in 15 strays to a few times this bound.
def test_the_last_point_converges_and_stays_at_any_scale_and_from_a_vertex(rng):
    A, uniform, vertex = rng.normal(size=(30, 30)), games.uniform(30), np.eye(30)[0]
    run = jax.jit(lambda A, w: matrix_path(mj.optimistic(), A, (w, w), 6000))
    for scale, start in ((1, uniform), (1e-15, uniform), (1e25, uniform), (1, vertex)):
        x, y = run((scale * A).astype("float32"), start.astype("float32"))
        assert x.dtype == np.float32 and exploitability(A, x, y)[3000:].max() < 1e-4


@pytest.mark.slow
def test_rows_of_different_sizes_and_a_pure_equilibrium(rng):
    start = (games.uniform(12),) * 2
    run = jax.jit(lambda A: matrix_path(mj.optimistic(), A, start, 20_000))
    uneven = rng.normal(size=(12, 12)) * np.logspace(-1.5, 1.5, 12)[:, None]
    for A in (uneven, np.add.outer(np.arange(12.0), np.arange(12.0))):
        x, y = run(A)
        assert exploitability(A, x[-1], y[-1]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    # Kaniadakis's exponential has a power's tail, so unused weights fall only as 1/t².
    ("link", "error"),
    [(links.Tsallis(0.5), 1e-8), (links.Kaniadakis(0.5), 1e-3)],
    ids=repr,
)
def test_other_links_find_the_value_of_kuhn_poker(link, error):
    game = games.matrix_game(games.kuhn_poker())
    x, y = matrix_path(mj.optimistic(link=link), *game.args, game.start, 1000)
    assert exploitability(*game.args, x[-1], y[-1]) < error
    assert_allclose(game.fun(x[-1], y[-1], *game.args), 1 / 18, atol=error)


@pytest.mark.slow
def test_short_sales_against_capped_weights(rng):
    A, domain = rng.normal(size=(4, 60)), (mj.Simplex(lower=-np.inf), mj.Simplex(upper=0.1))
    x, _ = matrix_path(mj.optimistic(domain=domain), A, games.matrix_game(A).start, 2000)
    assert_allclose(np.sort(x[-1] @ A)[-10:].mean(), game_value(A, None, 0.1), rtol=1e-8)


@pytest.mark.slow
def test_it_stays_at_equilibria_on_vertices_and_with_ties(rng):
    payoffs = rng.normal(size=(40, 3, 8)).round().astype("float32")
    start = tuple(games.uniform(n).astype("float32") for n in (3, 8))
    optimizer = mj.optimistic(domain=(None, mj.Simplex(upper=0.25)))
    paths = jax.jit(jax.vmap(lambda A: matrix_path(optimizer, A, start, 10_000)))(payoffs)
    x, y = (np.asarray(w)[:, 2000:] for w in paths)
    worst, best = np.sort(x @ payoffs)[..., -4:].mean(-1), (y @ payoffs.swapaxes(1, 2)).min(-1)
    assert np.max(worst - best) < 1e-4


@pytest.mark.slow
def test_players_as_the_rows_of_one_array_who_start_at_rest():
    wins = np.array([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0]])

    def gradients(w, count):
        return jnp.where(count < 5, 0.0, w[::-1] @ wins)

    path = play(mj.optimistic(), gradients, np.full((2, 3), 1 / 3), 300)
    assert_allclose(path[-1], [[1 / 2, 1 / 3, 1 / 6]] * 2, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("loose_promotion")
def test_the_worst_group_on_minibatches_and_on_all_the_data(rng):
    game, steps = games.worst_classifier(rng), 3000
    (X, labels), batches = game.args, jnp.asarray(rng.integers(0, 100, (steps, 8)))

    def worst(w):
        return np.logaddexp(0, -labels * (X @ np.asarray(w))).mean(1).max()

    def noisy(players, count):
        batch = tuple(jnp.asarray(x)[:, batches[count]] for x in game.args)
        return game._replace(args=batch).gradients(players)

    decay = optax.linear_schedule(1.0, 0.0, steps)
    chain = optax.partition(
        {0: optax.adam(lambda t: 0.05 * decay(t)), 1: mj.adaptive(decay)}, (0, 1)
    )
    exact = mj.optimistic(domain=game.domain)
    w, groups = (x[-1] for x in play(exact, lambda w, _: game.gradients(w), game.start, 500))
    assert abs(game.gradients((w, groups))[0]).max() < 1e-9
    assert_allclose(worst(w), game.fun(w, groups, *game.args), rtol=1e-9)
    assert worst(play(chain, noisy, game.start, steps)[0][-1]) < 1.05 * worst(w)
