"""What the other packages of mirrorjax use of this one. It may change in any release."""

from mirrorjax.links._elementary import expm1_over, log1p_over
from mirrorjax.links._kernels import log
from mirrorjax.links._mirror_map import MirrorMap
from mirrorjax.links._quadrature import integrate
from mirrorjax.links._super_exponential import lambert_w
from mirrorjax.links._usable import check_link, check_usable, in_range, is_euclidean
