"""Work on batches of planted problems: single steps, and DMD as others would write it."""

import functools
import warnings

import jax
import jax.numpy as jnp
import optax

import mirrorjax as mj
from mirrorjax import scqp

STEPS = 20  # Each timing of a step is of this many in one compiled loop.
TOL, LIMIT = 1e-4, 1000  # A run ends at this ratio of its gap to the first, or at this step.


def problems(key, n, count):
    """The instances that a sweep with this key runs."""
    keys = jax.vmap(lambda i: jax.random.split(jax.random.fold_in(key, i))[0])(jnp.arange(count))
    return jax.vmap(lambda key: scqp.planted(key, n))(keys)


def _uniform(like):
    return jnp.full_like(like, 1 / like.shape[-1])


def _step(optimizer, w, state, g):
    updates, state = optimizer.update(g, state, w)
    return optax.apply_updates(w, updates), state


@jax.jit
def first_gradients(batch):
    """The gradients that DMD meets in its first steps."""
    optimizer, w = mj.dmd(1.0), _uniform(batch.c)

    def record(carry, _):
        g = jax.vmap(scqp.Problem.grad)(batch, carry[0])
        return _step(optimizer, *carry, g), g

    return jax.lax.scan(record, (w, optimizer.init(w)), length=STEPS)[1]


def stepping(optimizer, gradients, project=lambda w: w):
    """A call that takes a step on each of these gradients, from the uniform point."""

    def step(carry, g):
        w, state = _step(optimizer, *carry, g)
        return (project(w), state), None

    @jax.jit
    def replay(w, gradients):
        return jax.lax.scan(step, (w, optimizer.init(w)), gradients)

    return functools.partial(replay, _uniform(gradients[0]), gradients)


def printed_step(w, g, q):
    """DMD at a rate of 1, as the paper prints it."""
    a, u = 1 - q, _dot(w, g) - g
    z = (1 + a * w) ** (1 / a) + u
    w = jnp.where(z > 0, jnp.maximum((z**a - 1) / a, 0), jnp.maximum(w**a + a * u, 0) ** (1 / a))
    return w / w.sum()


def stable_step(w, g, q):
    """The same for q ≤ ½, in a form that float32 can bear."""
    a, u = 1 - q, _dot(w, g) - g
    w = jnp.expm1(a * jnp.log1p(jnp.maximum(jnp.expm1(jnp.log1p(a * w) / a) + u, 0)))
    return w / w.sum()


def _dot(w, g):
    return jnp.sum(w * g)  # Unlike a product, a GPU does not round this to TF32.


def _steps_to_converge(problem, step, state):
    """`step` maps w, g and a state to the next w and state. NaN if it does not converge."""

    def gap(w, g):
        return _dot(w, g) - g.min()

    def advance(carry):
        w, g, state, count = carry
        w, state = step(w, g, state)
        return w, problem.grad(w), state, count + 1

    w = _uniform(problem.c)
    start = w, problem.grad(w), state, 0
    target = TOL * gap(*start[:2])
    end = jax.lax.while_loop(lambda x: (gap(*x[:2]) > target) & (x[3] < LIMIT), advance, start)
    return jnp.where(gap(*end[:2]) <= target, end[3], jnp.nan)


def by_hand(problem, q):
    """The steps of one run in a `while_loop`."""
    return _steps_to_converge(problem, lambda w, g, _: (stable_step(w, g, q), None), None)


def by_jaxopt(problem, q, formula=printed_step):
    """The steps of one run of jaxopt's MirrorDescent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It says it is no longer maintained.
        import jaxopt

    # A linear loss hands jaxopt the gradient, so that each step takes one product.
    solver = jaxopt.MirrorDescent(_dot, lambda w, g, *_: formula(w, g, q), 1.0)
    state = solver.init_state(problem.c, None, problem.c)
    return _steps_to_converge(problem, lambda w, g, state: solver.update(w, state, None, g), state)


def over_grid(run):
    """`run` for each q and each problem. The runs of one problem share it."""
    return jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))
