"""The cost of a step, a projection and a benchmark iteration, as ratios within one run."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft

import mirrorjax as mj
from bench.helpers.planted import STEPS, first_gradients, stepping
from bench.helpers.timing import duration, race, run_sections, with_leads
from mirrorjax import geometry, links, scqp


def cases(quick, dtypes=("float32", "float64")):
    """Each shape and dtype, as a row's first cells and a batch of planted problems."""
    shapes = [(2, 100)] if quick else [(64, 1000), (1, 50_000)]
    for dtype, (count, n) in itertools.product(dtypes[: 1 if quick else None], shapes):
        with jax.enable_x64(dtype == "float64"):
            keys = jax.random.split(jax.random.key(0), count)
            batch = jax.vmap(functools.partial(scqp.planted, n=n, dtype=dtype))(keys)
            yield {"dtype": dtype, "shape": f"{count} × {n:,}"}, batch


def against_optax(quick):
    """A step through optax, and its lead over `optax.sgd` with `projection_simplex`."""
    for row, batch in cases(quick):
        g = first_gradients(batch)
        calls = {name: stepping(getattr(mj, name.lower())(1.0), g) for name in ("DMD", "GEG", "EG")}
        calls["optax"] = stepping(optax.sgd(1.0), g, jax.vmap(optax.projections.projection_simplex))
        times = race(calls, seconds=0 if quick else 3)
        peer = times.pop("optax")
        ours = {name: f"{duration(t / STEPS)}, {peer / t:.0f}×" for name, t in times.items()}
        yield row | {"optax": duration(peer / STEPS)} | ours


def iteration(quick):
    """The product Qw, and a whole iteration of `scqp.run` with the FW gap in units of it."""

    @jax.jit
    @jax.vmap
    def products(problem):
        return jax.lax.fori_loop(0, 5 * STEPS, lambda _, w: problem.matvec(w), problem.solution)

    for row, batch in cases(quick):
        calls = {"product": functools.partial(products, batch)}
        for name in ("DMD", "GEG", "EG"):
            run = functools.partial(scqp.run, getattr(mj, name.lower())(1.0), steps=5 * STEPS)
            calls[name] = functools.partial(
                jax.jit(jax.vmap(lambda p, run=run: run(p).fw_gap)), batch
            )
        for workers in (1, 2):
            calls[workers] = functools.partial(
                scipy_product(*batch.c.shape, row["dtype"], workers), np.asarray(batch.c)
            )
        times = race(calls, seconds=0 if quick else 4)
        product, peer = times.pop("product"), min(times.pop(1), times.pop(2))
        row |= {"product": duration(product / (5 * STEPS)), "with scipy.fft": duration(peer)}
        yield row | {name: f"{t / product:.2f}" for name, t in times.items()}


def scipy_product(count, n, dtype, workers=1, seed=0):
    """w ↦ Qw for a batch of problems like `scqp.planted`'s, in NumPy and SciPy."""
    rng = np.random.default_rng(seed)
    signs = rng.choice(np.array([-1, 1], dtype), (count, n))
    order = np.concatenate([i * n + rng.permutation(n) for i in range(count)])
    back, eigenvalues = np.argsort(order), (1e3 ** -np.linspace(0, 1, n)).astype(dtype)
    options = {"norm": "ortho", "overwrite_x": True, "workers": workers}

    def product(w):
        spectrum = scipy.fft.dct((w * signs).take(order).reshape(count, n), **options)
        return (
            scipy.fft.idct(spectrum * eigenvalues, **options).take(back).reshape(count, n) * signs
        )

    return product


LINKS = {
    "Tsallis": links.Tsallis(0.25),
    "Kaniadakis": links.Kaniadakis(0.5),
    "Chain(Tsallis, Kaniadakis)": links.Chain(links.Tsallis(0.25), links.Kaniadakis(0.5)),
    "Euler*": links.Euler(0.75, -0.05),
    "ThreeParameter*": links.ThreeParameter(0.4, 0.35, 2.0),
    "Tempesta(sin)*": links.Tempesta(jnp.sin, 0.3, 0.4),
    "Tempesta(exp)*": links.Tempesta(jnp.exp, 0.3, -0.75),
    "Series*": links.Series([0.3, 0.1]),
    "SuperExponential*": links.SuperExponential(0.5, 1.0),
}


def by_link(quick):
    """A float32 step in units of the same rule's Tsallis step. * is inverted numerically."""
    rows = {name: {"link": name} for name in list(LINKS)[: 2 if quick else None]}
    for (case, batch), rule in (
        (c, r) for c in cases(quick, ["float32"]) for r in (mj.geg, mj.dmd)
    ):
        usable = [name for name in rows if rule is mj.dmd or "Super" not in name]
        g = first_gradients(batch)
        times = race({name: stepping(rule(1.0, link=LINKS[name]), g) for name in usable})
        for name, row in rows.items():
            cost = f"{times[name] / times['Tsallis']:.1f}" if name in times else "refused"
            row[f"{rule.__name__.upper()}, {case['shape']}"] = cost
    return list(rows.values())[1:]


def projection(quick):
    """The projection of w − g from the uniform point: optax's, ours, and ours capped at 5/n."""
    project, theirs = (
        jax.jit(f) for f in (geometry.project, jax.vmap(optax.projections.projection_simplex))
    )
    for row, batch in cases(quick):
        w = jnp.full_like(batch.c, 1 / batch.c.shape[1])
        y, domain = w - jax.vmap(scqp.Problem.grad)(batch, w), mj.Simplex(upper=5 * w[0, 0])
        np.testing.assert_allclose(project(y), theirs(y), atol=1e-7)
        calls = {
            "mirrorjax": project,
            "optax": theirs,
            "capped": functools.partial(project, domain=domain),
        }
        yield row | with_leads(
            race({name: functools.partial(f, y) for name, f in calls.items()}, 1)
        )


if __name__ == "__main__":
    run_sections(__doc__, [against_optax, iteration, by_link, projection])
