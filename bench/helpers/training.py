"""Trains a whole model, and judges a run by the worst loss of its last tenth."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

FREE_RATE = 0.02  # Adam's, on the free parameters of every entrant.
EVERY = 10  # On minibatches, the full loss is taken once in so many steps.


def softmax_adam(rate):
    """Adam on logits, as an optimizer of the weights."""
    adam = optax.adam(rate)

    def init(weights):
        logits = jax.tree.map(jnp.log, weights)
        return logits, adam.init(logits)

    def update(grads, state, weights):
        chained = jax.tree.map(lambda g, w: w * (g - jnp.vecdot(w, g)[..., None]), grads, weights)
        change, moments = adam.update(chained, state[1])
        logits = optax.apply_updates(state[0], change)
        return jax.tree.map(lambda x, w: jax.nn.softmax(x) - w, logits, weights), (logits, moments)

    return optax.GradientTransformation(init, update)


def trainer(make, model, steps, batch=None):
    """(setting, seeds) ↦ the losses of `make(setting)` along the run, with a row for each seed.

    With a `batch`, gradients are sampled, and the setting and the free rate decay linearly to 0.
    """

    def decayed(rate):
        return optax.linear_schedule(rate, 0.0, steps) if batch else rate

    def loss(params, data):
        return model.loss(*params, *data)

    @jax.jit
    def run(data, setting, key):
        params, optimizer = model.start(key), make(decayed(setting))
        if params[1] is not None:
            parts = {"weights": optimizer, "free": optax.adam(decayed(FREE_RATE))}
            optimizer = optax.partition(parts, ("weights", "free"))

        def step(carry, rows):
            sample = data if rows is None else [x[rows] for x in data]
            value, grads = jax.value_and_grad(loss)(carry[0], sample)
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), value

        def stretch(carry, rows):
            carry = jax.lax.scan(step, carry, rows)[0]
            return carry, loss(carry[0], data)

        start = params, optimizer.init(params)
        if not batch:
            return jax.lax.scan(step, start, length=steps)[1]
        shape = steps // EVERY, EVERY, batch
        rows = jax.random.randint(jax.random.fold_in(key, 1), shape, 0, len(data[0]))
        return jnp.append(loss(params, data), jax.lax.scan(stretch, start, rows)[1])

    def losses(setting, seeds):
        keys = map(jax.random.key, range(seeds))
        return np.array([run(model.data, float(setting), key) for key in keys])

    return losses


def worst_of_last_tenth(losses):
    """Along the last axis, for a run that stops at each step. NaN counts as infinite."""
    losses = np.nan_to_num(losses, nan=np.inf, posinf=np.inf)
    ends = range(losses.shape[-1])
    return np.stack([losses[..., end - end // 10 : end + 1].max(-1) for end in ends], -1)


def standard_error(samples):
    return samples.std(ddof=1) / len(samples) ** 0.5 if len(samples) > 1 else 0.0
