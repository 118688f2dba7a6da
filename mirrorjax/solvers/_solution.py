"""What a solver returns."""

import enum
import json
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mirrorjax._plumbing.types import PyTree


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
    INFEASIBLE = 5


class Precision(NamedTuple):
    roundings: float  # The default goal for the gap, in rounding errors of the value.
    accuracy: float  # The relative error that a converged value is certified to, at worst.


# In float32 every digit counts. A fifth of 1e-4 and 1e-9 is left for the value's own rounding.
PRECISIONS = {"float32": Precision(2.0, 8e-5), "float64": Precision(32.0, 8e-10)}

_MESSAGES = {
    Status.CONVERGED: "Converged: the Frank-Wolfe gap meets the tolerance.",
    Status.STEP_LIMIT: (
        "Reached the step limit. Raise max_steps, loosen tol, or go on from w0=solution.weights."
    ),
    Status.NON_FINITE: (
        "Met non-finite data. Check the objective and its gradient for NaN or infinity, and that "
        "w0 is in the domain, the domain is not empty, and tol and the link are in range. If only "
        "the value is infinite, it is too large for the dtype of the weights: use a wider one. "
        "For minimax, a free parameter may also have grown without end: bound it."
    ),
    Status.NEGATIVE_CURVATURE: (
        "Met negative curvature: the objective is not convex. The weights are the best point "
        "found. If `gap` is near 0 they are a stationary point, perhaps only a local minimum, so "
        "try other starts. For solve_qp, make Q positive semi-definite, for instance by adding a "
        "multiple of the identity. A constraint's function must be convex if it has an upper "
        "bound, and concave if it has a lower one; else the weights need not even meet it. For "
        "minimax, fun must be convex in x and concave in y."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible: no weights in the domain meet them all. Loosen or drop "
        "one. For linear ones, geometry.project names the rows that conflict."
    ),
}
_UNBOUNDED = (
    "The loss is unbounded below: it kept falling while the weights grew without end. Bound the "
    "domain, or add a constraint or a penalty."
)
_NOT_YET = " The weights do not meet the constraints yet."
_UNMET = (
    "Stalled at weights that do not meet the constraints, which may leave no room or be infeasible "
    "by a hair. If one has a kink, as from abs, max or a norm, smooth it."
)
_TIGHT = "Stalled at rounding error before meeting the tolerance. Loosen tol."
_KINK = (
    "Stalled with a gap far above rounding error. The likely cause is a kink in the loss, as from "
    "abs, max or a norm: write it as a maximum over weights for mj.minimax, or smooth it. If the "
    "loss is smooth, rescale its data or weaken its penalty."
)
_STIFF = (
    "Stalled with a gap larger than the value. The likely cause is a stiff penalty, data in very "
    "different units or a very loose bound: rescale the data, or tighten the bound. A kink in the "
    "loss, as from abs, max or a norm, does this too: write it as a maximum over weights for "
    "mj.minimax, or smooth it. On an unbounded domain, the loss may be unbounded below."
)
_WIDER = " Rounding error is smaller in float64: jax.config.update('jax_enable_x64', True)."


def _message(status: int, value: float, gap: float, precision: str) -> str:
    if status == Status.NON_FINITE and value == -np.inf and np.isnan(gap):
        return _UNBOUNDED
    if status != Status.STALLED:
        unmet = status == Status.STEP_LIMIT and gap == np.inf
        return _MESSAGES[Status(status)] + _NOT_YET * unmet
    if gap == np.inf:
        return _UNMET + _WIDER * (precision != "float64")
    tight = gap <= PRECISIONS[precision].accuracy * abs(value)
    cause = _TIGHT if tight else _KINK if gap <= abs(value) else _STIFF
    return cause + _WIDER * (precision != "float64") + " `gap` still bounds the error of `value`."


class _Fields(NamedTuple):
    weights: PyTree
    value: Array
    gap: Array
    steps: Array
    status: Array
    converged: Array


class Solution(_Fields):
    """The result of `solve_qp`, `minimize` or `minimax`. It unpacks into its first six attributes.

    Attributes:
        weights: The best point found. A weight at a bound equals it exactly, wherever the loss
            allows that. NaN for non-finite data and for infeasible constraints.
        value: The objective there.
        gap: The Frank–Wolfe gap, w·g − min v·g over the domain. For a convex objective,
            value − optimum ≤ gap. With constraints it is the Lagrangian's, and infinite unless
            the weights meet them. Where the domain is unbounded, v ranges only near the weights.
            For `minimax` it is the sum of the players' gaps, and |value − optimum| ≤ gap.
        steps: The steps taken.
        status: A `Status`, as an integer.
        converged: Whether the gap meets the tolerance or, where rounding error keeps it from that,
            the value is certified to 1e-4 of itself in float32 and 1e-9 in float64.
        multipliers: The shadow prices, shaped like `constraints`. Each is the derivative of `value`
            by the bound that its row rests on, and 0 if it rests on neither.

    Examples:
        >>> solution = mj.solve_qp([[4, 1], [1, 2]])
        >>> print(solution.weights, solution.value, solution.converged)
        [0.25 0.75] 0.875 True
    """

    multipliers: PyTree = ()

    def __new__(
        cls,
        weights: PyTree,
        value: Any,
        gap: Any,
        steps: Any,
        status: Any,
        converged: Any,
        *,
        multipliers: PyTree = (),
    ) -> "Solution":
        self = super().__new__(cls, weights, value, gap, steps, status, converged)
        self.multipliers = multipliers
        return self

    def _replace(self, **changes: Any) -> "Solution":
        return Solution(**self._asdict() | {"multipliers": self.multipliers} | changes)

    @property
    def message(self) -> str | np.ndarray:
        """The status in words, with what to try; for a batch, an array of them. Not under jit.

        Examples:
            >>> mj.solve_qp(jnp.eye(2)).message
            'Converged: the Frank-Wolfe gap meets the tolerance.'
        """
        precision = "float64" if self.value.dtype == np.float64 else "float32"
        numbers = (np.asarray(x, float) for x in (self.status, self.value, self.gap))
        with np.errstate(invalid="ignore"):  # An instance without an answer has a NaN value.
            return np.vectorize(_message, [object], excluded={3})(*numbers, precision)[()]


# These are a stored format. What was exported before there were multipliers has the first six.
_CHILDREN = (*Solution._fields, "multipliers")


def _flatten(solution: Solution) -> tuple[Any, None]:
    return [(jax.tree_util.GetAttrKey(name), getattr(solution, name)) for name in _CHILDREN], None


def _unflatten(aux_data: Any, children: Any) -> Solution:
    return Solution(**dict(zip(_CHILDREN, children, strict=False)))


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="mirrorjax.Solution",
    serialize_auxdata=lambda _: json.dumps(_CHILDREN).encode(),
    deserialize_auxdata=json.loads,
    from_children=_unflatten,
)
