import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax import scqp


def outputs(solution):
    return solution.weights, solution.value


@pytest.mark.slow
def test_dense_in_both_modes(rng):
    A = rng.normal(size=(9, 6))
    solve = jax.jit(lambda Q, c: outputs(mj.solve_qp(Q, c)))
    Q, c = A.T @ A, 2 * rng.normal(size=6)
    assert 1 < np.count_nonzero(solve(Q, c)[0]) < 6
    check_grads(solve, (Q, c), order=1, eps=1e-6)


@pytest.mark.slow
def test_arrays_closed_over_and_args(rng):
    A, b, rows = rng.normal(size=(9, 6)), rng.normal(size=9), np.arange(7)

    @jax.jit
    def three_ways(A, b, rows):
        def loss(w, b):
            return jax.nn.logsumexp(A[rows] @ w - b[rows]) + w @ w / 9

        Q = sparse.BCOO.fromdense(A.T @ A, nse=36)
        return [
            outputs(mj.solve_qp(lambda w: A[rows].T @ (A[rows] @ w), -A.T @ b)),
            outputs(mj.solve_qp(Q, -A.T @ b)),
            outputs(mj.minimize(loss, jnp.full(6, 1 / 6), args=(b,))),
        ]

    check_grads(lambda A, b: three_ways(A, b, rows), (A, b), order=1, eps=1e-5)


@pytest.mark.slow
def test_second_derivative_of_the_value_under_vmap(dtype):
    # With Q = I and both weights positive, the Hessian of the value in c is −(I − 11ᵀ/2).
    hessian = jax.hessian(lambda c: mj.solve_qp(jnp.eye(3, dtype=dtype), c).value)
    found = jax.jit(jax.vmap(hessian))(np.array([[0.1, 0, 5], [0, 5, 5]], dtype))
    assert found.dtype == dtype
    assert_allclose(
        found, [[[-0.5, 0.5, 0], [0.5, -0.5, 0], [0, 0, 0]], np.zeros((3, 3))], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [12, 600])
def test_a_singular_face_gets_the_pseudo_inverse(n, rng):
    A, v = rng.normal(size=(4, n)), rng.normal(size=n)
    A -= A.mean(1, keepdims=True)  # The uniform point is then one optimum of many.
    found = jax.jit(jax.grad(lambda c: v @ mj.solve_qp(lambda w: A.T @ (A @ w), c).weights))
    expected = -np.linalg.pinv(A.T @ A, rtol=1e-10) @ v
    assert_allclose(found(np.ones(n)), expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_memory_does_not_grow_with_steps():
    problem = scqp.planted(jax.random.key(0), 5000)

    def loss(c):
        return mj.solve_qp(problem.matvec, c, max_steps=1_000_000).weights[0]

    needed = jax.jit(jax.grad(loss)).lower(problem.c).compile().memory_analysis().temp_size_in_bytes
    assert needed < 8 * (100 * 5000 + 8 * 1024**2)  # Some vectors, and the active set's face.
