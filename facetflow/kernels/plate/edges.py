"""Edges as zero crossings of the Laplacian of a Gaussian (Marr and Hildreth 1980)."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.plate import convolution
from facetflow.kernels.plate.extension import Extension

# The gradient of pure noise exceeds three times its median at 1 pixel in 500.
MEDIANS = 3
RING = (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)
THINNING_SIDES = (2, 6, 0, 4) * 2  # Places in that ring. Each reaches one pixel further.

Marks: TypeAlias = NDArray[np.bool_]


def extension(sigma: float) -> Extension:
    """Crossings need the Laplacian one pixel beyond the valid ones."""
    return Extension.for_filter(convolution.gaussian(sigma)["r"].radius + 1, sigma)


class Derivatives(NamedTuple):
    """Those of a plane that is smoothed by a Gaussian."""

    down: Plane
    across: Plane
    laplacian: Plane  # With a margin of one.
    value: Plane | None  # The smoothed plane itself, if it was asked for.

    @classmethod
    def of(
        cls, plane: Plane, sigma: float, row: int = 0, column: int = 0, with_value: bool = False
    ) -> "Derivatives":
        frame = extension(sigma).frame(plane, row, column)
        filters = convolution.gaussian(sigma)
        if with_value:
            filters["value"] = convolution.Filter(filters["c"].down, filters["c"].down, (0, 0))
        d = convolution.apply(frame, (len(plane) + 2, plane.shape[1] + 2), filters, exact=True)
        inner = {name: each[1:-1, 1:-1] for name, each in d.items()}
        return cls(inner["r"], inner["c"], d["rr"] + d["cc"], inner.get("value"))

    def gradient(self) -> Plane:
        return np.hypot(self.down, self.across)


def median_threshold(patches: Plane, sigma: float) -> tuple[float]:
    """Return a gradient that stands out from the sample's, and from its rounding and ringing."""
    gradients = np.concatenate(
        [Derivatives.of(each, sigma).gradient()[np.isfinite(each)] for each in patches]
    )
    if not gradients.size:
        return (0.0,)
    return (max(MEDIANS * float(np.median(gradients)), 0.01 * float(gradients.max())),)


def crossings(plane: Plane, sigma: float, found: Derivatives, threshold: Plane | float) -> Marks:
    """Mark, of each two neighbours whose Laplacians differ in sign, the one nearer to zero."""
    gradient, laplacian = found.gradient(), found.laplacian
    here, size = laplacian[1:-1, 1:-1], abs(laplacian[1:-1, 1:-1])
    # On a plane the Laplacian is the rounding of the values, and changes sign at random.
    rounding = 4 * np.finfo(plane.dtype).eps * (abs(plane) + sigma * gradient) / sigma**2
    crossed = np.zeros(plane.shape, bool)
    for r, c in ((0, 1), (1, 0), (1, 2), (2, 1)):
        there = laplacian[r : r + len(plane), c : c + plane.shape[1]]
        nearer = size <= abs(there) if r + c > 1 else size < abs(there)
        crossed |= ((here > 0) != (there > 0)) & nearer & (abs(there) > rounding)
    return crossed & (gradient > threshold)


def thinned(marks: Marks) -> Marks:
    """Remove the pixels that neither join nor end a line, from each side in turn (Rosenfeld)."""
    padded = np.pad(marks, 1)
    flat = padded.reshape(-1)
    ring = np.array([r * padded.shape[1] + c for r, c in RING])
    places = np.flatnonzero(flat)
    for side in THINNING_SIDES:
        exposed = places[flat[places] & ~flat[places + ring[side]]]
        around = np.array([flat[exposed + each] for each in ring])
        # Yokoi's count of the groups of neighbours, which are connected through corners too.
        groups = ~around[::2] & (around[1::2] | np.roll(around[::2], -1, axis=0))
        flat[exposed[(groups.sum(0) == 1) & (around.sum(0) > 1)]] = False
    return padded[1:-1, 1:-1]
