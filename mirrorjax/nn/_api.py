"""`entmax` and `entmax_loss`."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.cache import BoundedJit
from mirrorjax._plumbing.checks import is_false, nan_unless, working_dtype
from mirrorjax._plumbing.sharding import auto_sharded
from mirrorjax._sets import Axis, Domain, Simplex, Standard, fields, resolve_domain
from mirrorjax.links import Link
from mirrorjax.nn._inputs import Inputs, checked, checked_domain, checked_labels
from mirrorjax.nn._layer import weights
from mirrorjax.nn._loss import fenchel_young


def entmax(
    logits: ArrayLike,
    q: chex.Numeric = 0.5,
    *,
    link: Link | None = None,
    axis: Axis = -1,
    where: ArrayLike | None = None,
    domain: Simplex | None = None,
) -> Array:
    """Softmax with any link: `link.inverse(logits − level)`, at the level where it sums to 1.

    For q < 1 low logits get a weight of exactly 0. It is differentiable twice in the logits, and
    once in q, the link's parameters and the domain.

    Args:
        logits: Real numbers. Those that are −∞, or the least of their dtype, are masked.
        q: Tsallis's index, below 2. It is 1 for softmax, ½ for 1.5-entmax and 0 for sparsemax:
            the literature's alpha is 2 − q. An array broadcasts against `logits`, with length 1
            along `axis`. A plain 0, ½ or 1 is the quickest.
        link: Any link that `geg` takes, or a `Dual` one, in place of q.
        axis: The axis or axes that sum to 1. None is all of them.
        where: Booleans that broadcast to `logits`. Entries where it is False are masked.
        domain: Bounds and a total, as a `Simplex`. Masked entries are exempt from its bounds.
            If the others cannot meet it, that raises, or gives NaN for their slice if traced.

    Returns:
        Weights of the logits' dtype. A masked entry is 0, also in a slice that is all masked.

    Examples:
        >>> print(mj.nn.entmax(jnp.array([1.0, 0.5, -1.0]), q=0))
        [0.75 0.25 0.  ]
        >>> print(mj.nn.entmax(jnp.array([10, 5, 4, -jnp.inf]), 1, domain=mj.Simplex(upper=0.5)))
        [0.5     0.36553 0.13447 0.     ]

    References:
        Peters, Niculae and Martins, *Sparse sequence-to-sequence models*, 2019.
    """
    inputs = checked(logits, q, link, axis, where)
    if 0 in inputs.logits.shape:
        return inputs.logits
    w, feasible = _entmax(inputs, checked_domain(domain, logits, inputs))
    if domain is not None and is_false(feasible):
        raise ValueError(
            "Some slice has too few unmasked logits to meet the domain's total. Loosen its bounds, "
            "as with upper=jnp.maximum(cap, 1 / where.sum(-1, keepdims=True))."
        )
    return w


def entmax_loss(
    logits: ArrayLike,
    labels: ArrayLike,
    q: chex.Numeric = 0.5,
    *,
    link: Link | None = None,
    axis: Axis = -1,
    where: ArrayLike | None = None,
) -> Array:
    """The Fenchel–Young loss of each slice, whose gradient is `entmax(logits) − labels`.

    It is convex in the logits, and 0 just where `entmax` gives the labels. At q = 0 it is the
    sparsemax loss. At q = 1 it is cross-entropy, less the labels' own entropy if they have any.

    Args:
        logits: As in `entmax`.
        labels: Integers are classes, and lack `axis`. Floats are probabilities, in the logits'
            shape. Any that are neither raise, or give NaN for their slice if traced.
        q: As in `entmax`.
        link: Likewise.
        axis: Likewise.
        where: Likewise. A label on a masked class costs ∞, but a slice that is all masked costs
            0, whatever its labels.

    Examples:
        >>> print(mj.nn.entmax_loss(jnp.array([[1.0, 0.5], [3.0, 0.0]]), jnp.array([0, 0]), q=0))
        [0.0625 0.    ]

    References:
        Blondel, Martins and Niculae, *Learning with Fenchel–Young losses*, 2020.
    """
    inputs = checked(logits, q, link, axis, where)
    loss, valid = _entmax_loss(inputs, *checked_labels(labels, inputs))
    if is_false(valid):
        raise ValueError(
            "labels must be classes from 0 to n − 1, or probabilities that sum to 1 along axis. "
            "To leave a slice out, as for padding, mask all of it with `where`."
        )
    return loss


@BoundedJit
def _entmax(inputs: Inputs, region: Simplex | None) -> tuple[Array, Any]:
    """The weights, and whether the domain has a point in every slice."""

    def run(inputs: Inputs, region: Simplex | None) -> tuple[Array, Any]:
        z, axes = inputs.logits.astype(working_dtype(inputs.logits)), inputs.axes
        domain = Standard(axes) if region is None else _masked_domain(region, inputs.mask(z), axes)
        w = weights(z, inputs.layer(domain))
        return w.astype(inputs.logits.dtype), ~jnp.any(jnp.isnan(domain.total))

    return auto_sharded(run, inputs, region, like=(inputs.logits, 0))


def _masked_domain(region: Simplex, z: Array, axes: tuple[int, ...]) -> Domain:
    lower, upper, total = fields(region, z.shape, axes, jnp, z.dtype)
    kept = z != -jnp.inf
    total = jnp.where(jnp.any(kept, axes, keepdims=True), total, 0)
    masked = Simplex(jnp.where(kept, lower, 0), jnp.where(kept, upper, 0), total)
    return resolve_domain(masked, z.shape, axes, z.dtype)


@BoundedJit
def _entmax_loss(inputs: Inputs, labels: Array, valid: Array) -> tuple[Array, Array]:
    """The loss, and whether the labels are valid in every slice that counts."""

    def run(inputs: Inputs, labels: Array, valid: Array) -> tuple[Array, Array]:
        z, axes = inputs.mask(inputs.logits.astype(working_dtype(inputs.logits))), inputs.axes
        empty = jnp.all(z == -jnp.inf, axes, keepdims=True)
        if jnp.issubdtype(labels.dtype, jnp.integer):
            labels = labels.astype(jnp.int32) == jax.lax.broadcasted_iota(jnp.int32, z.shape, *axes)
        else:
            labels = jnp.broadcast_to(jnp.where(valid, labels.astype(z.dtype), 0), z.shape)
        loss = nan_unless(valid, fenchel_young(z, labels, inputs.layer(Standard(axes))))
        loss = jnp.where(empty, 0, loss)
        return jnp.squeeze(loss, axes).astype(inputs.logits.dtype), jnp.all(valid | empty)

    each_slice = jnp.sum(inputs.logits, inputs.axes)  # Only its type is used.
    return auto_sharded(run, inputs, labels, valid, like=(each_slice, 0))
