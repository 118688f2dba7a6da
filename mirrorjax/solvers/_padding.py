"""Padding dense problems to a few sizes, so that a loop over many sizes compiles only a few.

It is done on the host, since every JAX operation would itself compile for each size.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from mirrorjax._plumbing.checks import is_traced
from mirrorjax.geometry.internal import Simplex, fields, resolution
from mirrorjax.solvers._request import Request

_LARGEST_COPIED = 512  # A larger Q is padded only if it has to be copied to the device anyway.

# For each padded size, the true one that came first. Its program also returns that many weights,
# since cutting them on the host takes as long as a small solve. The weights are the same.
_usual_sizes: dict[int, int] = {}


def padded(request: Request) -> Request:
    """A request with a dense Q, grown by weights that stay at 0, if its arrays can be read."""
    Q, n = request.function, len(request.function)
    arrays = [x for x in jax.tree.leaves(request) if isinstance(x, jax.Array)]
    if request.link is not None or not all(map(_on_the_host, arrays)):
        return request
    if n > _LARGEST_COPIED and isinstance(Q, jax.Array):
        return request
    power = max(1 << (n - 1).bit_length(), 16)
    size = power if n <= _LARGEST_COPIED else -(-8 * n // power) * power // 8
    dtype = request.layout.dtype

    def grown(x: Any, dtype: Any = dtype) -> Any:
        result = np.zeros((size,) * x.ndim, dtype)
        result[(slice(n),) * x.ndim] = x
        return result

    (domain,) = request.domains
    if isinstance(domain, Simplex):
        if resolution(domain, dtype) > resolution(None, dtype):
            return request  # A cast would hide how roughly these bounds can add up to the total.
        lower, upper, total = fields(domain, (n,), (0,), np, dtype)
        domain = type(domain)(grown(lower), grown(upper), total)
    return dataclasses.replace(
        request,
        layout=request.layout._replace(shapes=((size,),)),
        function=grown(Q),
        c=np.zeros(size, dtype) if request.c is None else grown(request.c),
        w0=request.w0 and [grown(request.w0[0], request.w0[0].dtype)],
        domains=[domain],
        size=np.int32(n),
        usual_size=_usual_sizes.setdefault(size, n),
    )


def _on_the_host(x: Any) -> bool:
    return not is_traced(x) and not x.committed and next(iter(x.devices())).platform == "cpu"


def trimmed(versions: list[Any], n: int) -> Any:
    """The first n weights, given all of them and then perhaps the usual number."""
    weights = versions[-1] if len(versions[-1]) == n else versions[0]
    if len(weights) == n:
        return weights
    return weights[:n] if is_traced(weights) else jax.device_put(np.asarray(weights)[:n])
