"""Races `solve_qp` against other solvers, in float64, to the same gap as NumPy computes it."""

import argparse
import functools
import itertools
import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import mirrorjax as mj
from bench.helpers import datasets, peers
from bench.helpers.families import frank_wolfe_gap
from bench.helpers.timing import duration, race, run_sections, with_leads
from mirrorjax import links, scqp

DENSE_GAP, PLANTED_GAP = 1e-8, 1e-6
FRONTIER_SECONDS = 30  # Cold DAQP takes several in each round.


def ours(Q, c, tol, **options):
    solve = jax.jit(lambda Q, c: mj.solve_qp(Q, c, tol=tol, **options).weights)
    return functools.partial(solve, Q if callable(Q) else jnp.asarray(Q), jnp.asarray(c))


def compare(entrants, good):
    """A row of times, and how many times faster than the best peer mirrorjax is."""
    calls = {name: peers.fastest(candidates, good) for name, candidates in entrants.items()}
    times = race({name: call for name, call in calls.items() if call})
    times = {name: times.get(name, math.inf) for name in calls}
    lead = min(t for name, t in times.items() if name != "mirrorjax") / times["mirrorjax"]
    return {name: duration(t) for name, t in times.items()} | {
        "lead": f"{lead:.2f}×" if lead < math.inf else "–"
    }


def within(target, gradient, n):
    ratio = peers.gap_ratio(gradient, n)
    return lambda w: ratio(w) <= target


def first_order_peers(matvec, c, target, limit):
    return {
        "jaxopt FISTA": peers.projected_gradient(matvec, c, target, limit),
        "jaxopt MirrorDescent": peers.mirror_descent(matvec, c, target, limit),
    }


def planted(quick):
    """Planted problems, to a gap ratio of 1e-6."""
    for n in (100,) if quick else (1000, 10_000, 50_000):
        problem = scqp.planted(jax.random.key(0), n)
        matvec, good = Partial(scqp.Problem.matvec, problem), within(PLANTED_GAP, problem.grad, n)
        entrants = {"mirrorjax": [ours(matvec, problem.c, PLANTED_GAP)]}
        entrants |= first_order_peers(matvec, problem.c, PLANTED_GAP, 1000)
        row = {"n": n} | compare(entrants, good)
        yield row | {"steps": int(mj.solve_qp(matvec, problem.c, tol=PLANTED_GAP).steps)}


def dense(quick):
    """Single dense problems, scaled to a largest eigenvalue of 1, to a gap ratio of 1e-8."""
    for name, (Q, c) in list(datasets.dense_problems().items())[: 1 if quick else None]:
        Q, c = (x / np.linalg.norm(Q, 2) for x in (Q, c))
        good = within(DENSE_GAP, lambda w, Q=Q, c=c: Q @ w + c, len(c))
        entrants = {
            "mirrorjax": [ours(Q, c, DENSE_GAP)],
            "DAQP": peers.daqp_cold(Q, c, good),
            "OSQP": peers.osqp_qp(Q, c, good),
            "Clarabel": peers.clarabel_qp(Q, c, good),
            "qpax": peers.qpax_qp(Q, c, good),
        }
        entrants |= first_order_peers(
            Partial(jnp.dot, jnp.asarray(Q)), jnp.asarray(c), DENSE_GAP, 20_000
        )
        yield {"problem": name, "n": len(c)} | compare(entrants, good)


def frontier(quick):
    """port5's frontier, c = −t·mean, to a gap ratio of 1e-8. Ours is one vmapped call."""
    Q, mean = datasets.portfolio(5)
    Q, mean, count = Q / Q.max(), mean / Q.max(), 4 if quick else 256
    batch = jax.jit(jax.vmap(lambda Q, c: mj.solve_qp(Q, c, tol=DENSE_GAP).weights, (None, 0)))
    for spacing, t in (("even", np.linspace(0, 1, count)), ("log", np.geomspace(1e-3, 1, count))):
        cs = -np.outer(t, mean)
        checks = [within(DENSE_GAP, lambda w, c=c: Q @ w + c, len(c)) for c in cs]
        cold = [next(peers.daqp_cold(Q, c, good)) for c, good in zip(cs, checks, strict=True)]
        calls = {
            "mirrorjax": functools.partial(batch, jnp.asarray(Q), jnp.asarray(cs)),
            "cold DAQP": lambda cold=cold: [solve() for solve in cold],
            "warm DAQP": functools.partial(peers.daqp_warm, Q, cs),
        }
        for name, call in calls.items():
            if not all(good(w) for good, w in zip(checks, np.asarray(call()), strict=True)):
                raise RuntimeError(f"{name} missed the gap")
        yield {"t up to 1": spacing} | with_leads(race(calls, 0 if quick else FRONTIER_SECONDS))


