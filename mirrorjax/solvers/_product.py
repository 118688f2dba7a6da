"""Several simplices as one domain, on the vector of all their weights."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirrorjax.geometry.internal import Domain, Standard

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

    def _field(self, name: str) -> Any:
        if all(isinstance(part, Standard) for part in self.parts):
            return getattr(Standard, name)
        dtype = jax.tree.leaves(self)[0].dtype
        return self.map(lambda part: jnp.asarray(getattr(part, name), dtype))

    lower = property(lambda self: self._field("lower"))
    upper = property(lambda self: self._field("upper"))
    total = property(lambda self: self._field("total"))
    mass = property(lambda self: self._field("mass"))
    origin = property(lambda self: self._field("origin"))

    def sum(self, x: Array) -> Array:
        return self.map(lambda part, x: part.sum(x), x)

    def clip(self, w: Array) -> Array:
        return self.map(lambda part, w: part.clip(w), w)

    def margin(self, w: Array) -> Array:
        return self.map(lambda part, w: part.margin(w), w)

    def interior(self, like: Array) -> Array:
        return self.map(lambda part, like: part.interior(like), like)

    def multiplier(self, g: Array) -> Array:
        return self.map(lambda part, g: part.multiplier(g), g)

    def complementarity(self, w: Array, reduced: Array) -> Array:
        return self.map(lambda part, *x: part.complementarity(*x), w, reduced)


Feasible = Domain | Product


def each_part(domain: Feasible, function: Callable[..., Array], *vectors: Array) -> Array:
    """`function(domain, *vectors)`, taken part by part if the domain is a product."""
    if isinstance(domain, Product):
        return domain.map(function, *vectors)
    return function(domain, *vectors)
