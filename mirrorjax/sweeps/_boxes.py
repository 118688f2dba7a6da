"""Boxes of a grid. A chunk is one, so that it is also a slice of each array of results."""

import itertools
import math
from collections.abc import Iterator, Sequence

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def tiles(box: Box, shape: Shape) -> Iterator[Box]:
    """Boxes of this shape that cover `box`. Those at its far edges may be smaller."""

    def parts(side: slice, length: int) -> list[slice]:
        starts = range(side.start, side.stop, length)
        return [slice(start, min(start + length, side.stop)) for start in starts]

    return itertools.product(*map(parts, box, shape))


def even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most this size, that cover the total."""
    return math.ceil(total / math.ceil(total / most))


def largest_box(shape: Shape, most: int, order: Sequence[int]) -> Shape:
    """The shape of even tiles of at most so many points, with axes filled in this order."""
    sides = [1] * len(shape)
    for axis in order:
        sides[axis] = even_part(shape[axis], most)
        most //= sides[axis]
    return tuple(sides)
