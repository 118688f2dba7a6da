"""The benchmark: simplex-constrained quadratic programs with a known optimum."""

from mirrorjax.scqp._problem import Problem, planted
from mirrorjax.scqp._quadratic import quadratic
from mirrorjax.scqp._results import Sweep
from mirrorjax.scqp._run import Trace, add_noise, run
from mirrorjax.scqp._sweep import sweep

__all__ = ["Problem", "Sweep", "Trace", "add_noise", "planted", "quadratic", "run", "sweep"]
