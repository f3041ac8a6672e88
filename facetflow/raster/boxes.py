"""Boxes: rectangular parts of an array, as one slice per axis, each with a start and a stop.

The last two axes are the image plane. The others, such as time or channel, are the leading axes.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

Box: TypeAlias = tuple[slice, ...]
Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int, ...]
Halo: TypeAlias = tuple[int, ...]  # A margin in pixels for each of the last axes.


def ceil_div(dividend: int, divisor: int) -> int:
    """Divide, rounding up."""
    return (dividend + divisor - 1) // divisor


def round_up(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple


def padded(sizes: Sequence[int], ndim: int, fill: int) -> Shape:
    """Extend sizes that are given for the last axes to all `ndim` axes, with `fill` in front."""
    return (fill,) * (ndim - len(sizes)) + tuple(sizes)


def whole(shape: Sequence[int]) -> Box:
    """Return the box of a whole array."""
    return tuple(slice(0, size) for size in shape)


def at(index: Sequence[int]) -> Box:
    """Return the box of one element."""
    return tuple(slice(each, each + 1) for each in index)


def shape_of(box: Box) -> Shape:
    return tuple([each.stop - each.start for each in box])


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def corner_of(box: Box) -> Index:
    """Return the index of a box's first element."""
    return tuple([each.start for each in box])


def as_text(box: Box) -> str:
    return f"[{', '.join(f'{each.start}:{each.stop}' for each in box)}]"


def indices(box: Box) -> Iterator[Index]:
    """Yield the index of each element of a box, in row-major order."""
    return itertools.product(*(range(each.start, each.stop) for each in box))


def intersect(one: Box, other: Box) -> Box:
    """Return the common part, which is empty along some axis if there is none."""
    starts = (max(a.start, b.start) for a, b in zip(one, other, strict=True))
    stops = (min(a.stop, b.stop) for a, b in zip(one, other, strict=True))
    return tuple(slice(a, max(a, b)) for a, b in zip(starts, stops, strict=True))


def bounding_box(parts: Iterable[Box]) -> Box:
    """Return the smallest box that contains all of these."""
    axes = zip(*parts, strict=True)
    return tuple(slice(min(e.start for e in axis), max(e.stop for e in axis)) for axis in axes)


def widen(box: Box, halo: int | Halo, bounds: Box) -> Box:
    """Add a halo on both sides, without leaving `bounds`. One number is for the image plane."""
    margins = padded((halo, halo) if isinstance(halo, int) else halo, len(box), 0)
    spans = zip(box, margins, bounds, strict=True)
    return tuple([slice(max(s.start - n, b.start), min(s.stop + n, b.stop)) for s, n, b in spans])


def zoomed(box: Box, zoom: int) -> Box:
    """Return the same area on a grid whose pixels are `zoom` times smaller."""
    return (*box[:-2], *(slice(each.start * zoom, each.stop * zoom) for each in box[-2:]))


def coarsened(box: Box, zoom: int) -> Box:
    """Return the smallest box that covers this area with pixels `zoom` times larger."""
    return (*box[:-2], *(slice(s.start // zoom, ceil_div(s.stop, zoom)) for s in box[-2:]))


def moved(box: Box, offsets: Sequence[int]) -> Box:
    return tuple(slice(s.start + n, s.stop + n) for s, n in zip(box, offsets, strict=True))


def relative_to(box: Box, outer: Box) -> Box:
    """Return the slices that pick `box` out of an array that holds the pixels of `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple([slice(s.start - o.start, s.stop - o.start) for s, o in pairs])


def middle_plane(box: Box) -> Box:
    """Return the part of a box that lies halfway along each leading axis."""
    return (*at([(each.start + each.stop) // 2 for each in box[:-2]]), *box[-2:])


def split(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Cut a box along a regular grid of cells from index 0; yield the parts in row-major order."""
    spans = (
        [
            slice(max(start, each.start), min(start + size, each.stop))
            for start in range(each.start // size * size, each.stop, size)
        ]
        for each, size in zip(box, cell, strict=True)
    )
    return itertools.product(*spans)


def split_from_corner(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Like `split`, on a grid that starts at the box's own corner."""
    return (moved(each, corner_of(box)) for each in split(whole(shape_of(box)), cell))


def halves(box: Box, axis: int) -> tuple[Box, Box]:
    """Cut a box in two along an axis."""
    span, before, after = box[axis], box[:axis], box[axis + 1 :]
    middle = (span.start + span.stop) // 2
    return (*before, slice(span.start, middle), *after), (*before, slice(middle, span.stop), *after)


def cell_index(box: Box, cell: Sequence[int]) -> Index:
    """Return the index, in a regular grid of cells, of the cell in which a box starts."""
    return tuple(each.start // size for each, size in zip(box, cell, strict=True))


def cells_under(box: Box, cell: Sequence[int]) -> Box:
    """Return the box of the indices of those cells of a regular grid that a box touches."""
    pairs = zip(box, cell, strict=True)
    return tuple(slice(span.start // size, ceil_div(span.stop, size)) for span, size in pairs)


def cell_counts(shape: Sequence[int], cell: Sequence[int]) -> Shape:
    """Return how many cells it takes to cover each axis."""
    return tuple(ceil_div(size, step) for size, step in zip(shape, cell, strict=True))


def cell_at(index: Sequence[int], cell: Sequence[int], shape: Sequence[int]) -> Box:
    """Return a cell of a regular grid, cut off at the array's end."""
    spans = (slice(k * size, (k + 1) * size) for k, size in zip(index, cell, strict=True))
    return intersect(tuple(spans), whole(shape))


def within_cell(box: Box, cell: Sequence[int]) -> Box:
    """Return where a box lies in the cell of a regular grid that holds it."""
    return moved(box, [-(each.start // size * size) for each, size in zip(box, cell, strict=True)])


def square_cell(index: Sequence[int], side: int, shape: Sequence[int]) -> Box:
    """Return a cell of a grid of squares, cut off at the array's end.

    `index` holds the plane's leading indices, and then the cell's row and column in that grid.
    """
    return intersect(zoomed(at(index), side), whole(shape))
