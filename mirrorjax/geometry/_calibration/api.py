"""Survey calibration."""

import math
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mirrorjax._plumbing.checks import as_float, is_false, is_traced, nan_unless
from mirrorjax._plumbing.inputs import as_array
from mirrorjax._plumbing.labels import axes_of
from mirrorjax._plumbing.types import Bound
from mirrorjax._sets import Box, Constraints, by_name, by_position
from mirrorjax.geometry._calibration.families import Ratios
from mirrorjax.geometry._calibration.request import nearest
from mirrorjax.links import Link, Natural
from mirrorjax.links.internal import check_usable


def calibrate(
    weights: ArrayLike,
    constraints: Constraints,
    link: Link | None = None,
    *,
    ratio: tuple[Bound | None, Bound | None] = (0, math.inf),
) -> Array:
    """Design weights d, adjusted to meet known totals: argmin Σ dᵢ·D_f(wᵢ / dᵢ ‖ 1).

    The result is wᵢ = dᵢ·f⁻¹(f(1) + xᵢ·λ), with that factor clipped to `ratio`. Here xᵢ is unit
    i's column of the constraints, and λ holds their multipliers. f(1) is 0 but for a `Dual` link.

    Args:
        weights: The design weights, in any unit. One that is 0 stays 0. Leading axes are a batch.
        constraints: Linear ones. Nothing else fixes the sum of the weights. Sparse matrices and
            pandas dummies stay sparse. If they cannot be met it raises, naming the rows in
            conflict, or gives NaN if traced.
        link: The link f. `Tsallis(0)` gives the regression estimator, the default `Natural()` gives
            raking, and `Tsallis(2)` gives empirical likelihood.
        ratio: The least and the largest wᵢ / dᵢ, each a number or one for each unit. Only
            `Tsallis(0)` goes below 0, and only if this allows it.

    Examples:
        >>> groups = mj.Constraint([[1, 1, 0], [0, 0, 1]], [60, 40], [60, 40])
        >>> print(geometry.calibrate([10.0, 20.0, 20.0], groups))
        [20. 40. 40.]

    References:
        Deville and Särndal, *Calibration estimators in survey sampling*, 1992.
    """
    link = Natural() if link is None else link
    usable = check_usable(link)
    labels = axes_of(weights)
    design = _checked_weights(weights)
    box = _checked_ratio(ratio, design.shape, labels)
    named = by_name(constraints)
    if not named:
        raise ValueError("constraints is empty. Pass the totals, as in mj.Constraint(X.T, t, t).")
    return nan_unless(usable, nearest(Ratios, link, design, box, (design.ndim - 1,), named, labels))


def _checked_weights(weights: ArrayLike) -> Array:
    design = as_array("weights", weights)
    if design.ndim == 0 or design.size == 0:
        raise ValueError(f"weights has shape {design.shape}. Pass one weight for each unit.")
    if is_false((design >= 0) & (design < np.inf)):
        raise ValueError(
            "weights must be finite and at least 0. Give a unit that is left out the weight 0."
        )
    return as_float(design)


def _checked_ratio(ratio: Any, shape: tuple[int, ...], labels: list[Any]) -> Box:
    if not hasattr(ratio, "__len__") or len(ratio) != 2:
        raise TypeError(f"ratio must be a pair (lower, upper), such as (0.5, 2), got {ratio!r}.")
    lower, upper = ratio
    box = Box(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    box = by_position(box, shape, labels)
    bounds = [as_array("ratio", bound) for bound in (box.lower, box.upper)]
    if any(bound.shape not in ((), shape[-1:], shape) for bound in bounds):
        raise ValueError(
            f"ratio has bounds of shapes {bounds[0].shape} and {bounds[1].shape}, but weights has "
            f"shape {shape}. Pass numbers, or one for each unit, and use jax.vmap for a batch."
        )
    if not is_traced(bounds):
        lower, upper = map(np.asarray, bounds)
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > 0)):
            raise ValueError(f"ratio needs lower ≤ upper and a positive upper, got {ratio!r}.")
    return box
