"""The benchmark: simplex-constrained quadratic programs with a planted optimum."""

from mirrorjax.scqp._problem import Problem, planted
from mirrorjax.scqp._run import Trace, add_noise, run
from mirrorjax.scqp._sweep import Sweep, sweep

__all__ = ["Problem", "Sweep", "Trace", "add_noise", "planted", "run", "sweep"]
