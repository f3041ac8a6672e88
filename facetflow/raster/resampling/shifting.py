"""Move planes by any fraction of a pixel. No value's bits depend on where its window starts."""

import math

import numpy as np

from facetflow.raster.arrays import FloatArray
from facetflow.raster.resampling.interpolation import TAP_OFFSETS, Taps, cubic_convolution

POINTS_AT_ONCE = 2**15  # So that the work stays in the cache.


def reach_of(shift: float) -> int:
    """Return how many pixels away a shifted value may have a sample."""
    return math.ceil(abs(shift)) + TAP_OFFSETS[-1]


def shifted(planes: FloatArray, rows: float, columns: float) -> FloatArray:
    """Return the values that lie so much further on along the last two axes; NaN beyond them."""
    if not (rows or columns):
        return planes
    (height, width), moved = planes.shape[-2:], np.empty_like(planes)
    across, strip = _taps(np.arange(width)[None], columns), max(POINTS_AT_ONCE // width, 16)
    for index in np.ndindex(planes.shape[:-2]):
        window = np.pad(planes[index], 1, constant_values=np.nan)
        for top in range(0, height, strip):
            down = _taps(np.arange(top, min(top + strip, height))[:, None], rows)
            moved[index][top : top + strip] = cubic_convolution(window, down, across)
    return moved


def _taps(pixels: np.ndarray, shift: float) -> Taps:
    """Return the taps in a window that has a border of one pixel."""
    whole, fraction = divmod(shift, 1)
    return Taps(pixels + 1 + int(whole), np.full((1, 1), fraction))
