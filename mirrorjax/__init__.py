"""Mirror descent for JAX: optax optimizers and certified solvers on the simplex."""

from mirrorjax import geometry, links, scqp
from mirrorjax._version import __version__
from mirrorjax.optimizers._alias import dmd, eg, geg, mmd
from mirrorjax.optimizers._transform import MirrorState, center_gradients, mirror_step
from mirrorjax.solvers._api import minimize, solve_qp
from mirrorjax.solvers._solution import Solution, Status

__all__ = [
    "MirrorState",
    "Solution",
    "Status",
    "__version__",
    "center_gradients",
    "dmd",
    "eg",
    "geg",
    "geometry",
    "links",
    "minimize",
    "mirror_step",
    "mmd",
    "scqp",
    "solve_qp",
]
