"""The error for constraints that cannot be met."""

from collections.abc import Callable, Sequence

import numpy as np

from mirrorjax.geometry._calibration.families import Family
from mirrorjax.geometry._calibration.termination import Status

_LISTED = 10  # Rows in a message. A longer list is not worth a solve for each of its rows.


def message(
    family: type[Family],
    status: Status,
    blame: np.ndarray,
    names: Sequence[str],
    conflicts: Callable[[Sequence[int]], bool],
) -> str:
    """`conflicts` tells whether some of the rows have no solution by themselves."""
    if status == Status.INVALID:
        return (
            f"{family.argument} or the constraints hold NaN or infinity, or {family.argument} has "
            "no weight that the link can move. Only a bound may be infinite."
        )
    if status == Status.NONLINEAR:
        return (
            "constraints must be linear here, and a function among them is not. "
            "For a convex one, use mj.minimize."
        )
    rows = _fewest(np.argsort(-blame, kind="stable").tolist(), conflicts)
    listed = ", ".join(names[row] for row in sorted(rows[:_LISTED]))
    listed += f" and {len(rows) - _LISTED} more rows" * (len(rows) > _LISTED)
    cause = f"{listed} conflict" if len(rows) > 1 else f"{listed} cannot be met"
    remedy = "Loosen or drop one of them" if len(rows) > 1 else "Loosen it"
    if len(rows) > _LISTED:
        remedy = f"Margins must have the same sum for every variable. {remedy}"
    if status == Status.UNSOLVED:
        return (
            f"Found no weights that meet the constraints to rounding: it seems that {cause} on "
            f"{family.bounds}, or only at its very edge. {remedy}, or use a link with a smaller q."
        )
    return (
        f"The constraints are infeasible: {cause} on {family.bounds}. "
        f"{remedy}, or widen {family.bounds}."
    )


def _fewest(suspects: list[int], conflicts: Callable[[Sequence[int]], bool]) -> list[int]:
    """Rows that conflict, and would not without any one of them (Chinneck's deletion filter)."""
    count = 1
    while count < len(suspects) and not conflicts(suspects[:count]):
        count *= 2
    rows = suspects[:count]
    if len(rows) <= 4 * _LISTED:
        for row in reversed(rows):
            others = [other for other in rows if other != row]
            if others and conflicts(others):
                rows = others
    return rows
