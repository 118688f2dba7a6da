"""The named optimizers of Cichocki and Tempesta (2026), arXiv:2603.08651."""

import chex
import optax

from mirrorjax.geometry._slices import Axis
from mirrorjax.links import Dual, Link, Natural, Tsallis
from mirrorjax.links._usable import check_link
from mirrorjax.optimizers._rules import Projection, mirror_rule, mirrorless_rule
from mirrorjax.optimizers._transform import descend


def _choose_link(q: chex.Numeric | None, link: Link | None) -> Link:
    if q is not None and link is not None:
        raise ValueError("Pass q or link, not both: q=x is short for link=links.Tsallis(x).")
    if isinstance(q, Link):
        raise TypeError(f"q must be a number. Pass a link by name: link={q!r}.")
    return Tsallis(0.25 if q is None else q) if link is None else check_link(link)


def eg(
    learning_rate: optax.ScalarOrSchedule, *, axis: Axis = (-1,), projection: Projection = "rescale"
) -> optax.GradientTransformationExtraArgs:
    """Exponentiated gradient: w ← w · exp(−η g), divided by its sum.

    A weight that starts at 0 stays there, and no other reaches 0.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" and "bregman" coincide here. None leaves out the division.

    Example:
        >>> optimizer = mj.eg(1.0)
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.log(jnp.array([3.0, 1.0])), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.25 0.75]
    """
    return descend(mirror_rule, Natural(), learning_rate, axis, projection)


def geg(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
) -> optax.GradientTransformationExtraArgs:
    """Generalized exponentiated gradient: w ← exp_G(log_G(w) − η (g − w·g)), then projected.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        q: Short for `link=Tsallis(q)`. With neither, q is 0.25.
        link: A link that increases on (0, 1].
        axis: The axis or axes of one simplex. None makes each leaf one simplex.
        projection: "rescale" divides by the sum, as the paper does. "bregman" is the exact
            projection. None keeps weights non-negative only, with no centring and no sum.

    Example:
        >>> optimizer = mj.geg(1.0, q=0.5)
        >>> w = jnp.array([0.25, 0.25, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([2.0, 0.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.      0.38044 0.61956]
    """
    return descend(mirror_rule, _choose_link(q, link), learning_rate, axis, projection)


def dmd(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
) -> optax.GradientTransformationExtraArgs:
    """Dual Mirror Descent: w ← max(log_G(z), 0) with z = exp_G(w) − η (g − w·g), then projected.

    Where z ≤ 0 it takes the step of `geg`, or 0 if the link has none. "bregman" always takes 0.

    Args:
        learning_rate: η, a non-negative number or a schedule.
        q: Short for `link=Tsallis(q)`. With neither, q is 0.25.
        link: A link whose exponential is finite and increasing on [0, 1].
        axis: As in `geg`.
        projection: As in `geg`.

    Example:
        >>> optimizer = mj.dmd(1.0)
        >>> w = jnp.array([0.25, 0.25, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.      0.40015 0.59985]
    """
    return descend(mirror_rule, Dual(_choose_link(q, link)), learning_rate, axis, projection)


def mmd(
    learning_rate: optax.ScalarOrSchedule,
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    projection: Projection = "rescale",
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

    Example:
        >>> optimizer = mj.mmd(1.0, link=links.Natural())
        >>> w = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [0.25 0.75]
    """
    return descend(mirrorless_rule, _choose_link(q, link), learning_rate, axis, projection)
