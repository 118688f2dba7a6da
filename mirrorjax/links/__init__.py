"""Link functions: group logarithms log_G(w) = G(ln w), as pytrees."""

from mirrorjax.links._base import Link
from mirrorjax.links._chain import Chain
from mirrorjax.links._dual import Dual
from mirrorjax.links._euler import Euler, ThreeParameter
from mirrorjax.links._kaniadakis import Kaniadakis
from mirrorjax.links._natural import Natural
from mirrorjax.links._series import Series, invert_series
from mirrorjax.links._super_exponential import SuperExponential
from mirrorjax.links._tempesta import Tempesta
from mirrorjax.links._tsallis import Tsallis

__all__ = [
    "Chain",
    "Dual",
    "Euler",
    "Kaniadakis",
    "Link",
    "Natural",
    "Series",
    "SuperExponential",
    "Tempesta",
    "ThreeParameter",
    "Tsallis",
    "invert_series",
]
