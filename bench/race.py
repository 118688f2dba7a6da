"""Races `spectral` and `adaptive` against softmax with Adam and GEG, each at its best rate."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj
from bench.helpers import losses, models
from bench.helpers.experiments import first_step, main
from bench.helpers.timing import duration, race
from bench.helpers.training import softmax_adam, standard_error, trainer, worst_of_last_tenth

GAP, LIMIT = 1e-4, 3000
STEPS, BATCH, SEEDS = 1000, 32, 4
MODEL_LIMIT = 2000
ADAM_RATES = np.geomspace(3, 0.003, 13)
GEG_RATES = np.geomspace(3e3, 3e-3, 25)  # Over the range of the first gradient, times n^¾.
FIXED_Q = 0, 0.25, 0.5, 0.75, 1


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


def exact_vectors(quick):
    rows, counts = [], {}
    for name, loss in chosen(quick).items():
        ours, adam = counter(lambda _: mj.spectral(), loss), counter(softmax_adam, loss)
        (theirs, rate), found = tuned(adam, ADAM_RATES), float(ours(0.0, LIMIT))
        geg, _ = tuned(counter(mj.geg, loss), geg_rates(loss))
        fixed, q = tuned(counter(mj.spectral, loss), FIXED_Q)
        calls = {"ours": functools.partial(ours, 0.0, LIMIT)}
        times = race(calls | {"adam": functools.partial(adam, rate, LIMIT)}, 0 if quick else 0.3)
        counts[name] = found, theirs, geg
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
    return rows, counts


def chosen_models(quick):
    found = models.all_models()
    return {"transport": found["transport"]} if quick else found


def model_curves(make, model, settings, steps, batch=None):
    """Settings by seeds by steps."""
    train = trainer(make, model, steps, batch)
    seeds = 1 if model.convex and not batch else model.seeds
    return worst_of_last_tenth(np.array([train(setting, seeds) for setting in settings]))


def best_finals(curves):
    """Each seed's last loss, at the setting whose mean is least."""
    finals = curves[:, :, -1]
    return finals[finals.mean(1).argmin()]


def gradients_to_goal(ours, adam, convex):
    """The gradients that we need, the fewest that Adam does, and the rate at which it does."""
    finals = best_finals(adam)
    best = min(finals.mean(), ours[:, -1].mean()) if convex else finals.mean()
    goal = best + max(GAP * (ours[:, 0].mean() - best), standard_error(finals))
    found, *theirs = np.nan_to_num(
        first_step(np.vstack([[ours], adam]).mean(1) <= goal), nan=np.inf
    )
    return found + 1, min(theirs) + 1, ADAM_RATES[np.argmin(theirs)]


def exact_models(quick):
    rows, counts, steps = [], {}, 100 if quick else MODEL_LIMIT
    for name, model in chosen_models(quick).items():
        (ours,) = model_curves(lambda _: mj.spectral(), model, [0], steps)
        adam = model_curves(softmax_adam, model, ADAM_RATES, steps)
        found, theirs, rate = gradients_to_goal(ours, adam, model.convex)
        entrants = {"ours": (lambda _: mj.spectral(), found), "adam": (softmax_adam, theirs)}
        calls = {
            key: functools.partial(trainer(make, model, int(min(count, steps))), rate, 1)
            for key, (make, count) in entrants.items()
        }
        times = race(calls, 0 if quick else 1)
        counts[name] = found, theirs
        rows.append(
            {
                "model": name,
                "`spectral`": _count(found),
                "Adam": _count(theirs),
                "time, `spectral`": ("> " if found == math.inf else "") + duration(times["ours"]),
                "time, Adam": ("> " if theirs == math.inf else "") + duration(times["adam"]),
                "last loss, `spectral`": f"{ours[:, -1].mean():.5g}",
                "last loss, Adam": f"{best_finals(adam).mean():.5g}",
            }
        )
    return rows, counts


def exact(quick):
    (model_rows, by_model), (vector_rows, by_vector) = exact_models(quick), exact_vectors(quick)
    tables = {
        f"Whole models: gradients to the goal, at most {MODEL_LIMIT:,}.": model_rows,
        f"One vector: gradients to a gap ratio of {GAP:g}, at most {LIMIT:,}.": vector_rows,
    }
    return tables, _figure({"whole models": by_model, "one vector": by_vector})


def _count(gradients):
    return "never" if gradients == math.inf else f"{gradients:,.0f}"


def _figure(panels):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7.5), layout="constrained")
    heights = [len(counts) + 1 for counts in panels.values()]
    column = figure.subplots(len(panels), sharex=True, height_ratios=heights)
    entrants = "mj.spectral(), untuned", "softmax and Adam, best rate", "GEG, best rate"
    for axes, (title, counts) in zip(column, panels.items(), strict=True):
        names = sorted(counts, key=lambda name, counts=counts: -counts[name][0])
        for i, gradients in enumerate(zip(*map(counts.get, names), strict=True)):
            shown = np.minimum(gradients, (1.5 + 0.3 * i) * LIMIT)
            axes.scatter(
                shown, names, 35 if i else 60, label=entrants[i], marker="os^"[i], zorder=3
            )
        axes.axvspan(LIMIT, 2.6 * LIMIT, color="0.9")
        axes.set_title(title, loc="left", fontweight="bold")
        axes.set_ylim(-0.7, len(names) - 0.3)
        axes.grid(alpha=0.3)
    axes.set(xscale="log", xlim=(3, 2.6 * LIMIT), xlabel="gradients to the same accuracy")
    axes.set_xticks([10, 100, 1000, 1.65 * LIMIT], ["10", "100", "1,000", "never"])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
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


def noisy_vectors(quick, steps):
    rows = []
    for name, loss in chosen(quick, sampled=True).items():
        optimum = float(mj.minimize(loss.function, loss.uniform, args=loss.data).value)
        entrants = {"`adaptive`": (mj.adaptive, [1]), "Adam": (softmax_adam, ADAM_RATES)}
        entrants["GEG"] = mj.geg, geg_rates(loss)
        excess = {
            method: final_losses(make, loss, rates, steps).min() - optimum
            for method, (make, rates) in entrants.items()
        }
        ratio = excess["`adaptive`"] / excess["Adam"]
        cells = {method: f"{x:.1e}" for method, x in excess.items()}
        rows.append({"loss": name} | cells | {"`adaptive` over Adam": f"{ratio:.2f}"})
    return rows


def noisy_models(quick, steps):
    rows = []
    for name, model in chosen_models(quick).items():
        (ours,) = model_curves(mj.adaptive, model, [1], steps, BATCH)
        adam = model_curves(softmax_adam, model, ADAM_RATES, steps, BATCH)
        theirs = best_finals(adam)
        lead = 100 * (theirs - ours[:, -1]) / (ours[:, 0] - theirs).mean()
        rows.append(
            {
                "model": name,
                "`adaptive`": f"{ours[:, -1].mean():.5g}",
                "Adam": f"{theirs.mean():.5g}",
                "our lead, % of Adam's fall": f"{lead.mean():+.2f} ± {standard_error(lead):.2f}",
            }
        )
    return rows


def noisy(quick):
    steps = 10 if quick else STEPS
    run = f"{steps:,} steps on batches of {BATCH}"
    return {
        f"Whole models: loss after {run}.": noisy_models(quick, steps),
        f"One vector: excess loss after {run}, {SEEDS} seeds.": noisy_vectors(quick, steps),
    }, None


if __name__ == "__main__":
    main(__doc__, [exact, noisy], "results/race")
