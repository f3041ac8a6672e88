"""Lines and polygons on an image's grid, which are rasterised box by box.

A position is a row and a column, with the centres of the pixels at whole numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.raster.boxes import Box, Shape

# The bits of a raster of lines: a line passes through the pixel, between its centre and that of the
# pixel to its right, or between its centre and that of the pixel below.
ON_LINE, CUT_RIGHT, CUT_BELOW = 1, 2, 4
NUDGE = 1.37e-6, 0.83e-6  # In pixels. It puts a centre that lies on an edge to one side of it.
BUNDLE = 64  # Consecutive edges that share a bounding box.


class Path(NamedTuple):
    points: FloatArray  # A row for each. A ring ends with its first.
    winding: int = 0  # 1 for the outer ring of a polygon, -1 for a hole, and 0 for a line.


class Shapes:
    """A pixel's value does not depend on the box in which it is read."""

    def __init__(self, paths: Sequence[Path], shape: Shape) -> None:
        self._whole = boxes.whole(shape)
        edges = [np.empty((0, 6)), *map(_edges, paths)]
        # Each has its two ends, its winding, and the column at which its path ends on the right.
        self._edges = np.concatenate(edges)
        ends, firsts = self._edges[:, :4].reshape(-1, 2, 2), range(0, len(self._edges), BUNDLE)
        self._lows = np.minimum.reduceat(ends.min(axis=1), firsts)
        self._highs = np.maximum.reduceat(ends.max(axis=1), firsts)
        self._ring_ends = np.maximum.reduceat(self._edges[:, 5], firsts)

    @property
    def bounds(self) -> Box:
        """The box of the grid that holds all of their pixels. It is empty if they lie outside."""
        if not len(self._edges):
            return boxes.whole((0, 0))
        starts, stops = np.rint(self._lows.min(axis=0)), np.rint(self._highs.max(axis=0)) + 1
        box = tuple(slice(int(a), int(b)) for a, b in zip(starts, stops, strict=True))
        return boxes.intersect(box, self._whole)

    @property
    def has_polygons(self) -> bool:
        return bool(self._edges[:, 4].any())

    def meets(self, box: Box) -> bool:
        """Return False only if the `mask` is false in all of a box. This paints nothing."""
        rows, columns = box[-2:]
        if len(self._near(box)):
            return True
        return bool(self._inside(boxes.at((rows.start, columns.start))).any())

    def mask(self, box: Box) -> BoolArray:
        """Mark the pixels whose centres lie in a polygon, and those that a line passes through."""
        edges = self._near(box)
        return self._inside(box) | (_burnt(edges[edges[:, 4] == 0], box) & ON_LINE > 0)

    def lines(self, box: Box) -> NDArray[np.uint8]:
        """Return the bits of the lines, and of the outlines of the polygons."""
        return _burnt(self._near(box), box)

    def _near(self, box: Box, with_rings_to_the_left: bool = False) -> FloatArray:
        """Return the edges whose bounding boxes come within a pixel of a box."""
        first, last = np.transpose([(span.start - 1, span.stop) for span in box[-2:]])

        def is_near(lows: FloatArray, highs: FloatArray, ring_ends: FloatArray) -> BoolArray:
            right = ring_ends if with_rings_to_the_left else highs[:, 1]
            return (lows <= last).all(axis=1) & (highs[:, 0] >= first[0]) & (right >= first[1])

        bundles = np.flatnonzero(is_near(self._lows, self._highs, self._ring_ends))
        numbers = (BUNDLE * bundles[:, None] + np.arange(BUNDLE)).ravel()
        edges = self._edges[numbers[numbers < len(self._edges)]]
        ends = edges[:, :2], edges[:, 2:4]
        return edges[is_near(np.minimum(*ends), np.maximum(*ends), edges[:, 5])]

    def _inside(self, box: Box) -> BoolArray:
        """Count, along each row, how often the rings wind round a pixel's centre."""
        (rows, columns), edges = box[-2:], self._near(box, with_rings_to_the_left=True)
        height, width = boxes.shape_of(box[-2:])
        numbers, at, positions = _crossings(edges, 0, rows)
        turns = edges[numbers, 4] * np.sign(edges[numbers, 2] - edges[numbers, 0])
        firsts = (np.ceil(positions) - columns.start).clip(0, width).astype(int)
        steps = np.zeros((height, width + 1), np.int16)
        np.add.at(steps, (at - rows.start, firsts), turns.astype(np.int16))
        return np.asarray(steps.cumsum(axis=1, out=steps)[:, :width] != 0)


def _edges(path: Path) -> FloatArray:
    points = path.points + NUDGE
    starts, ends = (points[:-1], points[1:]) if len(points) > 1 else (points, points)
    area = np.dot(starts[:, 0] - ends[:, 0], starts[:, 1] + ends[:, 1] - 2 * points[0, 1])
    own = path.winding * (1 if area > 0 else -1), points[:, 1].max() if path.winding else -np.inf
    return np.column_stack([starts, ends, np.broadcast_to(own, starts.shape)])


def _crossings(edges: FloatArray, axis: int, span: slice) -> tuple[IntArray, IntArray, FloatArray]:
    """Return where edges cross some rows, or columns: the edge, the row, and the place along it."""
    start, end = edges[:, axis], edges[:, 2 + axis]
    limits = np.ceil([np.minimum(start, end), np.maximum(start, end)])
    firsts, stops = limits.clip(span.start, span.stop).astype(int)
    numbers = np.repeat(np.arange(len(edges)), counts := stops - firsts)
    at = np.arange(len(numbers)) + (stops - counts.cumsum())[numbers]
    share = (at - start[numbers]) / (end - start)[numbers]
    origin, goal = edges[numbers, 1 - axis], edges[numbers, 3 - axis]
    return numbers, at, origin + share * (goal - origin)


def _burnt(edges: FloatArray, box: Box) -> NDArray[np.uint8]:
    bits = np.zeros(boxes.shape_of(box[-2:]), np.uint8)

    def mark(pixels: Sequence[np.ndarray] | FloatArray, bit: int) -> None:
        places = np.transpose(pixels) - boxes.corner_of(box[-2:])
        inside = ((places >= 0) & (places < bits.shape)).all(axis=1)
        bits[*places[inside].astype(int).T] |= bit

    mark(np.rint(edges[:, :4].reshape(-1, 2).T), ON_LINE)
    for axis, cut in enumerate((CUT_RIGHT, CUT_BELOW)):
        _, at, positions = _crossings(edges, axis, box[axis - 2])
        for along, bit in ((np.rint(positions), ON_LINE), (np.floor(positions), cut)):
            mark((along, at) if axis else (at, along), bit)
    return bits
