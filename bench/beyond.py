"""What the paper leaves undone: tuned rates, other links, the noise floor and learning q."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj
from bench.helpers import datasets
from bench.helpers.experiments import main, mean_and_deviation
from bench.helpers.planted import problems
from bench.helpers.timing import duration, race
from mirrorjax import links, scqp

TUNING, UNSEEN, TOL = jax.random.key(1), jax.random.key(2), 1e-4


def best(steps):
    """The grid point with the fewest mean steps among those where every run converged."""
    mean = np.nan_to_num(steps.mean(-1), nan=np.inf)
    return np.unravel_index(mean.argmin(), mean.shape), mean.min()


def projected_descent(learning_rate):
    return mj.geg(learning_rate, 0.0, projection="bregman")


def optax_projected_descent(learning_rate):
    def update(g, w):
        return optax.projections.projection_simplex(w - learning_rate * g) - w

    return optax.stateless(update)


def tuned_rates(quick):
    n, count = (100, 2) if quick else (1000, 32)
    methods = {"EG": (mj.eg, 0.1 * n), "GEG": (mj.geg, 3), "DMD": (mj.dmd, 1)}
    if not quick:
        methods["projected gradient"] = projected_descent, 1
        methods["the same, with optax's projection"] = optax_projected_descent, 1
    calls, rows = {}, {}
    for name, (make, unit) in methods.items():
        rates = unit * 2 ** np.arange(0, 3.1, 0.25)
        tuned = projected_descent if make is optax_projected_descent else make
        (i,), _ = best(
            scqp.sweep(tuned, TUNING, n, 600, instances=count, learning_rate=rates).steps
        )

        def call(make=make, rate=rates[i]):
            return scqp.sweep(make, UNSEEN, n, 2000, instances=count, learning_rate=rate).steps

        calls[name], rows[name] = (
            call,
            {"rate": f"{rates[i]:.3g}", "steps": mean_and_deviation(call())},
        )

    # As in a sweep, making the problems is part of the time.
    solve = jax.vmap(lambda problem: mj.solve_qp(problem.matvec, problem.c, tol=TOL).steps)
    calls["`solve_qp`"] = jax.jit(lambda key: solve(problems(key, n, count)))
    calls["`solve_qp`"] = functools.partial(calls["`solve_qp`"], UNSEEN)
    rows["`solve_qp`"] = {
        "rate": "none",
        "steps": mean_and_deviation(np.asarray(calls["`solve_qp`"](), float)),
    }
    times = race(calls, seconds=0 if quick else 6)
    title = (
        f"To a gap ratio of 1e-4 on {count} instances of n = {n:,}; rates tuned on {count} others"
    )
    return {title: [{"method": m} | rows[m] | {"time": duration(times[m])} for m in rows]}, None


# Each family is tried at four settings, picked by the traced index i.
FAMILIES = {
    "Tsallis": (links.Tsallis, [(0,), (0.25,), (0.5,), (1,)]),
    "Kaniadakis": (links.Kaniadakis, [(0.1,), (0.25,), (0.5,), (1,)]),
    "Euler": (links.Euler, [(1, -0.01), (0.75, -0.01), (0.5, -0.05), (0.5, -0.25)]),
    "ThreeParameter": (
        links.ThreeParameter,
        [(0.5, 0.45, 10), (0.4, 0.35, 100), (0.25, 0.2, 10), (0.25, 0, 10)],
    ),
    "Tempesta(sin)": (
        functools.partial(links.Tempesta, jnp.sin),
        [(0.3, -1), (0.7, -0.75), (0.3, -0.5), (0.3, 0.1)],
    ),
    "Chain(Tsallis, Kaniadakis)": (
        lambda q, kappa: links.Chain(links.Tsallis(q), links.Kaniadakis(kappa)),
        [(0, 0.1), (0.25, 0.1), (0.25, 0.5), (1, 0.5)],
    ),
    "SuperExponential": (links.SuperExponential, [(0.1, 1), (0.5, 1), (0.5, 2), (3, 1)]),
}
RULES = {
    "GEG": (mj.geg, False),
    "DMD": (mj.geg, True),
    "MMD": (mj.mmd, False),
    "dual MMD": (mj.mmd, True),
    "GEG, Bregman": (functools.partial(mj.geg, projection="bregman"), False),
    "DMD, Bregman": (functools.partial(mj.geg, projection="bregman"), True),
}


def _entrant(rule, family, typical_weight):
    """Makes an optimizer whose rate is `factor` in units that suit its link."""
    (step, dual), (make, settings) = RULES[rule], FAMILIES[family]

    def optimizer(i, factor):
        link = make(*jnp.asarray(settings, float)[jnp.asarray(i, int)])
        link = links.Dual(link) if dual else link
        return step(factor * link.derivative(typical_weight), link=link)

    return optimizer


@functools.partial(jax.jit, static_argnums=0)
def _first_to_converge(make, grid, Q, c):
    """Runs a grid on a dense problem until one point converges. Returns its steps, and NaNs."""

    def gap(w):
        g = w @ Q + c
        return jnp.sum(w * g, -1) - g.min(-1)

    @jax.vmap
    def step(point, w, state):
        updates, state = make(*point).update(w @ Q + c, state, w)
        return optax.apply_updates(w, updates), state

    w = jnp.full((len(grid), len(c)), 1 / len(c))
    target, state = TOL * gap(w), jax.vmap(lambda point, w: make(*point).init(w))(grid, w)
    count, w, _ = jax.lax.while_loop(
        lambda x: (x[0] < 1000) & ~jnp.any(gap(x[1]) <= target),
        lambda x: (x[0] + 1, *step(grid, *x[1:])),
        (0, w, state),
    )
    return jnp.where(gap(w) <= target, count, jnp.nan)


def other_links(quick):
    entrants = [(rule, "Tsallis") for rule in RULES]
    entrants += [
        (r, f)
        for r in ("GEG", "DMD")
        for f in list(FAMILIES)[1:]
        if (r, f) != ("GEG", "SuperExponential")
    ]
    real = {
        name: datasets.dense_problems()[name]
        for name in ("port2", "DUAL2", "port5", "Proposition 99")
    }
    if quick:
        entrants, real = entrants[:1], {"port2": real["port2"]}
    rows, indices = [], np.arange(4)
    for rule, family in entrants:
        settings, row = FAMILIES[family][1], {"rule": rule, "link": family}

        def cell(steps, settings=settings):
            (i, _), mean = best(steps)
            return f"{mean:.0f} ({', '.join(map(str, settings[i]))})" if mean < np.inf else "never"

        factors = 2 ** np.arange(0, 3.1, 0.25)
        planted = scqp.sweep(
            _entrant(rule, family, 0.01),
            TUNING,
            1000,
            50 if quick else 300,
            instances=4,
            i=indices,
            factor=factors,
        )
        row["planted"] = cell(planted.steps)

        grid = np.array(list(itertools.product(indices, 2 ** np.arange(-1, 8.1, 0.5))))
        make = _entrant(rule, family, 0.05)
        for name, (Q, c) in real.items():
            largest = np.linalg.norm(Q, 2)
            steps = _first_to_converge(make, grid, Q / largest, c / largest)
            row[name] = cell(np.asarray(steps).reshape(4, -1, 1))
        rows.append(row)
        print(f"{rule} with {family}: done", flush=True)
    return {"Fewest steps to a gap ratio of 1e-4, with the link's parameters": rows}, None


def noise_floor(quick):
    n, count, steps = (100, 2, 20) if quick else (1000, 16, 4000)

    def gaps(schedule, problem, key):
        optimizer = mj.dmd(schedule)

        def gap(w):
            g = problem.grad(w)
            return w @ g - g.min()

        def step(carry, t):
            w, mean, state = carry
            g = scqp.add_noise(jax.random.fold_in(key, t), problem.grad(w), 20.0)
            updates, state = optimizer.update(g, state, w)
            w = optax.apply_updates(w, updates)
            # The running mean starts afresh halfway.
            return (
                w,
                optax.incremental_update(w, mean, 1 / jnp.maximum(t - steps // 2 + 1, 1)),
                state,
            ), None

        w = jnp.full(n, 1 / n)
        (last, mean, _), _ = jax.lax.scan(step, (w, w, optimizer.init(w)), jnp.arange(steps))
        return gap(last) / gap(w), gap(mean) / gap(w)

    schedules = {
        "1": 1.0,
        "1 / √(1 + t/100)": lambda t: (1 + t / 100) ** -0.5,
        "1 / (1 + t/100)": lambda t: 1 / (1 + t / 100),
        "from 1 down to 0, linearly": optax.linear_schedule(1.0, 0.0, steps),
    }
    rows, batch = [], (problems(UNSEEN, n, count), jax.random.split(TUNING, count))
    for name, schedule in list(schedules.items())[: 1 if quick else None]:
        last, mean = jax.jit(jax.vmap(functools.partial(gaps, schedule)))(*batch)
        rows.append(
            {
                "rate": name,
                "last iterate": f"{last.mean():.1e}",
                "mean of the second half": f"{mean.mean():.1e}",
            }
        )
    return {f"Gap ratio of DMD after {steps:,} steps at 20 dB, over {count} instances": rows}, None


def learning_q(quick):
    n, steps, rounds = (100, 9, 2) if quick else (1000, 100, 120)
    training, unseen = problems(TUNING, n, 8), problems(UNSEEN, n, 32)

    def loss(method, theta, batch, checkpoint=True):
        def run(problem):
            optimizer = method(jnp.exp(theta[1]), jax.nn.sigmoid(theta[0]))
            return jnp.log10(
                scqp.run(optimizer, problem, steps, checkpoint=checkpoint).primal_gap[-1]
            )

        return jax.vmap(run)(batch).mean()

    rows, memory, start = [], [], jnp.array([np.log(1 / 3), 0.0])
    for name, method in [("GEG", mj.geg), ("DMD", mj.dmd)][: 1 if quick else None]:
        value_and_grad = jax.jit(
            jax.value_and_grad(functools.partial(loss, method)), static_argnums=2
        )
        outer = optax.chain(
            optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.1, rounds))
        )
        theta, state, seen = start, outer.init(start), []
        for _ in range(rounds):
            value, g = value_and_grad(theta, training, True)
            seen.append((float(value), theta))
            updates, state = outer.update(g, state)
            theta = optax.apply_updates(theta, updates)
        score = jax.jit(functools.partial(loss, method))
        for how, theta in (("paper", start), ("learned", min(seen, key=lambda x: x[0])[1])):
            rows.append(
                {
                    "method": name,
                    "settings": how,
                    "q": f"{jax.nn.sigmoid(theta[0]):.2f}",
                    "rate": f"{np.exp(theta[1]):.3g}",
                }
                | {"8 training instances": f"{10 ** score(theta, training):.1e}"}
                | {"32 unseen instances": f"{10 ** score(theta, unseen):.1e}"}
            )
        sizes = (
            value_and_grad.lower(start, training, on).compile().memory_analysis()
            for on in (False, True)
        )
        plain, lean = (f"{size.temp_size_in_bytes / 2**20:.1f} MiB" for size in sizes)
        memory.append({"method": name, "without checkpoints": plain, "with": lean})
    return {
        f"Geometric mean of the primal gap after {steps} steps": rows,
        "Memory of one gradient": memory,
    }, None


if __name__ == "__main__":
    main(__doc__, [tuned_rates, other_links, noise_floor, learning_q], "results/beyond")
