"""Edges as zero crossings of the Laplacian of a Gaussian (Marr and Hildreth 1980)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.plate import convolution
from facetflow.kernels.plate.extension import Extension

# The gradient of pure noise exceeds three times its median at 1 pixel in 500.
MEDIANS = 3


def extension(sigma: float) -> Extension:
    """Crossings need the Laplacian one pixel beyond the valid ones."""
    return Extension.for_filter(convolution.gaussian(sigma)["r"].radius + 1, sigma)


def _derivatives(plane: Plane, sigma: float, row: int, column: int) -> tuple[Plane, Plane]:
    """Return the gradient's size, and the Laplacian with a margin of one."""
    frame = extension(sigma).frame(plane, row, column)
    shape = len(plane) + 2, plane.shape[1] + 2
    d = convolution.apply(frame, shape, convolution.gaussian(sigma), exact=True)
    return np.hypot(d["r"], d["c"])[1:-1, 1:-1], d["rr"] + d["cc"]


def default_threshold(patches: NDArray[Any], sigma: float) -> tuple[float]:
    """Return a gradient that stands out from the sample's, and from its rounding and ringing."""
    gradients = np.concatenate([_derivatives(p, sigma, 0, 0)[0][np.isfinite(p)] for p in patches])
    if not gradients.size:
        return (0.0,)
    return (max(MEDIANS * float(np.median(gradients)), 0.01 * float(gradients.max())),)


def find_edges(plane: Plane, sigma: float, threshold: float, row: int, column: int) -> NDArray[Any]:
    """Mark, of each two neighbours whose Laplacians differ in sign, the one nearer to zero."""
    gradient, laplacian = _derivatives(plane, sigma, row, column)
    here, size = laplacian[1:-1, 1:-1], abs(laplacian[1:-1, 1:-1])
    # On a plane the Laplacian is the rounding of the values, and changes sign at random.
    rounding = 4 * np.finfo(plane.dtype).eps * (abs(plane) + sigma * gradient) / sigma**2
    crossed = np.zeros(plane.shape, bool)
    for r, c in ((0, 1), (1, 0), (1, 2), (2, 1)):
        there = laplacian[r : r + len(plane), c : c + plane.shape[1]]
        nearer = size <= abs(there) if r + c > 1 else size < abs(there)
        crossed |= ((here > 0) != (there > 0)) & nearer & (abs(there) > rounding)
    return crossed & (gradient > threshold)
