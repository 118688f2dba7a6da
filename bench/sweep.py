"""A DMD sweep of 16 values of q × 64 instances at n = 1,000, in float32, to a gap ratio of 1e-4."""

import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import mirrorjax as mj
from bench.helpers.planted import LIMIT, TOL, by_jaxopt, over_grid, problems
from bench.helpers.timing import duration, race, run_sections
from mirrorjax import scqp

KEY = jax.random.key(0)


def sizes(quick):
    """n, the instances and the values of q."""
    n, instances, count = (100, 2, 2) if quick else (1000, 64, 16)
    return n, instances, np.linspace(0.05, 0.5, count).astype("float32")


def ours(n, instances, qs):
    return scqp.sweep(
        mj.dmd, KEY, n, LIMIT, instances=instances, tol=TOL, learning_rate=1.0, q=qs
    ).steps


def numpy_run(problem, q):
    """One run, with SciPy's DCT and the form of the step that float32 can bear."""
    n, a, c, signs = len(problem.c), 1 - q, problem.c, problem._Q.signs.astype(problem.c.dtype)
    order = np.empty(n, int)
    order[np.r_[0:n:2, np.arange(1, n, 2)[::-1]]] = problem._Q.order
    back, eigenvalues = np.argsort(order), (1e3 ** -np.linspace(0, 1, n)).astype(c.dtype)
    w, target = np.full_like(c, 1 / n), None
    for step in range(LIMIT + 1):
        spectrum = scipy.fft.dct((w * signs)[order], norm="ortho", overwrite_x=True) * eigenvalues
        g = scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True)[back] * signs + c
        g -= w @ g
        target = -TOL * g.min() if target is None else target
        if -g.min() <= target:
            return step
        w = np.expm1(a * np.log1p(np.maximum(np.expm1(np.log1p(a * w) / a) - g, 0)))
        w /= w.sum()
    return np.nan


def against_peers(quick):
    """The same runs by each. Only mirrorjax's time includes making the problems."""
    n, instances, qs = sizes(quick)
    batch = problems(KEY, n, instances)
    singles = [jax.tree.map(lambda x, i=i: np.asarray(x)[i], batch) for i in range(instances)]
    calls = {
        "`scqp.sweep`": functools.partial(ours, n, instances, qs),
        "NumPy and SciPy loop": lambda: np.array([[numpy_run(p, q) for p in singles] for q in qs]),
        "jaxopt, vmapped": functools.partial(over_grid(by_jaxopt), batch, qs),
    }
    steps = {}
    times = race(
        {name: lambda n=name: steps.update({n: np.asarray(calls[n]())}) for name in calls},
        seconds=0 if quick else 100,
    )
    for name, seconds in times.items():
        yield {
            "program": name,
            "time": duration(seconds),
            "relative": f"{seconds / times['`scqp.sweep`']:.1f}",
            "converged": f"{np.isfinite(steps[name]).sum()} of {np.size(steps[name])}",
            "mean steps": f"{np.nanmean(steps[name]):.0f}",
        }


def as_printed(quick):
    """Runs that converge within 1,000 steps at n = 50,000 and q = 0.25, of 4."""
    n = 100 if quick else 50_000
    printed = jax.jit(jax.vmap(by_jaxopt, (0, None)))(problems(KEY, n, 4), 0.25)
    for name, steps in {"mirrorjax": ours(n, 4, 0.25), "the printed formulas": printed}.items():
        yield {"program": name, "converged": int(np.isfinite(steps).sum())}


def profile(quick):
    """Where one step of one run goes, in one batch of 32 runs."""
    runs, steps = 32, 200
    batch = problems(KEY, sizes(quick)[0], runs)

    def repeated(f):
        loop = jax.jit(
            jax.vmap(lambda p: jax.lax.fori_loop(0, steps, lambda _, w: f(p, w), p.solution))
        )
        return functools.partial(loop, batch)

    whole = jax.jit(jax.vmap(lambda p, q: scqp.run(mj.dmd(1.0, q), p, steps).fw_gap))
    times = race(
        {
            "the two FFTs": repeated(lambda _, w: jnp.fft.irfft(jnp.fft.rfft(w))),
            "the product Qw": repeated(scqp.Problem.matvec),
            "the whole step": functools.partial(whole, batch, jnp.full(runs, 0.25)),
        }
    )
    return [{"part": name, "time": duration(t / steps / runs)} for name, t in times.items()]


def more_instances(quick):
    """Ten times the instances, at four values of q, with the default memory budget."""
    n, instances, qs = sizes(quick)
    first = None
    for count in (instances, 10 * instances):
        seconds = race({0: functools.partial(ours, n, count, qs[::4])}, seconds=0)[0]
        first, peak = first or seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        yield {
            "instances": count,
            "time": duration(seconds),
            "relative": f"{seconds / first:.1f}",
            "peak memory of the process": f"{peak:.0f} MiB",
        }


if __name__ == "__main__":
    run_sections(__doc__, [more_instances, against_peers, profile, as_printed])
