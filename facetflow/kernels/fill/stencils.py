"""The equations of a steered fill as a 5 x 5 stencil, which multigrid can solve."""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.fill import steering
from facetflow.kernels.fill.energy import build_element, element_entry, isotropic
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.raster.arrays import BoolArray, FloatArray

TENSOR_SCALE = 4.0  # One for all groups, so that neighbouring subdomains agree.
FRAME = steering.margin_for(TENSOR_SCALE) - 1  # With this margin, the tensor lands on its pixels.


def structure_tensor(values: Plane) -> FloatArray:
    """Return the four planes of `steering.structure_tensor`, for every pixel of a fill."""
    frame, (rows, columns) = framed(values, FRAME, spare=2), values.shape
    tensor, taps = aligned((4, *frame.shape), frame.dtype, 0), np.empty(2 * steering.MARGIN)
    _averaging()(frame, rows + 2 * FRAME, columns + 2 * FRAME, tensor, taps)
    return tensor[:, :rows, :columns]


@Kernel
def _averaging() -> Callable[..., None]:
    def structure_tensor(
        frame: Plane, rows: int, columns: int, out: FloatArray, taps: FloatArray
    ) -> None:
        steering.structure_tensor(frame, rows, columns, TENSOR_SCALE, out, taps)

    return structure_tensor


def assemble(
    tensor: FloatArray, ground: FloatArray, bending: float, present: BoolArray, free: BoolArray
) -> FloatArray:
    """Return the 25 planes of A. Only the rows of the free pixels are set.

    `ground` has three planes: the membrane's weight, the ground's curvature, and the softening.
    """
    values = np.pad(np.where(present, 0.0, np.nan), 1, constant_values=np.nan)
    planes, element = np.zeros((25, *free.shape)), np.empty((9, 9))
    _assembling()(values, np.pad(free, 1), tensor.copy(), ground.copy(), bending, element, planes)
    return planes


@Kernel
def _assembling() -> Callable[..., None]:
    def steered_stencil(
        values: Plane,
        free: BoolArray,
        tensor: FloatArray,
        ground: FloatArray,
        bending: float,
        element: Plane,
        planes: FloatArray,
    ) -> None:
        # `values` and `free` have a margin of one pixel.
        for row in range(planes.shape[1]):
            for column in range(planes.shape[2]):
                is_built = False
                for i in range(9):
                    if not free[row + i // 3, column + i % 3]:
                        continue
                    if not is_built:
                        plain = isotropic(bending, ground[0, row, column])
                        curvature, softening = ground[1, row, column], ground[2, row, column]
                        weights = steering.steered(plain, tensor, row, column, curvature, softening)
                        build_element(element, values, row + 1, column + 1, weights)
                        is_built = True
                    for j in range(9):
                        offset = 5 * (j // 3 - i // 3 + 2) + j % 3 - i % 3 + 2
                        at = offset, row + i // 3 - 1, column + i % 3 - 1
                        planes[at] += element_entry(element, i, j)

    return steered_stencil
