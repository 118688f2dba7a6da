"""The weights nearest to given ones that meet linear constraints, by Newton's method on the dual.

| file | job |
|---|---|
| `api`, `request` | Check a call, and pose it as a `Problem` |
| `problem`, `families` | How the weights of `calibrate` and `project` follow from multipliers |
| `rows`, `dense`, `sparse`, `matrix_free`, `blocks` | The products with the constraints' matrix |
| `newton`, `subproblem`, `line_search` | The method, its direction and the length of its step |
| `iterate`, `termination` | Measure how far the rows miss, and decide when to stop |
| `answer`, `restart` | Run the method, and run it again if its start has cost too many digits |
| `derivative`, `conflict` | Differentiate the answer, or say why there is none |
"""

from mirrorjax.geometry._calibration.api import calibrate
from mirrorjax.geometry._calibration.families import Projections
from mirrorjax.geometry._calibration.request import nearest

__all__ = ["Projections", "calibrate", "nearest"]
