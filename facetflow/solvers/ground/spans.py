"""Find what is smooth with the ground at one end, but has parallel walls down on two sides.

Such are bridges, ramps, and houses that are built into a slope. As in the stroke width transform,
a ray leads from each wall straight across the top, and counts if it meets a wall that faces away.
"""

import numpy as np
from scipy import ndimage

from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.solvers.ground import filters

WIDEST, STOREY = 40.0, 2.5  # In metres. Somewhere, the walls of a span are a storey high.
FLATTEST = 12  # The width over the height. A terrace or a pier is flatter.
PARALLEL = 0.95  # The cosine of the angle between two walls.
REACH = 4  # In pixels, within which a wall is measured. A parapet may stand between.
_DISC = np.argwhere(np.hypot(*np.indices((2 * REACH + 1,) * 2) - REACH) <= REACH + 0.3) - REACH


def spans(heights: FloatArray, is_smooth: BoolArray, step: float, ground: FloatArray) -> BoolArray:
    """Mark the spans among the smooth pixels.

    Where a ray leaves the patch, the start's height above the coarser `ground` counts instead.
    """
    wall = 0.5 + 1.5 * step
    lowest = filters.eroded(heights, 1)
    feet = np.where(heights - lowest > wall, lowest, np.float32(np.inf))
    drops = np.where(is_smooth, heights - filters.eroded(feet, 2), 0)
    is_inner = (filters.eroded(is_smooth.astype(np.float32), 1) > 0) & np.isinf(feet)
    is_rim = (drops > wall) & ~is_inner
    if not (drops[is_rim] > STOREY).any():
        return np.zeros_like(is_smooth)

    starts = np.argwhere(is_rim)
    inwards = np.zeros((*heights.shape, 2), np.float32)
    inwards[is_rim] = ways = _inwards(heights, starts, wall)
    lengths, has_left = _cross(heights, is_smooth, starts, ways, wall, int(WIDEST / step))
    ends = _along(starts, ways, lengths)
    is_met = (inwards[*ends.T] * ways).sum(axis=1) < -PARALLEL
    other = np.where(has_left, (heights - ground)[is_rim] * (lengths > 2 * REACH), 0)
    height = np.minimum(drops[is_rim], np.where(is_met, drops[*ends.T], other))

    widths, is_sure = np.zeros(heights.shape, np.float32), np.zeros_like(is_smooth)
    rays = np.flatnonzero(height > wall)
    is_tall = height > np.maximum(STOREY, step * lengths / FLATTEST)
    for distance in range(lengths[rays].max(initial=-1) + 1):
        rays = rays[lengths[rays] >= distance]
        widths[*_along(starts[rays], ways[rays], distance).T] = lengths[rays] + 1
        is_sure[*_along(starts[rays], ways[rays], distance)[is_tall[rays]].T] = True
    widths = filters.eroded(filters.dilated(widths, 2), 2)  # Closes the gaps between the rays.
    # The rays across the neck of a headland are few for their length.
    labels, count = ndimage.label(widths)
    areas, sums = (np.bincount(labels.ravel(), each, count + 1) for each in (None, widths.ravel()))
    is_long = areas > np.maximum(0.4 * (sums / areas.clip(1)) ** 2, (2 * REACH) ** 2)
    return filters.with_a_seed(is_smooth & (labels > 0) & is_long[labels], is_sure)


def _along(starts: IntArray, ways: FloatArray, distances: IntArray | int) -> IntArray:
    return starts + np.rint(ways.T * distances).T.astype(int)


def _inwards(heights: FloatArray, rim: IntArray, wall: float) -> FloatArray:
    """Return unit vectors that lead away from the lower pixels around each one."""
    around = np.pad(heights, REACH, "edge")[*(rim + REACH + _DISC[:, None]).T]
    away = (around < heights[*rim.T][:, None] - wall) @ -_DISC.astype(np.float32)
    return away / np.hypot(*away.T).clip(1)[:, None]


def _cross(
    heights: FloatArray,
    is_smooth: BoolArray,
    starts: IntArray,
    ways: FloatArray,
    wall: float,
    longest: int,
) -> tuple[IntArray, BoolArray]:
    """Return how far each ray's last smooth pixel before a drop is, and which left the patch."""
    lengths, has_left = np.zeros(len(starts), int), np.zeros(len(starts), bool)
    rays, levels = np.arange(len(starts)), heights[*starts.T]
    for distance in range(1, min(longest, max(heights.shape)) + 1):
        places = _along(starts[rays], ways[rays], distance)
        has_left[rays] = ((places < 0) | (places >= heights.shape)).any(axis=1)
        rays, places = rays[~has_left[rays]], places[~has_left[rays]]
        rises = heights[*places.T] - levels[rays]
        is_on_top = is_smooth[*places.T] & (abs(rises) < wall)
        lengths[rays[is_on_top]] = distance
        levels[rays[is_on_top]] += rises[is_on_top]
        rays = rays[rises > -wall]
    lengths[rays] = 0  # These are too wide.
    return lengths, has_left
