"""The named optimizers of Cichocki and Tempesta (2026), arXiv:2603.08651."""

import chex
import optax
from jax import Array

from mirrorjax._plumbing.types import PyTree
from mirrorjax._sets import Axis, Simplex
from mirrorjax.geometry.internal import Projection, Setup
from mirrorjax.links import Dual, Link, Natural, Tsallis
from mirrorjax.links.internal import check_link
from mirrorjax.optimizers._method import Memoryless
from mirrorjax.optimizers._rules import mirror_rule, mirrorless_rule
from mirrorjax.optimizers._transform import transformation

_MIRROR, _MIRRORLESS = Memoryless(mirror_rule), Memoryless(mirrorless_rule)


def choose_link(q: chex.Numeric | None, link: Link | None, default_q: float = 0.25) -> Link:
    if q is not None and link is not None:
        raise ValueError("Pass q or link, not both: q=x is short for link=links.Tsallis(x).")
    if isinstance(q, Link):
        raise TypeError(f"q must be a number. Pass a link by name: link={q!r}.")
    return Tsallis(default_q if q is None else q) if link is None else check_link(link)


def eg(
    learning_rate: optax.ScalarOrSchedule,
    *,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Exponentiated gradient: w ← w · exp(−η g), divided by its sum.

    A weight that starts at 0 stays there, and no other reaches 0.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" and "bregman" coincide here. None leaves out the division.
        domain: As in `geg`.

    Examples:
        >>> optimizer = mj.eg(1.0)
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.log(jnp.array([3.0, 1.0])), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.25 0.75]
    """
    return transformation(_MIRROR, Natural(), learning_rate, axis, domain, projection)


def geg(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Generalized exponentiated gradient: w ← exp_G(log_G(w) − η (g − w·g)), then projected.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        q: Short for `link=Tsallis(q)`. With neither, q is 0.25.
        link: A link that increases on (0, 1].
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" divides by the sum, as the paper does. "bregman" is the exact
            projection. None keeps weights non-negative only, with no centring and no sum.
        domain: Bounds and a total, as a `Simplex` or a pytree of them. With one, the projection
            is always the exact one, since dividing by the sum cannot respect a bound.

    Examples:
        >>> optimizer = mj.geg(1.0, q=0.5)
        >>> w = jnp.array([0.25, 0.25, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([2.0, 0.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.      0.38044 0.61956]
    """
    return transformation(_MIRROR, choose_link(q, link), learning_rate, axis, domain, projection)


def dmd(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Dual Mirror Descent: w ← max(log_G(z), 0) with z = exp_G(w) − η (g − w·g), then projected.

    Where z ≤ 0 it takes the step of `geg`, or 0 if the link has none. "bregman" always takes 0.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        q: Short for `link=Tsallis(q)`. With neither, q is 0.25.
        link: A link whose exponential is finite and increasing on [0, 1].
        axis: As in `geg`.
        projection: As in `geg`.
        domain: As in `geg`.

    Examples:
        >>> optimizer = mj.dmd(1.0)
        >>> w = jnp.array([0.25, 0.25, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.      0.40015 0.59985]
    """
    return transformation(
        _MIRROR, Dual(choose_link(q, link)), learning_rate, axis, domain, projection
    )


def mmd(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirrorless mirror descent: w ← max(w − η (g − w·g) / f′(w), 0), then projected.

    With a `Dual` link this is dual MMD. With a logarithm f′(0) is infinite, so a weight that
    is clipped to 0 never returns: keep the rate small enough not to clip the optimum's support.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        q: Short for `link=Tsallis(q)`. With neither, q is 0.25.
        link: The link f, increasing on (0, 1].
        axis: As in `geg`.
        projection: As in `geg`. "bregman" projects in the local metric f′(w).
        domain: As in `geg`.

    Examples:
        >>> optimizer = mj.mmd(1.0, link=links.Natural())
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.25 0.75]
    """
    return transformation(
        _MIRRORLESS, choose_link(q, link), learning_rate, axis, domain, projection
    )


def mirror_step(
    link: Link,
    *,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
    domain: Simplex | PyTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns an additive update u into the mirror step w ← f⁻¹(f(w) + u − w·u), then projects.

    It comes last in a chain, after the learning rate has been applied.

    Args:
        link: The link f. `Dual(link)` gives the step of `dmd`.
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" divides by the sum, "bregman" is the exact projection, and None
            keeps weights non-negative only, with no centring and no sum.
        domain: As in `geg`.

    Examples:
        >>> optimizer = optax.chain(
        ...     mj.center_gradients(), optax.adam(0.1), mj.mirror_step(links.Natural())
        ... )
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.45017 0.54983]
    """
    return transformation(Memoryless(_from_update), link, 1.0, axis, domain, projection)


def _from_update(setup: Setup, w: Array, update: Array, rate: Array) -> Array:
    return mirror_rule(setup, w, -update, rate)
