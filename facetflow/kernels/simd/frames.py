"""Frames: arrays that are aligned and padded, so that a kernel's loads need no bounds checks."""

import math

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.simd.lanes import lanes_for
from facetflow.raster.boxes import ceil_div

CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: np.dtype, value: float | None = None) -> np.ndarray:
    """Return an array whose rows start on cache lines, and so may be longer than asked for.

    It is filled with `value` if one is given.
    Rows hold an odd number of lines, so that a column does not crowd into one cache set.
    """
    line = CACHE_LINE_BYTES // dtype.itemsize
    odd_line_count = ceil_div(shape[-1], line) | 1
    shape = (*shape[:-1], odd_line_count * line)
    size = math.prod(shape)
    memory = np.empty(size + line, dtype) if value is None else np.full(size + line, value, dtype)
    start = -memory.ctypes.data % CACHE_LINE_BYTES // dtype.itemsize
    return memory[start : start + size].reshape(shape)


def bordered(
    shape: tuple[int, ...], dtype: np.dtype, margin: int, width: int, value: float
) -> Plane:
    """Return a frame with this value around an image of this width, which is left to be written."""
    frame = aligned(shape, dtype)
    frame[:margin] = frame[len(frame) - margin :] = value
    frame[:, :margin] = frame[:, margin + width :] = value
    return frame


def framed(plane: Plane, margin: int, spare: int = 1) -> Plane:
    """Copy a plane into a margin of NaN, with room for `spare` registers more on the right.

    Infinities become NaN.
    """
    rows, columns = plane.shape
    shape = rows + 2 * margin, columns + 2 * margin + spare * lanes_for(plane.dtype)
    frame = bordered(shape, plane.dtype, margin, columns, np.nan)
    for top in range(0, rows, 64):  # In bands that stay in the cache.
        band = frame[margin + top : margin + min(top + 64, rows), margin : margin + columns]
        band[...] = plane[top : top + 64]
        if (infinite := np.isinf(band)).any():
            band[infinite] = np.nan
    return frame
