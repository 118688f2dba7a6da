"""What the other packages of mirrorjax use of this one. It may change in any release."""

from mirrorjax.geometry._bounded import Bounded, shift_into_bounds
from mirrorjax.geometry._checks import (
    FREE_PARAMETER,
    axes_for,
    check_domain,
    check_feasible,
    contains,
    domains_for,
    resolution,
    warn_if_fixed,
)
from mirrorjax.geometry._constraint import (
    Constraint,
    Constraints,
    by_name,
    checked_blocks,
    positional_labels,
    shaped_like,
)
from mirrorjax.geometry._domain import Domain, Standard, resolve_domain
from mirrorjax.geometry._entmax import thresholded
from mirrorjax.geometry._product import (
    Feasible,
    Product,
    Shapes,
    each_part,
    join,
    largest_fall,
    parts_of,
    split,
)
from mirrorjax.geometry._region import (
    Box,
    Domains,
    Region,
    Simplex,
    by_position,
    fields,
    lacks_lower_bound,
    opened,
)
from mirrorjax.geometry._rows import Block, Limits, applied
from mirrorjax.geometry._scaling import Scaling
from mirrorjax.geometry._shift import Path, shift_onto_simplex
from mirrorjax.geometry._slices import Axes, Axis, check_axis, dot, on_simplex, resolve_axes
from mirrorjax.geometry._step import Projection, Setup, grown, translate_with_fallback
from mirrorjax.geometry._unbounded import Open, Rectangle