def capped_frontier(quick):
    """The same with every weight capped at 5%. cvxcla finds its turning points and interpolates."""
    Q, mean = datasets.portfolio(5)
    Q, mean, count = Q / Q.max(), mean / Q.max(), 4 if quick else 256
    domain, centre = mj.Simplex(upper=0.05), np.full(len(Q), 1 / len(Q))
    solve = jax.vmap(
        lambda Q, c: mj.solve_qp(Q, c, tol=DENSE_GAP, domain=domain).weights, (None, 0)
    )
    for spacing, t in (("even", np.linspace(0, 1, count)), ("log", np.geomspace(1e-3, 1, count))):
        cs = -np.outer(t, mean)
        calls = {
            "mirrorjax": functools.partial(jax.jit(solve), jnp.asarray(Q), jnp.asarray(cs)),
            "cold DAQP": lambda cs=cs: [peers.daqp_warm(Q, [c], 0.05)[0] for c in cs],
            "warm DAQP": functools.partial(peers.daqp_warm, Q, cs, 0.05),
            "cvxcla": functools.partial(peers.critical_line, Q, mean, t, 0.05),
        }
        for name, call in calls.items():
            for c, w in zip(cs, np.asarray(call()), strict=True):
                gaps = [frank_wolfe_gap(x, Q @ x + c, domain) for x in (w, centre)]
                if not gaps[0] <= DENSE_GAP * gaps[1]:
                    raise RuntimeError(f"{name} missed the gap")
        yield {"t up to 1": spacing} | with_leads(race(calls, 0 if quick else FRONTIER_SECONDS))


def link_choice(quick):
    """`link=` on a planted problem of n = 10,000, to a gap ratio of 1e-6."""
    problem = scqp.planted(jax.random.key(0), 100 if quick else 10_000)
    choices = [
        links.Tsallis(0),
        links.Dual(links.Tsallis(0.25)),
        links.Tsallis(0.25),
        links.Natural(),
    ]
    calls = {
        link: functools.partial(mj.solve_qp, problem.matvec, problem.c, link=link, tol=PLANTED_GAP)
        for link in choices[: 1 if quick else None]
    }
    for link, seconds in race(calls).items():
        yield {"link": f"`{link}`", "steps": int(calls[link]().steps), "time": duration(seconds)}


def derivative(quick):
    """A solve, and a solve with the gradient of ‖w‖² with respect to c."""
    problem = scqp.planted(jax.random.key(0), 100 if quick else 10_000)
    cases = {f"planted, n = {len(problem.c)}": (Partial(scqp.Problem.matvec, problem), problem.c)}
    if not quick:
        cases |= {
            name: map(jnp.asarray, datasets.dense_problems()[name]) for name in ("port5", "DUAL1")
        }

    def loss(Q, c):
        return jnp.sum(mj.solve_qp(Q, c).weights ** 2)

    for name, (Q, c) in cases.items():
        calls = {"solve": jax.jit(loss), "with gradient": jax.jit(jax.value_and_grad(loss, 1))}
        times = race({kind: functools.partial(call, Q, c) for kind, call in calls.items()})
        ratio = f"{times['with gradient'] / times['solve']:.2f}×"
        yield (
            {"problem": name} | {kind: duration(t) for kind, t in times.items()} | {"ratio": ratio}
        )


def eager(quick):
    """A small solve from NumPy arrays, once compiled: outside `jit`, and under it."""
    jitted, rng = jax.jit(mj.solve_qp), np.random.default_rng(0)
    for n, cap in [(8, None)] if quick else itertools.product((8, 31), (None, 0.3)):
        returns, c = rng.normal(size=(2 * n, n)), rng.normal(size=n)
        problem, domain = (returns.T @ returns / n, c), cap and mj.Simplex(upper=cap)
        solvers = {"mirrorjax": jitted, "eager": mj.solve_qp}
        calls = {k: functools.partial(f, *problem, domain=domain) for k, f in solvers.items()}
        under_jit, outside = with_leads(race(calls, 0 if quick else 2)).values()
        yield {"n": n, "cap": cap or "none", "under `jit`": under_jit, "eager": outside}


MILLION = """
import re, time, jax, mirrorjax as mj
jax.config.update("jax_enable_x64", True)
problem = mj.scqp.planted(jax.random.key(0), {n})
for call in range(2):
    start = time.perf_counter()
    solution = jax.block_until_ready(mj.solve_qp(problem.matvec, problem.c, tol=1e-6))
    print(time.perf_counter() - start)
assert solution.converged
# Not getrusage, whose peak is inherited from the parent process. This needs Linux.
print(solution.steps, int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024)
"""


def million(quick):
    """A planted problem of a million weights in a new process, to a gap ratio of 1e-6."""
    script = MILLION.format(n=100 if quick else 1_000_000)
    first, second, steps, memory = map(
        float, subprocess.check_output([sys.executable, "-c", script]).split()
    )
    yield {
        "first call": duration(first),
        "second call": duration(second),
        "steps": int(steps),
        "peak memory of the process": f"{memory:.0f} MiB",
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    dispatch = argparse.ArgumentParser(add_help=False)
    dispatch.add_argument("--synchronous", action="store_true", help="no asynchronous dispatch")
    # JAX reads this once, at its first computation, so no import above may compute.
    synchronous = dispatch.parse_known_args()[0].synchronous
    jax.config.update("jax_cpu_enable_async_dispatch", not synchronous)
    sections = [million, planted, frontier, capped_frontier, dense, eager, link_choice, derivative]
    run_sections(__doc__, sections, [dispatch])
