"""Likelihoods, designs and entropies with known answers; products of simplices; callbacks."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp, xlogy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import mirrorjax as mj
from mirrorjax._plumbing.operators import matrix_of

pytestmark = pytest.mark.slow


def uniform(n):
    return np.full(n, 1 / n)


def test_a_mixture_written_three_ways():
    rng = np.random.default_rng(4)
    x = rng.standard_t(4, 500) + rng.normal(size=500)
    logs = -((x[:, None] - np.linspace(x.min(), x.max(), 40)) ** 2) / 2
    forms = [
        lambda w: jnp.log(np.exp(logs) @ w),
        lambda w: logsumexp(logs + jnp.log(w), axis=1),
        lambda w: logsumexp(logs, b=w, axis=1),
    ]
    solutions = [mj.minimize(lambda w, f=f: -jnp.mean(f(w)), uniform(40)) for f in forms]
    for solution in solutions:
        assert solution.converged and round(float(solution.value), 10) == 0.9991605878
        assert_array_equal(solution.weights == 0, solutions[0].weights == 0)
    assert np.count_nonzero(solutions[0].weights) < 20


@pytest.mark.parametrize(("name", "optimum"), [("mashr", 0.5596682099), ("tacks", 0.8485871457)])
def test_real_mixtures(name, optimum, data):
    L, p = data.mixture(name)
    solution = mj.minimize(lambda w: -p @ jnp.log(L @ w), uniform(L.shape[1]))
    assert solution.converged and round(float(solution.value), 10) == optimum


def test_designs_of_1001_and_20_000_points_in_under_2_gib():
    program = """
import re, jax, jax.numpy as jnp, numpy as np, mirrorjax as mj
jax.config.update("jax_enable_x64", True)
for n in (1001, 20_000):
    V = np.vander(np.linspace(-1, 1, n), 6)
    s = mj.minimize(lambda w: -jnp.linalg.slogdet(V.T @ (w[:, None] * V))[1], np.full(n, 1 / n))
    variances = np.sum(V @ np.linalg.inv(V.T @ (np.asarray(s.weights)[:, None] * V)) * V, 1)
    assert s.converged and variances.max() < 6 + 1e-9  # Kiefer and Wolfowitz's certificate.
    assert n > 1001 or round(float(s.value), 10) == 16.2376442368
if __import__("sys").platform == "linux":
    assert int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) < 2 * 2**20
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("link", [None, mj.links.Natural()])
def test_entropy(link):
    c = np.arange(3.0)
    solution = mj.minimize(lambda w: w @ c + 0.02 * jnp.sum(xlogy(w, w)), uniform(3), link=link)
    assert solution.converged
    assert_allclose(solution.weights, softmax(-c / 0.02), atol=1e-15)


def test_sharpe_ratio(data):
    covariance, mean = data.portfolio(2)
    solution = mj.minimize(lambda w: -(w @ mean) / jnp.sqrt(w @ covariance @ w), uniform(85))
    assert solution.status == mj.Status.NEGATIVE_CURVATURE
    assert round(-float(solution.value), 10) == 0.3637854026


def test_a_loss_with_no_second_derivative_takes_first_order_steps():
    p = np.array([1e-4, 0.1, 0.8999])

    @jax.custom_vjp
    def loss(w):
        return -p @ jnp.log(w)

    loss.defvjp(
        lambda w: (loss(w), w),
        lambda w, g: (g * jax.pure_callback(lambda x: -p / np.asarray(x), w, w),),
    )
    with jax.enable_x64(True):
        solution = mj.minimize(loss, uniform(3), tol=1e-10)
    assert solution.converged
    assert_allclose(solution.weights, p, rtol=1e-8)


