"""`spectral`."""

import chex
import optax

from mirrorjax._sets import Axis, Domains
from mirrorjax.links import Link
from mirrorjax.optimizers._alias import choose_link
from mirrorjax.optimizers._spectral._step import Spectral
from mirrorjax.optimizers._transform import transformation


def spectral(
    q: chex.Numeric | None = None,
    *,
    link: Link | None = None,
    axis: Axis = (-1,),
    domain: Domains = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent with nothing to tune, for exact gradients.

    From the last change in the weights, s, and in the gradient, y, it takes the Barzilai–Borwein
    rates in the link's metric m = 1/f′(w), with sums over every simplex of `params`:

    $$
    \\eta_\\text{long} = \\frac{\\sum s^2 / m}{s \\cdot y}, \\qquad
    \\eta_\\text{short} = \\frac{s \\cdot y}{\\sum m \\, (y - \\bar y)^2}.
    $$

    It steps at the short rate along the memoryless BFGS direction, and scales m for each simplex
    by that one's own ‖s‖/‖y‖. The two rates agree where the loss looks round in the metric. With
    neither `q` nor `link`, each step uses the q among 0, ½ and 1 for which they have lately
    agreed best. A step that raised the loss, or met a gradient that is not finite, is cut back as
    a whole, so the loss does not fall at every step. A step leaves a thousandth of each weight,
    so exact zeros take a few. For minibatches use `adaptive`.

    Its second step leaves the weights where they are, to see whether anything else changes the
    loss. If so, as beside another optimizer, it starts slowly and takes plain steps.

    The state's `q` and `rate` hold those of the last step, for each simplex.

    Args:
        q: Short for `link=Tsallis(q)`.
        link: A fixed geometry: any link that `geg` takes, or a `Dual` one.
        axis: The axis or axes of one simplex.
        domain: Bounds and a total, as a `Simplex`; a `Box`; or a pytree of those. In a box, and in
            a simplex that lacks a lower bound, the steps are Euclidean.

    Examples:
        >>> optimizer, w = mj.spectral(), jnp.full(3, 1 / 3)
        >>> state = optimizer.init(w)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(-jnp.array([1.0, 2.0, 5.0]) / w, state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w)
        [0.125 0.25  0.625]

    References:
        Barzilai and Borwein, *Two-point step size gradient methods*, 1988.

        Shanno, *Conjugate gradient methods with inexact searches*, 1978.
    """
    method = Spectral(picks_q=q is None and link is None)
    return transformation(method, choose_link(q, link, 1.0), 1.0, axis, domain)
