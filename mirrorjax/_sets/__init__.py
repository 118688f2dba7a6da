"""Where weights may be: `Simplex`, `Box` and `Constraint`, and what methods make of them."""

from mirrorjax._sets._bounded import Bounded, shift_into_bounds
from mirrorjax._sets._checks import (
    FREE_PARAMETER,
    axes_for,
    check_domain,
    check_feasible,
    contains,
    domains_for,
    resolution,
    warn_if_fixed,
)
from mirrorjax._sets._constraint import (
    Constraint,
    Constraints,
    by_name,
    checked_blocks,
    positional_labels,
    row_names,
    shaped_like,
)
from mirrorjax._sets._domain import Domain, Standard, resolve_domain
from mirrorjax._sets._product import (
    Feasible,
    Product,
    Shapes,
    each_part,
    join,
    largest_fall,
    parts_of,
    split,
)
from mirrorjax._sets._region import (
    Box,
    Domains,
    Region,
    Simplex,
    by_position,
    fields,
    lacks_lower_bound,
    opened,
)
from mirrorjax._sets._rows import Limits, RowBlock, applied, values_of
from mirrorjax._sets._scaling import Scaling
from mirrorjax._sets._shift import Path, shift_onto_simplex
from mirrorjax._sets._slices import (
    Axes,
    Axis,
    as_slices,
    check_axis,
    dot,
    from_slices,
    on_simplex,
    resolve_axes,
)
from mirrorjax._sets._subspace import Subspace
from mirrorjax._sets._threshold import thresholded
from mirrorjax._sets._unbounded import Open, Rectangle
