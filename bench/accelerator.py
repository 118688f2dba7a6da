"""Steps, iterations, sweeps and QPs at a GPU's sizes, in float32, each beside a yardstick."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirrorjax as mj
from bench.helpers import batches, planted
from bench.helpers.planted import LIMIT, STEPS, TOL
from bench.helpers.timing import duration, first_times, race, run_sections
from mirrorjax import scqp

KEY = jax.random.key(0)
QS = np.linspace(0.05, 0.5, 16, dtype="float32")
ITERATIONS = 50  # In one compiled loop.


def shapes(quick):
    """The runs and n. A sweep has as many runs, as one instance for every 16."""
    return [(32, 100)] if quick else [(4096, 1000), (256, 50_000)]


def measured(calls, quick):
    """The time of each call's first run, and its least time after that."""
    return first_times(calls), race(calls, seconds=0 if quick else 2)


def row(shape, name, times, yardstick, target="", repeats=1):
    first, warm = times
    return {
        "shape": f"{shape[0]:,} × {shape[1]:,}",
        "work": name,
        "first call": duration(first[name]),
        "warm": duration(warm[name] / repeats),
        f"in {yardstick}": f"{warm[name] / warm[yardstick]:.2f}",
        "target": target,
    }


def vmapped(make, values):
    """An optimizer with another of these values for each row of the weights."""

    def update(g, state, w):
        return jax.vmap(lambda x, *rest: make(x).update(*rest))(values, g, state, w)

    return optax.GradientTransformation(jax.vmap(make(values[0]).init), update)


def steps(quick):
    """One step. The floor is `optax.sgd`, which reads w and g and writes w."""
    for runs, n in shapes(quick):
        gradients, qs = planted.first_gradients(planted.problems(KEY, n, runs)), np.resize(QS, runs)
        ours = {
            "EG": mj.eg(1.0),
            "GEG": mj.geg(1.0),
            "DMD": mj.dmd(1.0),
            "EG, rate vmapped": vmapped(mj.eg, 1 - qs),  # It has no q.
            "GEG, q vmapped": vmapped(functools.partial(mj.geg, 1.0), qs),
            "DMD, q vmapped": vmapped(functools.partial(mj.dmd, 1.0), qs),
        }
        project = jax.vmap(optax.projections.projection_simplex)
        calls = {
            "floor": planted.stepping(optax.sgd(1.0), gradients),
            "projected sgd": planted.stepping(optax.sgd(1.0), gradients, project),
        } | {name: planted.stepping(optimizer, gradients) for name, optimizer in ours.items()}
        times = measured(calls, quick)
        for name in calls:
            lead = {"projected sgd over it": f"{times[1]['projected sgd'] / times[1][name]:.1f}"}
            yield row((runs, n), name, times, "floor", "≤ 2.5" * (name in ours), STEPS) | lead


def iterations(quick):
    """One product with Q, and one iteration of `scqp.run` with DMD."""

    def repeated(f):
        return lambda p: jax.lax.fori_loop(0, ITERATIONS, lambda _, w: f(p, w), p.solution)

    work = {
        "rfft and irfft": (repeated(lambda _, w: jnp.fft.irfft(jnp.fft.rfft(w))), "≥ 0.5"),
        "product": (repeated(scqp.Problem.matvec), ""),
        "iteration, gap": (lambda p: scqp.run(mj.dmd(1.0), p, ITERATIONS).fw_gap, "≤ 1.5"),
        "iteration, all metrics": (lambda p: scqp.run(mj.dmd(1.0), p, ITERATIONS), "≤ 2.5"),
    }
    for runs, n in shapes(quick):
        batch = planted.problems(KEY, n, runs)
        calls = {k: functools.partial(jax.jit(jax.vmap(f)), batch) for k, (f, _) in work.items()}
        times = measured(calls, quick)
        for name, (_, target) in work.items():
            yield row((runs, n), name, times, "product", target, ITERATIONS)


def swept(optimizer, n, instances, **grid):
    """A call that gives the steps of each run."""
    options = {"instances": instances, "tol": TOL, "devices": jax.devices()[:1]}
    return lambda: scqp.sweep(optimizer, KEY, n, LIMIT, **options, **grid).steps


def race_to_converge(shape, calls, targets, quick):
    """Rows for calls that each give the steps of their runs. The first is the yardstick."""
    found = {}

    def keeping(name):
        found[name] = np.asarray(calls[name]())

    times = measured({name: functools.partial(keeping, name) for name in calls}, quick)
    for name, taken in found.items():
        converged = taken[np.isfinite(taken)]
        yield row(shape, name, times, next(iter(calls)), targets.get(name, "")) | {
            "converged": f"{converged.size} of {taken.size}",
            "mean steps": f"{converged.mean():.0f}" if converged.size else "",
        }


def sweeps(quick):
    """DMD over 16 values of q to a gap ratio of 1e-4. Only ours also makes the problems."""
    peers = {"by hand": planted.by_hand}
    if importlib.util.find_spec("jaxopt"):
        peers["jaxopt"] = functools.partial(planted.by_jaxopt, formula=planted.stable_step)
    else:
        print("jaxopt is not installed, so its rows are left out.")
    for runs, n in shapes(quick):
        instances = runs // len(QS)
        batch = planted.problems(KEY, n, instances)
        calls = {"`scqp.sweep`": swept(mj.dmd, n, instances, learning_rate=1.0, q=QS)}
        calls |= {k: functools.partial(planted.over_grid(f), batch, QS) for k, f in peers.items()}
        yield from race_to_converge((runs, n), calls, {"by hand": "≥ 2", "jaxopt": "≥ 10"}, quick)


def untuned(quick):
    """The optimizers with nothing to tune, on the same instances and to the same gap."""
    for runs, n in shapes(quick):
        instances = runs // len(QS)
        calls = {
            "DMD": swept(mj.dmd, n, instances, learning_rate=1.0),
            "spectral": swept(mj.spectral, n, instances),
            "adaptive": swept(mj.adaptive, n, instances),
        }
        yield from race_to_converge((instances, n), calls, {}, quick)


def quadratic_programs(quick):
    """`vmap(solve_qp)` and qpax, each at the loosest tolerance at which 99% are right to 1e-4."""
    if not importlib.util.find_spec("qpax"):
        print("qpax is not installed, so its rows are left out.")
    for name, (batch, target) in batches.cases(quick).items():
        solvers = {"mirrorjax": batches.by_mirrorjax}
        if importlib.util.find_spec("qpax"):
            solvers["qpax"] = batches.by_qpax
        calls = {k: functools.partial(f, batch, batches.TOLERANCES[0]) for k, f in solvers.items()}
        first = first_times(calls)
        optimum = batches.optimum(batch)
        found = {k: batches.loosest(f, batch, optimum) for k, f in solvers.items()}
        warm = race({k: call for k, (call, _) in found.items()}, seconds=0 if quick else 2)
        for solver, (_, right) in found.items():
            shape = batch.c.shape
            times = first, warm
            cells = row(shape, solver, times, "mirrorjax", target * (solver == "qpax"))
            yield {"problems": name} | cells | {"right": f"{right:.0%}"}


if __name__ == "__main__":
    run_sections(__doc__, [steps, iterations, sweeps, untuned, quadratic_programs])
