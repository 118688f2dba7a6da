"""Calls whose first run is timed. As a script, it prints the CPU time of the one that is named.

Each function prepares its call and returns it, so that imports and data are not timed.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import mirrorjax as mj

N, SAMPLES, LAYERS = 40, 500, 12

rng = np.random.default_rng(0)
x = rng.standard_t(4, SAMPLES)
L = np.exp(-((x[:, None] - np.linspace(x.min(), x.max(), N)) ** 2) / 2)
A = rng.normal(size=(2 * N, N))
Q, c, uniform = A.T @ A, rng.normal(size=N), np.full(N, 1 / N)
layers = rng.normal(size=(LAYERS, N, N)) / N


def mixture(w, L):
    return -jnp.mean(jnp.log(L @ w))


def network(w, layers):
    for matrix in layers:
        w = jax.nn.softplus(abs(matrix) @ w - 1)
    return jnp.sum(w**2)


def costly(w, L, layers):
    """The mixture stays in it, so that the solver needs the same methods."""
    return mixture(w, L) + network(w, layers)


def jaxopt_mixture():
    import jaxopt

    def project(y, _):
        return jaxopt.projection.projection_simplex(y)

    solver = jaxopt.ProjectedGradient(mixture, project)
    return lambda: jax.jit(lambda w, L: solver.run(w, None, L).params)(uniform, L)


def cvxpy_mixture():
    import cvxpy as cp

    w = cp.Variable(N, nonneg=True)
    return lambda: cp.Problem(cp.Maximize(cp.sum(cp.log(L @ w))), [cp.sum(w) == 1]).solve()


def cvxpy_qp():
    import cvxpy as cp

    w = cp.Variable(N, nonneg=True)
    return lambda: cp.Problem(cp.Minimize(cp.quad_form(w, Q) / 2 + c @ w), [cp.sum(w) == 1]).solve()


def eager_minimize():
    return lambda: mj.minimize(mixture, uniform, args=(L,))


def jit_minimize():
    return lambda: jax.jit(lambda w, L: mj.minimize(mixture, w, args=(L,)))(uniform, L)


def constrained_minimize():
    return lambda: mj.minimize(
        mixture, uniform, args=(L,), constraints=mj.Constraint(c, upper=-0.5)
    )


def another_loss():
    jax.block_until_ready(eager_minimize()())
    return lambda: mj.minimize(lambda w, L: jnp.mean((L @ w) ** -0.5), uniform, args=(L,))


def payoff(x, y, A):
    return x @ A[:N] @ y


def eager_minimax():
    return lambda: mj.minimax(payoff, uniform, uniform, args=(A,))


def jit_minimax():
    return lambda: jax.jit(lambda w, A: mj.minimax(payoff, w, w, args=(A,)))(uniform, A)


def another_game():
    jax.block_until_ready(eager_minimax()())
    return lambda: mj.minimax(lambda x, y, A: payoff(x, y, A) + x @ x, uniform, uniform, args=(A,))


def eager_qp():
    return lambda: mj.solve_qp(Q, c)


def constrained_qp():
    return lambda: mj.solve_qp(Q, c, constraints=mj.Constraint(A[:5], upper=0.1))


def jit_qp():
    return lambda: jax.jit(mj.solve_qp)(Q, c)


def vmap_qp():
    return lambda: jax.jit(jax.vmap(mj.solve_qp, (None, 0)))(Q, np.outer(np.arange(64), c))


def grad_qp():
    return lambda: jax.jit(jax.grad(lambda c, Q: jnp.sum(mj.solve_qp(Q, c).weights ** 2)))(c, Q)


def eager_network():
    return lambda: mj.minimize(costly, uniform, args=(L, layers))


def jit_network():
    return lambda: jax.jit(lambda w, *x: mj.minimize(costly, w, args=x))(uniform, L, layers)


def network_derivatives():
    derivatives = jax.jit(jax.grad(network)), jax.jit(jax.hessian(network))
    return lambda: [derivative(uniform, layers) for derivative in derivatives]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.negative)(1.0).block_until_ready()  # JAX's own start is the same for everyone.
    call = globals()[sys.argv[1]]()
    start = time.process_time()
    jax.block_until_ready(call())
    print(time.process_time() - start)
