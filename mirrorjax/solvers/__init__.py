"""Certified solvers. They are public from the top of the package."""

from mirrorjax.solvers._api import minimax, minimize, solve_qp
from mirrorjax.solvers._solution import Solution, Status

__all__ = ["Solution", "Status", "minimax", "minimize", "solve_qp"]
