import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import softmax

import mirrorjax as mj
from bench.helpers import audit, families
from mirrorjax import scqp


def outputs(solution):
    return solution.weights, solution.value


def test_a_gradient_by_the_objective_alone_can_be_traced_under_rows():
    """`test_modes` checks its value, but only older versions of JAX failed to transpose it."""

    def first(c):
        return mj.solve_qp(np.eye(3), c, constraints=mj.Constraint([0, 1, 0], upper=0.2)).weights[0]

    assert jax.eval_shape(jax.grad(first), np.zeros(3)).shape == (3,)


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


@pytest.mark.slow
def test_one_tiny_weight_hides_no_other(dtype):
    def weights(c):
        return mj.minimize(lambda w: c @ w + w @ jnp.log(w), jnp.full(4, 0.25, dtype)).weights

    jacobian = jax.jit(jax.jacrev(weights))
    for last in (2, 20, 40, 70, 1000):
        c = np.array([0, 0.5, 1, last], dtype)
        p = softmax(-c.astype(float))
        assert_allclose(jacobian(c), np.outer(p, p) - np.diag(p), atol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_columns_in_different_units_hide_no_direction(rng):
    # Its rows differ a hundredfold, and so its curvatures by nearly all the digits of float32.
    case = families.draw(2_000_362, 40, np.dtype("float32"), False, audit.UNIQUE)
    assert case.name == "least squares" and audit.slope_error(case, rng) < 1e-3


@pytest.mark.slow
def test_random_problems_against_their_optimality_conditions(rng):
    cases = [
        families.draw(seed, 12, np.dtype(float), False, audit.UNIQUE[:5]) for seed in range(20)
    ]
    errors = [audit.slope_error(case, rng) for case in cases]
    errors = [error for error in errors if error is not None]
    assert len(errors) > 10 and max(errors) < 1e-5


@pytest.mark.slow
def test_losses_that_differ_only_in_a_custom_rule():
    def by_jvp(factor):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda t, _, x: factor * t)
        return identity

    def by_vjp(factor):
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, t: (factor * t,))
        return identity

    def first_weight(c, rule):
        return mj.minimize(lambda w, c: w @ (w / 2 + rule(c)), [0.5, 0.5], args=(c,)).weights[0]

    for make in (by_jvp, by_vjp):
        for factor in (1.0, 3.0):
            slope = jax.grad(first_weight)(np.array([0.1, 0]), make(factor))
            assert_allclose(slope, [-factor / 2, factor / 2])


@pytest.mark.slow
def test_reverse_mode_where_sums_are_fused(rng):
    c, upper = rng.normal(size=40) / 40, np.full(40, 0.04)

    @jax.jit
    def weights(c, upper):
        return mj.solve_qp(np.eye(40), c, domain=mj.Simplex(upper=upper)).weights

    check_grads(weights, (c, upper), order=1, modes=["rev"], eps=1e-7)


def reserved(function, *shapes):
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    return jax.jit(function).lower(*arrays).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
@pytest.mark.cpu
def test_a_batch_reserves_no_matrix_for_each_instance():
    def total(cs, Q):
        return jnp.sum(jax.vmap(lambda c: mj.solve_qp(Q, c).weights)(cs) ** 2)

    jacobian = jax.jacrev(lambda c, Q: mj.solve_qp(Q, c).weights)
    vectors = 4 * 1000 * 500  # Bytes, for a vector of each instance.
    assert reserved(jax.grad(total), (1000, 500), (500, 500)) < 50 * vectors
    assert reserved(jacobian, (500,), (500, 500)) < 50 * vectors

    def loss(w, p, L):
        return -p @ jnp.log(L @ w)

    fit = jax.vmap(lambda w, p, L: mj.minimize(loss, w, args=(p, L)).weights, (0, 0, None))
    shapes = (1000, 100), (1000, 5000), (5000, 100)
    assert reserved(fit, *shapes) < 20 * reserved(jax.vmap(jax.grad(loss), (0, 0, None)), *shapes)
