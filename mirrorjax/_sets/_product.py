"""Several simplices as one domain, on the vector of all their weights."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax._sets._domain import Domain, Standard

Shapes = tuple[tuple[int, ...], ...]


def join(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in arrays])


def split(x: Array, shapes: Shapes) -> list[Array]:
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    return [
        part.reshape(shape) for part, shape in zip(jnp.split(x, ends[:-1]), shapes, strict=True)
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """It has the methods of a `Domain`. What that gives per slice, this repeats per weight."""

    parts: tuple[Domain, ...]
    shapes: Shapes = dataclasses.field(metadata={"static": True})

    def map(self, function: Callable[..., Any], *vectors: Array) -> Array:
        """`function(part, *arrays)` for each part."""
        arguments = zip(self.parts, *(split(x, self.shapes) for x in vectors), strict=True)
        results = zip(itertools.starmap(function, arguments), self.shapes, strict=True)
        return join([jnp.broadcast_to(x, shape) for x, shape in results])

    def around(self, w: Array, reach: float = 1.0) -> "Product":
        pairs = zip(self.parts, split(w, self.shapes), strict=True)
        return Product(tuple(part.around(x, reach) for part, x in pairs), self.shapes)

    def __getattr__(self, name: str) -> Any:
        """A method or a field of `Standard`, taken part by part."""
        if name.startswith("_") or not hasattr(Standard, name):
            raise AttributeError(name)
        if callable(getattr(Standard, name)):
            return functools.partial(self.map, lambda part, *x: getattr(part, name)(*x))
        if all(isinstance(part, Standard) for part in self.parts):
            return getattr(Standard, name)
        dtype = bool if name == "capped" else jax.tree.leaves(self)[0].dtype
        return self.map(lambda part: jnp.asarray(getattr(part, name), dtype))


Feasible = Domain | Product


def parts_of(domain: Feasible) -> tuple[Domain, ...]:
    return domain.parts if isinstance(domain, Product) else (domain,)


def each_part(domain: Feasible, function: Callable[..., Array], *vectors: Array) -> Array:
    """`function(domain, *vectors)`, taken part by part if the domain is a product."""
    if isinstance(domain, Product):
        return domain.map(function, *vectors)
    return function(domain, *vectors)


def largest_fall(domain: Feasible, w: Array, cost: Array, noise: Array) -> Array:
    """The most that cost·v falls below cost·w on the domain. Costs within `noise` of 0 are 0."""
    near = domain.around(w)
    reduced = cost - near.multiplier(cost)
    endless = domain.endless(jnp.where(abs(reduced) > noise, reduced, 0))
    return jnp.sum(jnp.where(endless, jnp.inf, near.complementarity(w, reduced)))
