"""What the other packages of mirrorjax use of this one. It may change in any release."""

from mirrorjax.geometry._bounded import Bounded
from mirrorjax.geometry._domain import Domain, Standard, contains, resolve_domain
from mirrorjax.geometry._euclidean import project_from
from mirrorjax.geometry._product import Feasible, Product, Shapes, each_part, join, split
from mirrorjax.geometry._scaling import Scaling
from mirrorjax.geometry._simplex import (
    Simplex,
    by_position,
    check_domain,
    check_feasible,
    domains_for,
    fields,
    resolution,
)
from mirrorjax.geometry._slices import Axes, Axis, check_axis, dot, on_simplex, resolve_axes
from mirrorjax.geometry._step import Projection, Setup, grown, translate_with_fallback
