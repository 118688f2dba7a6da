"""The geometry that a link gives the simplex: projections, divergences, entropies, curvature."""

from mirrorjax.geometry._calibration import calibrate
from mirrorjax.geometry._curvature import (
    Curvature,
    curvature,
    inverse_sqrt_schedule,
    step_size_bound,
)
from mirrorjax.geometry._divergence import bregman_divergence
from mirrorjax.geometry._entropy import (
    renyi_entropy,
    super_exponential_entropy,
    tsallis_entropy,
    z_entropy,
)
from mirrorjax.geometry._projection import project

__all__ = [
    "Curvature",
    "bregman_divergence",
    "calibrate",
    "curvature",
    "inverse_sqrt_schedule",
    "project",
    "renyi_entropy",
    "step_size_bound",
    "super_exponential_entropy",
    "tsallis_entropy",
    "z_entropy",
]
