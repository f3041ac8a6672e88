"""The loops of `background`: means over bins, the weights of the fit, erosion, and a B-spline."""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.raster.arrays import IntArray

NODE = 3  # The spacing of the plate's nodes, in bins.
# Heights above the plate are in standard deviations of the noise.
OBJECT, OUTLIER = np.float32(3), np.float32(-6)
RIM_WEIGHT, LEAST_WEIGHT = np.float32(0.08), np.float32(1e-4)
ZERO, ONE = np.float32(0), np.float32(1)


@Kernel
def bin_means() -> Callable[..., None]:
    """Average the valid pixels of each square bin. `lines` are two rows to work in."""

    def binning(plane: Plane, side: int, lines: Plane, out: Plane) -> None:
        (rows, columns), sums, counts = plane.shape, lines[0], lines[1]
        for top in range(out.shape[0]):
            for x in range(columns):
                sums[x] = counts[x] = 0
            for y in range(top * side, min((top + 1) * side, rows)):
                row = plane[y]
                for x in range(columns):
                    is_valid = abs(row[x]) < np.inf
                    sums[x] += row[x] if is_valid else 0
                    counts[x] += 1 if is_valid else 0
            for left in range(out.shape[1]):
                total = count = 0.0
                for x in range(left * side, min((left + 1) * side, columns)):
                    total += sums[x]
                    count += counts[x]
                out[top, left] = total / count

    return binning


@inline
def _weight(height: np.float32) -> np.float32:
    """Above the plate it is close to exp(-height**2 / 4). Far below, a bin's pull is limited."""
    root = ONE - height * height / np.float32(64)
    fourth = (root * root) * (root * root) if root > ZERO else ZERO
    below = OUTLIER / height if height < OUTLIER else ONE
    return (fourth * fourth) * (fourth * fourth) if height > ZERO else below


@Kernel
def weigh_by_height() -> Callable[..., None]:
    def height_weights(residual: Plane, scale: float, out: Plane) -> None:
        for y in range(residual.shape[0]):
            row, weights = residual[y], out[y]
            for x in range(len(row)):
                weights[x] = _weight(row[x] * np.float32(scale))

    return height_weights


@Kernel
def weigh_between_objects() -> Callable[..., None]:
    """Give objects and their rims small weights. A faint object shows in the mean of 3 x 3 bins.

    `heights` has a border of one bin, and so has `marks`, which is 0 there.
    """

    def floor_weights(heights: Plane, marks: Plane, out: Plane) -> None:
        rows, columns = out.shape
        for y in range(rows):
            for x in range(columns):
                total = ZERO
                for down in range(3):
                    for across in range(3):
                        total += min(heights[y + down, x + across], OBJECT)
                is_object = (heights[y + 1, x + 1] > OBJECT) | (total > np.float32(4.5) * OBJECT)
                marks[y + 1, x + 1] = ONE if is_object else ZERO
        for y in range(rows):
            above, own, below, row = marks[y], marks[y + 1], marks[y + 2], heights[y + 1]
            for x in range(columns):
                near = above[x + 1] + own[x] + own[x + 1] + own[x + 2] + below[x + 1]
                on_rim, on_floor = _weight(row[x + 1]), _weight(min(row[x + 1], ZERO))
                out[y, x] = RIM_WEIGHT * on_rim if near else on_floor

    return floor_weights


@Kernel
def erode() -> Callable[..., None]:
    """Take the least in a shape with rows of these half widths. The plane has a border as wide."""

    def erosion(plane: Plane, half_widths: IntArray, out: Plane) -> None:
        reach = len(half_widths) // 2
        for y in range(out.shape[0]):
            least = out[y]
            for x in range(len(least)):
                least[x] = np.inf
            for down, half in enumerate(half_widths):
                for across in range(reach - half, reach + half + 1):
                    row = plane[y + down, across:]
                    for x in range(len(least)):
                        least[x] = row[x] if row[x] < least[x] else least[x]

    return erosion


@Kernel
def sum_at_nodes() -> Callable[..., None]:
    """Add each bin's weight to its node in `out[0]`, and its weighted residual in `out[1]`."""

    def node_sums(residual: Plane, weights: Plane, out: Plane) -> None:
        for y in range(residual.shape[0]):
            total, pull = out[0, y // NODE], out[1, y // NODE]
            for x in range(residual.shape[1]):
                error = residual[y, x]
                if error == error:
                    weight = weights[y, x] + LEAST_WEIGHT / max(abs(error), ONE)
                    total[x // NODE] += weight
                    pull[x // NODE] += weight * error

    return node_sums


@Kernel
def interpolate() -> Callable[..., None]:
    """Combine four rows and four columns of nodes for each pixel, from its first ones on.

    `lines` has a row as wide as `out` for each row of nodes.
    """

    def spline(
        nodes: Plane,
        rows: IntArray,
        down: Plane,
        columns: IntArray,
        across: Plane,
        lines: Plane,
        out: Plane,
    ) -> None:
        for y in range(nodes.shape[0]):
            for x in range(out.shape[1]):
                near, w = nodes[y, columns[x] :], across[x]
                lines[y, x] = w[0] * near[0] + w[1] * near[1] + w[2] * near[2] + w[3] * near[3]
        for y in range(out.shape[0]):
            first, result = rows[y], out[y]
            a, b, c, d = lines[first], lines[first + 1], lines[first + 2], lines[first + 3]
            wa, wb, wc, wd = down[y, 0], down[y, 1], down[y, 2], down[y, 3]
            for x in range(len(result)):
                result[x] = wa * a[x] + wb * b[x] + wc * c[x] + wd * d[x]

    return spline
