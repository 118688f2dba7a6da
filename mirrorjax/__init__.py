"""Mirror descent for JAX: optax optimizers and certified solvers on the simplex."""

from mirrorjax import geometry, links, nn, scqp
from mirrorjax._sets import Box, Constraint, Simplex
from mirrorjax._version import __version__
from mirrorjax.optimizers import (
    MirrorState,
    adaptive,
    center_gradients,
    dmd,
    dual_averaging,
    eg,
    geg,
    mirror_step,
    mmd,
    optimistic,
    spectral,
)
from mirrorjax.solvers import Solution, Status, minimax, minimize, solve_qp
from mirrorjax.sweeps import sweep

__all__ = [
    "Box",
    "Constraint",
    "MirrorState",
    "Simplex",
    "Solution",
    "Status",
    "__version__",
    "adaptive",
    "center_gradients",
    "dmd",
    "dual_averaging",
    "eg",
    "geg",
    "geometry",
    "links",
    "minimax",
    "minimize",
    "mirror_step",
    "mmd",
    "nn",
    "optimistic",
    "scqp",
    "solve_qp",
    "spectral",
    "sweep",
]
