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
    """Return the corners between pixels, of which the first lies at (top, left)."""
    around = np.stack([labels[:-1, :-1], labels[:-1, 1:], labels[1:, :-1], labels[1:, 1:]])
    is_level = (around[0] == around[1]) & (around[2] == around[3])
    is_upright = (around[0] == around[2]) & (around[1] == around[3])
    rows, columns = np.nonzero(~(is_level | is_upright))
    around, found = around[:, rows, columns], []
    for k, own in enumerate(around):
        beside, above, opposite = around[k ^ 1], around[k ^ 2], around[k ^ 3]
        convex = own * ((own != beside) & (own != above))
        concave = beside * ((beside == above) & (beside != own) & (beside == opposite))
        for label, is_convex in ((convex, True), (concave, False)):
            (at,) = np.nonzero(label > 0)
            kind = k & 1, k >> 1, (k in (1, 2)) == is_convex
            found.append(np.broadcast_arrays(label[at], rows[at] + top, columns[at] + left, *kind))
    return np.concatenate(found, axis=1).T


def rings_of(corners: IntArray) -> Iterator[list[IntArray]]:
    """Yield the closed rings of each label in rising order, as the rows and columns of corners.

    An outer ring has a positive `signed_area`, and a hole a negative one. No ring touches itself,
    as that of a valid polygon must not.
    """
    label, row, column, goes_right, goes_down, leaves_level = corners.T
    by_rows = np.lexsort((goes_right, column, row, label))
    by_columns = np.lexsort((goes_down, row, column, label))
    level, upright, order = np.empty((3, len(corners)), int)
    partners = np.arange(len(corners)) ^ 1
    level[by_rows], upright[by_columns] = by_rows[partners], by_columns[partners]
    # Where a region touches itself diagonally, two of its corners lie at one place.
    twins, is_first = np.full(len(corners), -1), np.zeros(len(corners), bool)
    (at,) = np.nonzero(~np.diff(corners[by_rows, :GOES_RIGHT], axis=0).any(1))
    twins[by_rows[at]], twins[by_rows[at + 1]] = by_rows[at + 1], by_rows[at]
    after, stack = np.where(leaves_level, level, upright), np.full((2, len(corners)), -1)
    ring_following()(by_rows, after, twins, *stack, order, is_first)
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
    def ring_order(
        starts: IntArray,
        after: IntArray,
        twins: IntArray,
        path: IntArray,  # The corners that are followed, and in no ring yet.
        places: IntArray,  # Where each corner is in that, or -1.
        order: IntArray,
        is_first: BoolArray,
    ) -> None:
        count = length = 0
        for corner in starts:
            while after[corner] >= 0 or length:
                # The path closes a ring at its end, and wherever it comes back to a place.
                has_ended, twin = after[corner] < 0, twins[corner]
                first = 0 if has_ended else places[twin] if twin >= 0 else -1
                if first >= 0:
                    is_first[count] = True
                    for k in range(first, length):
                        order[count], places[path[k]], count = path[k], -1, count + 1
                    length = first
                if not has_ended:
                    path[length], places[corner], following = corner, length, after[corner]
                    after[corner], corner, length = -1, following, length + 1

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
        # The pixel at a hole's top left corner lies in it.
        holders = (e for e in polygons[:-1] if _holds_pixel(e[0], *min(hole.tolist())))
        next(holders, polygons[-1]).append(hole)
    return polygons


def _holds_pixel(ring: IntArray, row: int, column: int) -> bool:
    crosses = (ring[:-1, 0] > row) != (ring[1:, 0] > row)
    return bool(np.count_nonzero(crosses & (ring[1:, 1] > column)) % 2)
