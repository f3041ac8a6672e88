"""Rectangular parts of an array, as one slice per axis. The last two axes are the image plane."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

Box: TypeAlias = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(each.stop - each.start for each in box)


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def corner_of(box: Box) -> tuple[int, ...]:
    return tuple(each.start for each in box)


def intersect(one: Box, other: Box) -> Box:
    """Return the common part, which is empty along some axis if there is none."""
    starts = (max(a.start, b.start) for a, b in zip(one, other, strict=True))
    stops = (min(a.stop, b.stop) for a, b in zip(one, other, strict=True))
    return tuple(slice(a, max(a, b)) for a, b in zip(starts, stops, strict=True))


def widen(box: Box, halo: int, shape: Sequence[int]) -> Box:
    """Add a halo in the image plane, as far as the image goes."""
    plane = (slice(each.start - halo, each.stop + halo) for each in box[-2:])
    return intersect((*box[:-2], *plane), whole(shape))


def zoomed(box: Box, zoom: int) -> Box:
    """Return the same ground on a grid that is so many times finer."""
    return (*box[:-2], *(slice(each.start * zoom, each.stop * zoom) for each in box[-2:]))


def coarsened(box: Box, zoom: int) -> Box:
    """Return the smallest box that covers this ground on a grid so many times coarser."""
    return (*box[:-2], *(slice(each.start // zoom, -(-each.stop // zoom)) for each in box[-2:]))


def moved(box: Box, offsets: Sequence[int]) -> Box:
    return tuple(slice(s.start + n, s.stop + n) for s, n in zip(box, offsets, strict=True))


def within(box: Box, outer: Box) -> Box:
    """Return the slices that pick a box out of an array that holds `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def cells(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Cut a box along a grid that starts at the origin, and yield the pieces in row-major order."""
    spans = (
        [
            slice(max(start, each.start), min(start + size, each.stop))
            for start in range(each.start // size * size, each.stop, size)
        ]
        for each, size in zip(box, cell, strict=True)
    )
    return itertools.product(*spans)


def index_of(box: Box, cell: Sequence[int]) -> tuple[int, ...]:
    """Return the place in the grid of the cell in which a box starts."""
    return tuple(each.start // size for each, size in zip(box, cell, strict=True))


def counts(shape: Sequence[int], cell: Sequence[int]) -> tuple[int, ...]:
    """Return how many cells cover each axis."""
    return tuple(-(-size // step) for size, step in zip(shape, cell, strict=True))


def at(index: Sequence[int]) -> Box:
    """Return the box of one element."""
    return tuple(slice(each, each + 1) for each in index)


def middle_plane(box: Box) -> Box:
    """Return the part of a box that lies in its middle plane."""
    return (*at([(each.start + each.stop) // 2 for each in box[:-2]]), *box[-2:])


def cell_at(index: Sequence[int], side: int, shape: Sequence[int]) -> Box:
    """Return the square cell of one plane that has this index, as far as the array goes."""
    return intersect(zoomed(at(index), side), whole(shape))


def plane_of(values: Any) -> Any:
    """Drop the leading axes of an array that holds one plane."""
    return values.reshape(values.shape[-2:])
