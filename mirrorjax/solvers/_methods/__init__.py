"""The methods, one to a file with their helpers beside them.

A method is a function from a problem and the result so far to a result that is no worse. It
promises nothing: `_verdict` judges its points. It tells `report` of its progress.
"""

from collections.abc import Callable
from typing import Any

from mirrorjax.solvers._problem import Problem
from mirrorjax.solvers._verdict import Result

Report = Callable[[Result, Any], None]  # With whether the result is worth telling.
SolverMethod = Callable[[Problem, Result, Report], Result]
