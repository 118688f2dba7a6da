"""Races `spectral` and `adaptive` against softmax with Adam and GEG, each at its best rate."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj
from bench import losses
from bench.experiments import main
from bench.timing import duration, race

GAP, LIMIT = 1e-4, 3000
STEPS, BATCH, SEEDS = 1000, 32, 4
ADAM_RATES = np.geomspace(3, 0.003, 13)
GEG_RATES = np.geomspace(3e3, 3e-3, 25)  # Over the range of the first gradient, times n^¾.
FIXED_Q = 0, 0.25, 0.5, 0.75, 1


def softmax_adam(rate):
    """Adam on logits, as an optimizer of the weights."""
    adam = optax.adam(rate)

    def update(g, state, w):
        change, moments = adam.update(w * (g - w @ g), state[1])
        logits = state[0] + change
        return jax.nn.softmax(logits) - w, (logits, moments)

    return optax.GradientTransformation(lambda w: (0 * w, adam.init(w)), update)


def geg_rates(loss):
    return GEG_RATES / loss.n**0.75 / float(np.ptp(jax.grad(loss)(loss.uniform)))


def counter(make, loss):
    """(setting, limit) ↦ the gradients that `make(setting)` needs to reach the gap, or inf."""

    @jax.jit
    def count(data, setting, limit):
        optimizer, w = make(setting), loss.uniform
        gradient = jax.grad(lambda w: loss.function(w, *data))
        g = gradient(w)

        goal = GAP * (w @ g - g.min())

        def met(w, g):
            return w @ g - g.min() <= goal

        def step(carry):
            k, w, g, state = carry
            updates, state = optimizer.update(g, state, w)
            w = optax.apply_updates(w, updates)
            return k + 1, w, gradient(w), state

        start = 1, w, g, optimizer.init(w)
        k, w, g, _ = jax.lax.while_loop(lambda c: (c[0] < limit) & ~met(*c[1:3]), step, start)
        return jnp.where(met(w, g), k, jnp.inf)

    return functools.partial(count, loss.data)


def tuned(count, settings):
    """The fewest gradients over the settings, and the setting that needs them."""
    best = math.inf, float(settings[len(settings) // 2])
    for setting in map(float, settings):
        found = float(count(setting, int(min(best[0], LIMIT))))
        best = (found, setting) if found < best[0] else best
    return best


def chosen(quick, sampled=False):
    found = {name: x for name, x in losses.all_losses().items() if x.sampled or not sampled}
    return {"ashr": found["ashr"]} if quick else found


def exact(quick):
    rows, counts = [], {}
    for name, loss in chosen(quick).items():
        ours, adam = counter(lambda _: mj.spectral(), loss), counter(softmax_adam, loss)
        (theirs, rate), found = tuned(adam, ADAM_RATES), float(ours(0.0, LIMIT))
        geg, _ = tuned(counter(mj.geg, loss), geg_rates(loss))
        fixed, q = tuned(counter(mj.spectral, loss), FIXED_Q)
        calls = {"ours": functools.partial(ours, 0.0, LIMIT)}
        times = race(calls | {"adam": functools.partial(adam, rate, LIMIT)}, 0 if quick else 0.3)
        counts[name] = found, theirs, geg, fixed, times["ours"] < times["adam"]
        rows.append(
            {
                "loss": name,
                "`spectral`": _count(found),
                "Adam": _count(theirs),
                "GEG": _count(geg),
                "best fixed q": f"{_count(fixed)} ({q:g})",
                "time, `spectral`": duration(times["ours"]),
                "time, Adam": ("> " if theirs == math.inf else "") + duration(times["adam"]),
            }
        )
    found, theirs, _, fixed, sooner = np.array(list(counts.values())).T
    summary = {
        "losses": len(found),
        "a third of Adam's gradients or fewer": int(np.sum(3 * found <= np.fmin(theirs, LIMIT))),
        "more than Adam's": int(np.sum(found > theirs)),
        "less time than Adam": int(sooner.sum()),
        "median over the best fixed q": f"{np.median(found / fixed):.2f}",
    }
    title = f"Gradients to a gap ratio of {GAP:g}, at most {LIMIT:,}."
    return {title: rows, "In all.": [summary]}, _figure(counts)


def _count(gradients):
    return "never" if gradients == math.inf else f"{gradients:,.0f}"


def _figure(counts):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6), layout="constrained")
    axes, names = figure.subplots(), sorted(counts, key=lambda name: -counts[name][0])
    entrants = "mj.spectral(), untuned", "softmax and Adam, best rate", "GEG, best rate"
    for i, (label, marker) in enumerate(zip(entrants, "os^", strict=True)):
        gradients = [min(counts[name][i], (1.5 + 0.3 * i) * LIMIT) for name in names]
        axes.scatter(gradients, names, label=label, marker=marker, s=60 if i == 0 else 35, zorder=3)
    axes.axvspan(LIMIT, 2.6 * LIMIT, color="0.9")
    axes.set(xscale="log", xlim=(3, 2.6 * LIMIT), xlabel="gradients to a gap ratio of 1e-4")
    axes.set_xticks([10, 100, 1000, 1.65 * LIMIT], ["10", "100", "1,000", "never"])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def final_losses(make, loss, settings, steps):
    """For each setting, the mean loss over seeds after minibatch steps with a linear decay."""

    def run(data, setting, key):
        optimizer, w = make(optax.linear_schedule(setting, 0.0, steps)), loss.uniform

        def step(carry, rows):
            w, state = carry
            g = jax.grad(loss.function)(w, *(x[rows] for x in data))
            updates, state = optimizer.update(g, state, w)
            return (optax.apply_updates(w, updates), state), None

        batches = jax.random.randint(key, (steps, BATCH), 0, len(data[0]))
        return loss.function(jax.lax.scan(step, (w, optimizer.init(w)), batches)[0][0], *data)

    seeds = jax.jit(jax.vmap(run, (None, None, 0)))
    keys = jax.random.split(jax.random.key(0), SEEDS)
    means = [seeds(loss.data, float(setting), keys).mean() for setting in settings]
    return np.nan_to_num(means, nan=np.inf)


def noisy(quick):
    rows, ratios, steps = [], [], 10 if quick else STEPS
    for name, loss in chosen(quick, sampled=True).items():
        optimum = float(mj.minimize(loss.function, loss.uniform, args=loss.data).value)
        entrants = {"`adaptive`": (mj.adaptive, [1]), "Adam": (softmax_adam, ADAM_RATES)}
        entrants["GEG"] = mj.geg, geg_rates(loss)
        excess = {
            method: final_losses(make, loss, rates, steps).min() - optimum
            for method, (make, rates) in entrants.items()
        }
        ratios.append(excess["`adaptive`"] / excess["Adam"])
        cells = {method: f"{x:.1e}" for method, x in excess.items()}
        rows.append({"loss": name} | cells | {"`adaptive` over Adam": f"{ratios[-1]:.2f}"})
    summary = {
        "losses": len(ratios),
        "below Adam": int(np.sum(np.array(ratios) < 1)),
        "worst ratio": f"{max(ratios):.2f}",
    }
    title = f"Excess loss after {steps:,} steps on batches of {BATCH}, mean of {SEEDS} seeds."
    return {title: rows, "In all.": [summary]}, None


if __name__ == "__main__":
    main(__doc__, [exact, noisy], "results/race")
