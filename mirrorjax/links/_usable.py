"""Whether a link can drive a step on the simplex."""

from typing import Any

import jax
import jax.numpy as jnp

from mirrorjax._plumbing.checks import is_false, is_traced
from mirrorjax.links._base import Link
from mirrorjax.links._dual import Dual


def check_link(link: Any) -> Link:
    """Returns `link`, if it is one."""
    if not isinstance(link, Link):
        raise TypeError(f"link must be a Link, such as links.Tsallis(0.25), got {link!r}.")
    return link


def check_usable(link: Any) -> Any:
    """Raises unless `link` is one link that increases on (0, 1].

    Returns `True`, or the traced verdict if the parameters cannot be read.
    """
    check_link(link)
    shape = _batch_shape(link)
    if shape:
        raise ValueError(
            f"link holds a batch of parameters with shape {shape}. Give it one value of each, "
            "and use jax.vmap to run several."
        )
    increases = link._increases()
    if is_false(increases):
        other = "geg" if isinstance(link, Dual) else "dmd or Dual(link)"
        raise ValueError(
            f"link={link!r} cannot step on the domain (0, 1]: {link._describe_domain()}. "
            f"Change its parameters, or try it with {other}."
        )
    valid = link._valid()
    return jnp.logical_and(valid, increases) if is_traced((valid, increases)) else True


def _batch_shape(link: Link) -> tuple[int, ...]:
    if all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(link)):
        return ()
    # A parameter may be a vector in its own right, as in `Series`.
    return jax.eval_shape(lambda link: link._astype(float).G(jnp.zeros(())), link).shape


def in_range(link: Link) -> Any:
    """Whether the parameters are in range: plainly `True` once the constructor saw them."""
    return link._valid()


def is_euclidean(link: Link) -> bool:
    """Whether `link` is known, without tracing, to be the Euclidean one."""
    return not is_traced(link) and not is_false(jax.device_get(link)._is_euclidean())
