"""The outlines of regions along the sides of their pixels.

An outline is known by its corners alone: sorted by rows they pair up into its level sides, and
sorted by columns into its upright ones. So pieces of an image can find their corners apart.
"""

from collections.abc import Callable, Iterator

import numpy as np

from facetflow.kernels.compiler import Kernel
from facetflow.raster.arrays import BoolArray, IntArray

# A corner is a row of these. Its place is the top left of a pixel. From there one side goes right
# or left, and one goes down or up; the outline leaves along one of them.
LABEL, ROW, COLUMN, GOES_RIGHT, GOES_DOWN, LEAVES_LEVEL = range(6)


def corners_of(labels: IntArray, top: int, left: int) -> IntArray:
    """Return the corners between pixels, of which the first lies at (top, left).

    Where a region touches itself diagonally, its outlines go around the two other pixels. No
    outline then touches itself, as a valid polygon must not.
    """
    around = np.stack([labels[:-1, :-1], labels[:-1, 1:], labels[1:, :-1], labels[1:, 1:]])
    is_level = (around[0] == around[1]) & (around[2] == around[3])
    is_upright = (around[0] == around[2]) & (around[1] == around[3])
    rows, columns = np.nonzero(~(is_level | is_upright))
    around, found = around[:, rows, columns], []
    for k, own in enumerate(around):
        beside, above, opposite = around[k ^ 1], around[k ^ 2], around[k ^ 3]
        convex = own * ((own != beside) & (own != above) & (own != opposite))
        concave = beside * ((beside == above) & (beside != own))
        for label, is_convex in ((convex, True), (concave, False)):
            (at,) = np.nonzero(label > 0)
            kind = k & 1, k >> 1, (k in (1, 2)) == is_convex
            found.append(np.broadcast_arrays(label[at], rows[at] + top, columns[at] + left, *kind))
    return np.concatenate(found, axis=1).T


def rings_of(corners: IntArray) -> Iterator[list[IntArray]]:
    """Yield the closed rings of each label in rising order, as the rows and columns of corners.

    An outer ring has a positive `signed_area`, and a hole a negative one.
    """
    label, row, column, goes_right, goes_down, leaves_level = corners.T
    by_rows = np.lexsort((goes_right, column, row, label))
    by_columns = np.lexsort((goes_down, row, column, label))
    level, upright, order = np.empty((3, len(corners)), int)
    partners = np.arange(len(corners)) ^ 1
    level[by_rows], upright[by_columns] = by_rows[partners], by_columns[partners]
    is_first = np.zeros(len(corners), bool)
    ring_following()(by_rows, np.where(leaves_level, level, upright), order, is_first)
    rings: list[IntArray] = []
    places, labels = corners[order][:, [ROW, COLUMN]], [*label[order].tolist(), 0]
    starts = np.flatnonzero(is_first).tolist()
    for start, stop in zip(starts, [*starts[1:], len(order)], strict=False):
        rings.append(np.concatenate([places[start:stop], places[start : start + 1]]))
        if labels[stop] != labels[start]:
            yield rings
            rings = []


@Kernel
def ring_following() -> Callable[..., None]:
    def ring_order(starts: IntArray, after: IntArray, order: IntArray, is_first: BoolArray) -> None:
        count = 0
        for corner in starts:
            if after[corner] >= 0:
                is_first[count] = True
            while after[corner] >= 0:
                order[count], following = corner, after[corner]
                after[corner], corner, count = -1, following, count + 1

    return ring_order


def signed_area(ring: np.ndarray) -> float:
    """Return the area of a closed ring of (x, y), which is positive if it runs anticlockwise."""
    first, second = (ring - ring[0]).T
    return float(first[:-1] @ second[1:] - first[1:] @ second[:-1]) / 2


def polygons_of(rings: list[IntArray]) -> list[list[IntArray]]:
    """Group a region's rings: each outer one, and then its holes.

    There is one outer ring, unless a mask or a crop has cut the region apart.
    """
    areas = [signed_area(ring) for ring in rings] if len(rings) > 1 else [1.0]
    polygons = [[rings[k]] for k in np.argsort(areas) if areas[k] > 0]
    for hole in (ring for ring, area in zip(rings, areas, strict=True) if area < 0):
        # A ring starts at its top left, so the pixel there lies in the hole.
        holders = (each for each in polygons[:-1] if _holds_pixel(each[0], *hole[0]))
        next(holders, polygons[-1]).append(hole)
    return polygons


def _holds_pixel(ring: IntArray, row: int, column: int) -> bool:
    crosses = (ring[:-1, 0] > row) != (ring[1:, 0] > row)
    return bool(np.count_nonzero(crosses & (ring[1:, 1] > column)) % 2)