def test_a_pytree_of_simplices_with_its_derivative(rng):
    counts = {"transitions": rng.uniform(1, 9, (3, 4)), "start": np.array([1.0, 1, 8])}
    w0 = {"transitions": np.full((3, 4), 1 / 3), "start": [1 / 3] * 3}
    domain = {"transitions": None, "start": mj.Simplex(upper=0.5)}

    def loss(w, counts):
        return -sum(jnp.sum(counts[name] * jnp.log(w[name])) for name in w)

    def solve(counts, **options):
        solution = mj.minimize(loss, w0, args=(counts,), axis=0, domain=domain, **options)
        return solution.weights["transitions"][0, 0], solution

    (_, solution), slope = jax.jit(jax.value_and_grad(solve, has_aux=True))(counts)
    table, sums = counts["transitions"], counts["transitions"].sum(0)
    assert solution.converged
    assert_allclose(solution.weights["transitions"], table / sums, rtol=1e-10)
    assert_allclose(solution.weights["start"], [0.25, 0.25, 0.5], rtol=1e-10)
    assert_allclose(slope["transitions"][:, 0], (np.eye(3)[0] - table[0, 0] / sums[0]) / sums[0])

    # At the start, the gap is the sum of each simplex's own.
    gaps = [*(3 * table.max(0) - sums), 3 * (8 + 1) / 2 - 10]
    assert_allclose(solve(counts, max_steps=0)[1].gap, sum(gaps))


def test_callback(compilations, rng):
    A, history, later = rng.uniform(size=(50, 20)) ** 8, [], []

    def solve(log):
        return mj.minimize(
            lambda w: -jnp.mean(jnp.log(A @ w)), uniform(20), callback=lambda *x: log.append(x)
        )

    solution = solve(history)
    steps, values, _ = np.array(history).T
    assert len(history) > 3 and (np.diff(steps) >= 0).all() and (np.diff(values) <= 1e-14).all()
    assert history[-1] == (solution.steps, solution.value, solution.gap)
    with compilations() as seen:
        solve(later)
    assert later == history and not seen

    batch = jax.jit(
        jax.vmap(lambda c: mj.solve_qp(np.eye(2), c, callback=lambda *x: later.append(x)))
    )
    found = jax.block_until_ready(batch(np.array([[0.0, 0], [0, 5]])))
    jax.effects_barrier()
    assert {x[1] for x in later[len(history) :]} >= set(found.value.tolist())


def test_another_loss_compiles_only_its_own_derivatives(compilations, rng):
    A = rng.uniform(size=(50, 20)) ** 8
    mj.minimize(lambda w: -jnp.mean(jnp.log(A @ w)), uniform(20))
    with compilations() as seen:
        solution = mj.minimize(lambda w: jnp.mean(jax.nn.softplus(-9 * A @ w)), uniform(20))
    assert solution.converged and 1 <= len(seen) <= 2
    with compilations() as seen:  # A custom rule, as softplus has, is known again in a new lambda.
        mj.minimize(lambda w: jnp.mean(jax.nn.softplus(-9 * A @ w)), uniform(20))
    assert not seen


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
def test_ctrl_c_stops_an_eager_solve():
    program = """
import signal, time, jax, numpy as np, mirrorjax as mj
signal.signal(signal.SIGINT, signal.default_int_handler)
def loss(w):
    jax.debug.callback(lambda: print(flush=True) or time.sleep(1))
    return -np.geomspace(1, 1e6, 40) @ jax.numpy.log(w)
mj.minimize(loss, np.full(40, 1 / 40))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        evaluations, errors = process.communicate()
    assert "KeyboardInterrupt" in errors and len(evaluations) <= 2


@pytest.mark.parametrize(
    "product",
    [
        lambda w, A: A[0] @ w,
        lambda w, A: w @ A[0],
        lambda w, A: jnp.einsum("ijk,j->ik", A, w),
        lambda w, A: jnp.einsum("k,ijk->ij", w, A),
    ],
    ids=["right", "left", "middle", "last"],
)
def test_a_formed_hessian_is_that_of_jax(product, rng):
    A, w = rng.normal(size=(2, 3, 3)), rng.normal(size=3)

    def loss(w):
        return jnp.sum(jnp.exp(product(w, A)))

    def formed(w):
        pull_back = jax.vjp(jax.grad(loss), w)[1]
        return matrix_of(lambda v: pull_back(v)[0], w)

    assert_allclose(jax.jit(formed)(w), jax.jit(jax.hessian(loss))(w), rtol=1e-12)
