"""The loops of `ground`: openings, rays, smooth segments and pits. Heights are in metres."""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.union_find import root
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray

ZERO, ONE = np.float32(0), np.float32(1)
STEEPEST = 1.2  # Whatever a slope has beyond this counts as a jump.
MEMORY = np.float32(0.99)  # The share of a jump that a ray carries on to the next pixel.
FAR = np.float32(1000)  # A ray's distance from the ground before it has met any, in pixels.
LINEAR = np.float32(0.1)  # Features are compressed by a square root from about this size on.
# Half of the pixels at a distance of 2, and then of 3. The others lie opposite.
RINGS = np.array([p for r in (2, 3) for k in range(-r, r) for p in ((k, r), (r, -k))])
RING_SPANS = (0, 8), (8, 20)
TALLEST_TREE = 80.0


@inline
def _least(a: np.float32, b: np.float32) -> np.float32:
    return a if a < b else b  # Unlike `min`, this vectorises.


@inline
def _most(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@inline
def _median(a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    return _most(_least(a, b), _least(_most(a, b), c))


@Kernel
def erode() -> Callable[..., None]:
    """Erode by crosses and squares in turn, which add up to an octagon. `lines` has four rows."""

    def octagon_erosion(plane: Plane, first: int, last: int, lines: Plane, out: Plane) -> None:
        rows, columns = plane.shape
        for turn in range(first, last):
            above, own, padded = lines[0], lines[1], lines[2]
            for x in range(columns):
                above[x] = np.inf
            padded[0] = padded[columns + 1] = np.inf
            left, middle, right = padded[:columns], padded[1:], padded[2:]
            for y in range(rows):
                row, below = out[y], out[min(y + 1, rows - 1)]
                for x in range(columns):
                    own[x] = row[x]
                for x in range(columns):
                    above[x] = _least(own[x], _least(above[x], below[x]))
                across = above if turn % 2 else own
                for x in range(columns):
                    middle[x] = across[x]
                for x in range(columns):
                    row[x] = _least(above[x], _least(left[x], right[x]))
                above, own = own, above

    return octagon_erosion


@Kernel
def sum_jumps() -> Callable[..., None]:
    """Sum the jumps along the rays that go down the rows and `across`, as a height above 0.

    A jump is what a step has beyond the slope around it. Both arrays have a border of two pixels.
    """

    def ray_jumps(plane: Plane, across: int, length: float, out: Plane) -> None:
        limit, least = np.float32(STEEPEST * length), np.float32(0.15 + 0.2 * length)
        for y in range(2, len(plane) - 2):
            far, near = plane[y - 2, 2 - 2 * across :], plane[y - 1, 2 - across :]
            own, ahead = plane[y, 2:], plane[y + 1, 2 + across :]
            before, sums = out[y - 1, 2 - across :], out[y, 2:]
            for x in range(plane.shape[1] - 4):
                rise = own[x] - near[x]
                slope = _median(near[x] - far[x], rise, ahead[x] - own[x])
                jump = rise - _median(-limit, slope, limit)
                sums[x] = _most(ZERO, MEMORY * before[x] + (jump if abs(jump) > least else ZERO))

    return ray_jumps


@Kernel
def nearest_ground() -> Callable[..., None]:
    """Find the height and the distance of the last ground before each pixel on the same rays.

    The plane is NaN where it is no ground. All arrays have a border of two pixels.
    """

    def ray_ground(plane: Plane, across: int, heights: Plane, distances: Plane) -> None:
        for y in range(2, len(plane) - 2):
            near, height, distance = plane[y - 1, 2 - across :], heights[y, 2:], distances[y, 2:]
            last_height, last = heights[y - 1, 2 - across :], distances[y - 1, 2 - across :]
            for x in range(plane.shape[1] - 4):
                a, b = near[x], last_height[x]
                height[x] = a if a == a else b
            for x in range(plane.shape[1] - 4):
                further = last[x] + ONE
                distance[x] = ONE if near[x] == near[x] else further

    return ray_ground


@Kernel
def diffuse() -> Callable[..., None]:
    """Carry planes of sums down the rows and up again, but hardly across a step in the heights."""

    def edge_aware_sums(heights: Plane, scale: float, share: float, sums: FloatArray) -> None:
        rows = len(heights)
        for k in range(2 * rows - 2):
            y, before = (k + 1, k) if k < rows - 1 else (2 * rows - 3 - k, 2 * rows - 2 - k)
            for plane in sums:
                own, near, row, last = heights[y], heights[before], plane[y], plane[before]
                for x in range(len(row)):
                    step = (own[x] - near[x]) / np.float32(scale)
                    carried = np.float32(share) / (ONE + (step * step) * (step * step))
                    row[x] += carried * (last[x] - row[x])

    return edge_aware_sums


@Kernel
def label_segments() -> Callable[..., None]:
    """Number the areas within which each step is `level`, or within `even` of those in line.

    The plane has a border of two pixels. `count` gets the number of segments.
    """

    def smooth_segments(
        plane: Plane, level: float, even: float, steepest: float, labels: IntArray, count: IntArray
    ) -> None:
        rows, columns = len(plane) - 4, plane.shape[1] - 4
        for y in range(rows):
            for x in range(columns):
                pixel = y * columns + x
                labels[pixel] = pixel
                for down, across in ((0, 1), (1, 0)):
                    own, near = plane[y + 2, x + 2], plane[y + 2 - down, x + 2 - across]
                    rise = own - near
                    before = near - plane[y + 2 - 2 * down, x + 2 - 2 * across]
                    after = plane[y + 2 + down, x + 2 + across] - own
                    is_even = (abs(rise - before) < even) & (abs(rise - after) < even)
                    is_smooth = (abs(rise) < level) | (is_even & (abs(rise) < steepest))
                    if is_smooth & (y >= down) & (x >= across):
                        one = root(labels, pixel)
                        other = root(labels, pixel - down * columns - across)
                        labels[max(one, other)] = min(one, other)
        for pixel in range(rows * columns):  # A parent comes before its children.
            is_root = labels[pixel] == pixel
            labels[pixel] = count[0] if is_root else labels[labels[pixel]]
            count[0] += is_root

    return smooth_segments


@Kernel
def measure_rims() -> Callable[..., None]:
    """Sum for each segment: its pixels, its rim, the walls down and up there, and its drops."""

    def segment_rims(plane: Plane, labels: IntArray, wall: float, sums: Plane) -> None:
        rows, columns = plane.shape
        for y in range(rows):
            for x in range(columns):
                own = labels[y, x]
                sums[own, 0] += 1
                for r, c in ((max(y - 1, 0), x), (y, max(x - 1, 0))):
                    if labels[r, c] != own:
                        drop = plane[y, x] - plane[r, c]
                        upper, lower = (own, labels[r, c]) if drop > 0 else (labels[r, c], own)
                        sums[upper, 1] += 1
                        sums[lower, 1] += 1
                        sums[upper, 2] += abs(drop) > wall
                        sums[lower, 3] += abs(drop) > wall
                        sums[upper, 4] += min(abs(drop), 4 * wall)

    return segment_rims


@Kernel
def compress() -> Callable[..., None]:
    """Sort some planes at each pixel, if asked, and store them with large values compressed."""

    def feature_compression(first: Plane, planes: FloatArray, sort: bool) -> None:
        for y in range(len(first)):
            for last in range(len(planes) - 1 if sort else 0, 0, -1):
                for k in range(last):
                    lower, upper = planes[k, y], planes[k + 1, y]
                    for x in range(len(lower)):
                        a, b = lower[x], upper[x]
                        lower[x], upper[x] = _least(a, b), _most(a, b)
            for k in range(len(planes)):
                row = planes[k, y]
                for x in range(len(row)):
                    row[x] = row[x] / math.sqrt(abs(row[x]) + LINEAR)

    return feature_compression


@inline
def _most_alike(depths: FloatArray, spread: float) -> int:
    most = 0
    for lowest in depths:
        alike = 0
        for depth in depths:
            alike += (lowest <= depth <= 1.02 * lowest + spread) | (depth > TALLEST_TREE)
        most = max(most, alike)
    return most


@Kernel
def find_pits() -> Callable[..., None]:
    """Mark pixels that lie `depth` below a ring that is mostly one plane, to within `spread`.

    A gap in a canopy has a rough ring, and a trench leaves its ring twice. The plane has a border
    of three pixels, and NaN for missing.
    """

    def pits(plane: Plane, depth: float, spread: float, means: FloatArray, out: BoolArray) -> None:
        for y in range(3, len(plane) - 3):
            for x in range(3, plane.shape[1] - 3):
                own = plane[y, x]
                vertical = plane[y - 3, x] + plane[y + 3, x]
                if max(vertical, plane[y, x - 3] + plane[y, x + 3]) < 2 * (own + depth):
                    continue
                for first, last in RING_SPANS:
                    count = openings = 0
                    for down, across in RINGS[first:last]:
                        one, other = plane[y + down, x + across], plane[y - down, x - across]
                        openings += (one < own + depth / 2) + (other < own + depth / 2)
                        if (one + other) / 2 - own > depth:
                            means[count], count = (one + other) / 2 - own, count + 1
                    if openings <= 1 and 2 * _most_alike(means[:count], spread) > last - first:
                        out[y - 3, x - 3] = True

    return pits
