"""Races `solve_qp` against specialists written in C, in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import sklearn
import spams
from sklearn.svm import OneClassSVM

import mirrorjax as mj
from bench.helpers import workloads
from bench.helpers.families import frank_wolfe_gap
from bench.helpers.timing import race, run_sections, with_leads


def batches(quick):
    """One Q and many right-hand sides. Our tol is SPAMS's worst gap ratio; both form Q."""

    @jax.jit
    def ours(Z, X, tol):
        return jax.vmap(lambda c: mj.solve_qp(Z.T @ Z, c, tol=tol).weights)(-X.T @ Z)

    def worst_ratio(Z, X, W):
        G, first = Z.T @ (Z @ W - X), Z.T @ (Z.mean(1, keepdims=True) - X)
        return np.max((np.sum(W * G, 0) - G.min(0)) / (first.mean(0) - first.min(0)))

    cases = [("unmixing", n, count) for n, count in ((4, 10_000), (12, 10_000), (30, 5000))]
    cases += [("digit_coding", n, 1500) for n in (50, 100, 297)]
    for name, n, count in [("unmixing", 4, 10)] if quick else cases:
        Z, X = map(np.asfortranarray, getattr(workloads, name)(n, count))
        theirs = functools.partial(spams.decompSimplex, X, Z, computeXtX=True)
        tol = worst_ratio(Z, X, theirs().toarray())
        calls = {"mirrorjax": functools.partial(ours, jnp.asarray(Z), jnp.asarray(X), tol)}
        if not worst_ratio(Z, X, np.asarray(calls["mirrorjax"]()).T) <= 1.01 * tol:
            raise RuntimeError("mirrorjax missed the gap")
        calls |= {k: functools.partial(theirs, numThreads=k) for k in (1, 2)}
        times = race(calls, 0 if quick else 1.5)
        times["SPAMS"] = min(times.pop(1), times.pop(2))
        yield {"work": name.replace("_", " "), "n": n, "instances": f"{count:,}"} | with_leads(
            times
        )


def kernels(quick):
    """One-class SVMs with a precomputed RBF kernel, to a gap ratio of 1e-6."""

    @jax.jit
    def ours(K, domain):
        return mj.solve_qp(K, tol=1e-6, domain=domain).weights

    def libsvm(K, nu, tol):
        with sklearn.config_context(assume_finite=True):  # Spares it a pass over K.
            svm = OneClassSVM(kernel="precomputed", nu=nu, tol=tol).fit(K)
        w = np.zeros(len(K))
        w[svm.support_] = svm.dual_coef_[0]
        return w / w.sum()

    for name, n in (
        [("digits", 20)] if quick else [("digits", 1797), ("normal", 3000), ("normal", 5000)]
    ):
        K = workloads.kernel(name, n)
        for nu in (1 / n, 0.1)[quick:]:
            domain = mj.Simplex(upper=1 / (nu * n)) if nu == 0.1 else None

            def gap(w, K=K, domain=domain):
                return frank_wolfe_gap(np.asarray(w), K @ np.asarray(w), domain or mj.Simplex())

            goal = 1e-6 * gap(np.full(n, 1 / n))
            loosest = next(
                t for t in np.geomspace(1e-2, 1e-10, 17) if gap(libsvm(K, nu, t)) <= goal
            )
            calls = {
                "mirrorjax": functools.partial(ours, jnp.asarray(K), domain),
                "libsvm": functools.partial(libsvm, K, nu, loosest),
            }
            if not gap(calls["mirrorjax"]()) <= goal:
                raise RuntimeError("mirrorjax missed the gap")
            row = {"points": name, "n": f"{n:,}", "nu": "0.1" if domain else "1/n"}
            yield row | with_leads(race(calls, 0 if quick else 1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_sections(__doc__, [batches, kernels])
