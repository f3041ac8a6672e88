"""Find the steepest points of a smoothed image's edges, and measure each edge along its normal.

Across a blurred step the gradient is a Gaussian. The curvature peaks at the brims, one standard
deviation to either side, where the gradient has fallen to exp(-1/2) of its peak.
"""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.raster.arrays import IntArray

AT_BRIM, BETWEEN_BRIMS = math.exp(-0.5), math.erf(0.5**0.5)  # Shares of the slope and the height.
WIDEST = 4  # The furthest that a brim may lie from the steepest point, in scales.
HIDDEN = 0.0  # The distance of a brim beyond the data. The other brim then stands in for it.
BESIDE, READINGS = 2.5, 8  # The slope beside an edge is read from so many brims away, so often.
# The columns of a table of points: the place to a fraction of a pixel, the unit vector uphill, the
# distances to the brims, the height, and the slope as a multiple of that on the calmer side.
PLACE, NORMAL, FOOT, TOP, HEIGHT, PROMINENCE = slice(0, 2), slice(2, 4), 4, 5, 6, 7


def steepest_points(smoothed: Plane, scale: float) -> Plane:
    """Return a table of the points at which the slope peaks, and falls off to both sides."""
    if min(smoothed.shape) < 3:
        return np.empty((0, PROMINENCE + 1))
    down, across = np.gradient(smoothed)
    slope = np.sqrt(down * down + across * across)
    points, found = np.empty((slope.size, PROMINENCE + 1)), np.zeros(1, np.int64)
    profiling()(smoothed, down, across, slope, float(scale), points, found)
    return points[: found[0]]


@Kernel
def profiling() -> Callable[..., None]:
    def edge_profiling(
        values: Plane,
        down: Plane,
        across: Plane,
        slope: Plane,
        scale: float,
        points: Plane,
        found: IntArray,
    ) -> None:
        count = 0
        for row in range(1, len(slope) - 1):
            for column in range(1, slope.shape[1] - 1):
                r = int(abs(down[row, column]) > abs(across[row, column]))
                before, after = slope[row - r, column - 1 + r], slope[row + r, column + 1 - r]
                peak = slope[row, column]
                if not (before < peak and after <= peak):
                    continue
                shift = 0.5 * (after - before) / ((peak - before) + (peak - after))
                y, x = row + r * shift, column + (1 - r) * shift
                dy, dx = down[row, column] / peak, across[row, column] / peak
                foot = _brim(slope, y, x, -dy, -dx, peak, scale)
                top = _brim(slope, y, x, dy, dx, peak, scale)
                middle = _at(values, y, x)
                rise = _at(values, y + top * dy, x + top * dx) - middle
                fall = middle - _at(values, y - foot * dy, x - foot * dx)
                if foot == HIDDEN:
                    foot, fall = top, rise
                elif top == HIDDEN:
                    top, rise = foot, fall
                height = (rise + fall) / BETWEEN_BRIMS
                if not height > 0:
                    continue
                below = _slope_beside(slope, y, x, -dy * foot, -dx * foot)
                above = _slope_beside(slope, y, x, dy * top, dx * top)
                prominence = peak / max(min(below, above), 1e-3 * peak)
                for k, value in enumerate((y, x, dy, dx, foot, top, height, prominence)):
                    points[count, k] = value
                count += 1
        found[0] = count

    return edge_profiling


@inline
def _at(image: Plane, y: float, x: float) -> float:
    """Interpolate between four pixels; NaN outside the image."""
    if not (0 <= y < len(image) - 1 and 0 <= x < image.shape[1] - 1):
        return np.nan
    row, column = int(y), int(x)
    upper = image[row, column] + (x - column) * (image[row, column + 1] - image[row, column])
    lower = image[row + 1, column]
    lower += (x - column) * (image[row + 1, column + 1] - lower)
    return upper + (y - row) * (lower - upper)


@inline
def _brim(
    slope: Plane, y: float, x: float, dy: float, dx: float, peak: float, scale: float
) -> float:
    """Return the distance to a brim; NaN if there is none, or if a steeper point comes first."""
    last, step = peak, scale / 2
    for k in range(1, 2 * WIDEST + 1):
        here = _at(slope, y + k * step * dy, x + k * step * dx)
        if here < AT_BRIM * peak:
            return step * (k - (AT_BRIM * peak - here) / (last - here))
        if math.isnan(here):
            return HIDDEN
        if here > 1.1 * peak:
            break
        last = here
    return np.nan


@inline
def _slope_beside(slope: Plane, y: float, x: float, dy: float, dx: float) -> float:
    """Return the mean slope beyond the brim at (dy, dx); infinity if too little of it shows."""
    total, count = 0.0, 0
    for k in range(READINGS):
        out, along = BESIDE + k // 2 / 2, 2 * (k % 2) - 1
        here = _at(slope, y + out * dy + along * dx, x + out * dx - along * dy)
        if not math.isnan(here):
            total, count = total + here, count + 1
    return total / count if 2 * count >= READINGS else np.inf
