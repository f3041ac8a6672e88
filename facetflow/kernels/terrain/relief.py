"""Roughness: the residuals of the least-squares facet around each pixel."""

import numpy as np
from scipy import ndimage

from facetflow.kernels.compiler import Plane

LEAST_SPREAD = 1e-9  # Of a window's valid pixels along an axis, in square pixels, to show a slope.


def roughness(plane: Plane, radius: int) -> Plane:
    """Return the RMS distance of the heights in a square window from their plane.

    Each sum is taken afresh, as the rounding of a running one would depend on the tile.
    """
    is_valid, offsets = np.isfinite(plane), np.arange(-radius, radius + 1.0)
    heights = np.where(is_valid, plane, 0).astype(float)

    def total(values: Plane, down: int = 0, across: int = 0) -> Plane:
        rows = ndimage.correlate1d(values, offsets**down, 0, float, "constant")
        return np.asarray(ndimage.correlate1d(rows, offsets**across, 1, mode="constant"))

    ones = is_valid.astype(float)
    count = np.maximum(total(ones), 1)
    r, c, z = total(ones, 1) / count, total(ones, 0, 1) / count, total(heights) / count
    rr, rc = total(ones, 2) / count - r * r, total(ones, 1, 1) / count - r * c
    rz, cz = total(heights, 1) / count - r * z, total(heights, 0, 1) / count - c * z
    # Take out the slope down the rows, and then what is left of that across them.
    rr[rr < LEAST_SPREAD] = np.inf
    cc = total(ones, 0, 2) / count - c * c - rc * rc / rr
    cc[cc < LEAST_SPREAD] = np.inf
    variance = total(heights**2) / count - z * z - rz**2 / rr - (cz - rc * rz / rr) ** 2 / cc
    return np.asarray(np.sqrt(np.maximum(variance, 0)), plane.dtype)
