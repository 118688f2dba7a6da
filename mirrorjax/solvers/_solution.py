"""What a solver returns."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mirrorjax._plumbing.export import serializable


class Status(enum.IntEnum):
    """Why a solver stopped. `Solution.status` holds one of these as an integer.

    Examples:
        >>> solution = mj.solve_qp([[1.0, 0.0], [0.0, jnp.nan]])
        >>> mj.Status(int(solution.status)).name
        'NON_FINITE'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NON_FINITE = 3
    NEGATIVE_CURVATURE = 4


_MESSAGES = {
    Status.CONVERGED: "Converged: the Frank-Wolfe gap meets the tolerance.",
    Status.STEP_LIMIT: (
        "Reached the step limit. Raise max_steps, loosen tol, or go on from w0=solution.weights."
    ),
    Status.STALLED: (
        "Stalled at rounding error before meeting the tolerance. Loosen tol, or use float64 with "
        "jax.config.update('jax_enable_x64', True). `gap` still bounds the error of `value`."
    ),
    Status.NON_FINITE: (
        "Met non-finite data. Check the objective and its gradient for NaN or infinity, and that "
        "w0 is in the domain, the domain is not empty, and tol and the link are in range."
    ),
    Status.NEGATIVE_CURVATURE: (
        "Met negative curvature: the objective is not convex. The weights are the best point "
        "found. If `gap` is near 0 they are a stationary point, perhaps only a local minimum, so "
        "try other starts. For solve_qp, which stops at once, make Q positive semi-definite, for "
        "instance by adding a multiple of the identity."
    ),
}


@serializable
class Solution(NamedTuple):
    """The result of `solve_qp` or `minimize`.

    Attributes:
        weights: The best point found. A weight at a bound equals it exactly, wherever the loss
            allows that. NaN for non-finite data.
        value: The objective there.
        gap: The Frank–Wolfe gap, w·g − min v·g over the domain. For a convex objective,
            value − optimum ≤ gap.
        steps: The steps taken.
        status: A `Status`, as an integer.
        converged: Whether the gap, from a freshly computed gradient, meets the tolerance.

    Examples:
        >>> solution = mj.solve_qp([[4, 1], [1, 2]])
        >>> print(solution.weights, solution.value, solution.converged)
        [0.25 0.75] 0.875 True
    """

    weights: Any
    value: Array
    gap: Array
    steps: Array
    status: Array
    converged: Array

    @property
    def message(self) -> Any:
        """The status in words, with what to try; for a batch, an array of them. Not under jit.

        Examples:
            >>> mj.solve_qp(jnp.eye(2)).message
            'Converged: the Frank-Wolfe gap meets the tolerance.'
        """
        return np.array([_MESSAGES[status] for status in Status], object)[np.asarray(self.status)]
