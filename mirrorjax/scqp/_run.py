"""One optimizer on one problem."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirrorjax._plumbing.checks import check_count
from mirrorjax._plumbing.memory import check_fits, host_memory
from mirrorjax.scqp._metrics import METRICS
from mirrorjax.scqp._problem import MOST, Problem, check_settings

_NUMBERS_PER_STEP = 8  # Its index and its metrics, which are copied once.


class Trace(NamedTuple):
    """The course of a run. Each metric has steps + 1 entries, the start first.

    Attributes:
        primal_gap: (L(w) − L(w*)) / max(1, |L(w*)|).
        fw_gap: The Frank–Wolfe gap (w·g − min g) / max(1, |L(w)|).
        iou: The Jaccard index of the support of w* and as many of the largest weights.
        weights: The last iterate.

    Examples:
        >>> trace = scqp.run(mj.eg(1.0), scqp.planted(jax.random.key(0), n=100), steps=5)
        >>> trace.fw_gap.shape, trace.weights.shape
        ((6,), (100,))
    """

    primal_gap: Array
    fw_gap: Array
    iou: Array
    weights: Array


def add_noise(key: Array, gradient: Array, snr_db: chex.Numeric) -> Array:
    """`gradient` plus Gaussian noise of deviation σ = ‖g‖ / √n · 10^(−snr_db / 20).

    Args:
        key: A JAX random key.
        gradient: The clean gradient, along the last axis.
        snr_db: The signal-to-noise ratio in decibels. Infinity adds nothing.

    Examples:
        >>> noisy = scqp.add_noise(jax.random.key(0), jnp.ones(100_000), snr_db=20.0)
        >>> print(f"{jnp.std(noisy):.2f}")
        0.10
    """
    power = jnp.vecdot(gradient, gradient, precision="highest")[..., None] / gradient.shape[-1]
    level = jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))
    deviation = level * jnp.exp(jnp.asarray(snr_db, gradient.dtype) * (-math.log(10) / 20))
    return gradient + deviation * jax.random.normal(key, gradient.shape, gradient.dtype)


def uniform(problem: Problem) -> Array:
    """Where every run starts."""
    return jnp.full_like(problem.c, 1 / problem.c.shape[-1])


def take_step(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    w: Array,
    state: Any,
    g: Array,
    noise: tuple[Array | None, chex.Numeric, chex.Numeric | None] = (None, 0, None),
) -> tuple[Array, Any]:
    """The weights and optimizer state after one step from the clean gradient `g`.

    `noise` holds a key, the step's number and the SNR.
    """
    value = jnp.sum(w * (g + problem.c)) / 2  # It is only computed if the optimizer reads it.
    key, step, snr_db = noise
    if key is not None and snr_db is not None:
        g = add_noise(jax.random.fold_in(key, step), g, snr_db)
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(g, state, w, value=value, grad=g, value_fn=problem.loss)
    return optax.apply_updates(w, updates), state


def run(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    steps: int,
    *,
    key: Array | None = None,
    snr_db: chex.Numeric | None = None,
    checkpoint: bool = False,
) -> Trace:
    """Runs an optimizer from the uniform point, and measures every iterate.

    Under `jit`, a metric that is not read is not computed.

    Args:
        optimizer: Any optax optimizer. It is passed `value`, `grad` and `value_fn` too.
        problem: One problem. For a batch, use `jax.vmap` or `sweep`.
        steps: The number of steps.
        key: A random key for the noise. Step t draws from `fold_in(key, t)`.
        snr_db: The signal-to-noise ratio of the gradients that the optimizer sees, in decibels.
            None adds no noise. Metrics always use the clean gradient.
        checkpoint: Whether reverse-mode differentiation recomputes steps, so that it stores
            about 2·√steps iterates and not everything from every step.

    Examples:
        >>> problem = scqp.planted(jax.random.key(0), n=1000)
        >>> print(scqp.run(mj.dmd(1.0), problem, steps=50).iou[-1])
        1.0
    """
    steps = check_count("steps", steps, minimum=0, maximum=MOST)
    need = _NUMBERS_PER_STEP * steps * problem.c.dtype.itemsize
    remedy = "Lower steps, or use sweep, which need not keep them."
    check_fits(f"The metrics of {steps:,} steps need", need, host_memory() / 2, remedy)
    if snr_db is not None:
        check_settings(problem.c.shape[-1], snr_db=snr_db)
        if key is None:
            raise ValueError("snr_db needs a key for the noise. Pass key=jax.random.key(0).")

    def measure(w: Array, g: Array) -> dict[str, Array]:
        return {name: metric(problem, w, g) for name, metric in METRICS.items()}

    def step(carry: tuple[Array, Any], index: Array) -> tuple[Any, dict[str, Array]]:
        w, state = carry
        g = problem.grad(w)
        return take_step(optimizer, problem, w, state, g, (key, index, snr_db)), measure(w, g)

    start = uniform(problem)
    scan: Any = _checkpointed_scan if checkpoint and steps else jax.lax.scan
    (w, _), course = scan(step, (start, optimizer.init(start)), jnp.arange(steps, dtype=jnp.int32))
    return Trace(**jax.tree.map(jnp.append, course, measure(w, problem.grad(w))), weights=w)


def _checkpointed_scan(step: Callable[..., Any], carry: Any, xs: Array) -> tuple[Any, Any]:
    """`lax.scan` in √length segments, each recomputed on the way back."""
    length = math.isqrt(len(xs))
    whole = len(xs) // length * length

    def segment(carry: Any, xs: Array) -> tuple[Any, Any]:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, xs)

    carry, ys = jax.lax.scan(jax.checkpoint(segment), carry, xs[:whole].reshape(-1, length))
    ys = jax.tree.map(jnp.ravel, ys)
    if whole < len(xs):
        carry, rest = segment(carry, xs[whole:])
        ys = jax.tree.map(jnp.append, ys, rest)
    return carry, ys
