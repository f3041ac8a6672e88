"""The equations of a guided or steered fill as a 5 x 5 stencil, which multigrid can solve.

Weights are stored as four planes, one for each field of `Weights`.
"""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.fill import steering
from facetflow.kernels.fill.energy import Element, Weights, as_guide, build_element, element_entry
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Shape

TENSOR_SCALE = 4.0  # One for all groups, so that neighbouring subdomains agree.
FRAME = steering.margin_for(TENSOR_SCALE) - 1  # With this margin, the tensor lands on its pixels.


def isotropic_weights(shape: Shape, bending: float, membrane: FloatArray | float) -> FloatArray:
    weights = np.zeros((4, *shape))
    weights[:2], weights[3] = math.sqrt(bending), membrane
    return weights


def steer(
    weights: FloatArray, values: Plane, guide: Plane | None, curvature: Plane, softening: Plane
) -> None:
    """Steer isotropic weights in place by an earlier fill, wherever the ground has a curvature."""
    frame = framed(values, FRAME, spare=2)
    guide = as_guide(None) if guide is None else framed(as_guide(guide), FRAME, spare=2)
    tensor, taps = aligned((4, *frame.shape), frame.dtype, 0), np.empty(2 * steering.MARGIN)
    _steering()(frame, guide, curvature, softening, tensor, taps, weights)


@Kernel
def _steering() -> Callable[..., None]:
    def void_steering(
        frame: Plane,
        guide: Plane,
        curvature: Plane,
        softening: Plane,
        tensor: FloatArray,
        taps: FloatArray,
        weights: FloatArray,
    ) -> None:
        rows, columns = curvature.shape
        steering.structure_tensor(
            frame, guide, rows + 2 * FRAME, columns + 2 * FRAME, TENSOR_SCALE, tensor, taps
        )
        for row in range(rows):
            for column in range(columns):
                if curvature[row, column] > 0:
                    plain, at = _weights_at(weights, row, column), (row, column)
                    steered = steering.steered(
                        plain, tensor, row, column, float(curvature[at]), float(softening[at])
                    )
                    for k in range(len(steered)):
                        weights[k, row, column] = steered[k]

    return void_steering


@inline
def _weights_at(weights: FloatArray, row: int, column: int) -> Weights:
    xx, yy = weights[0, row, column], weights[1, row, column]
    return Weights(xx, yy, weights[2, row, column], weights[3, row, column])


def assemble(
    weights: FloatArray, guide: Plane | None, present: BoolArray, free: BoolArray
) -> tuple[FloatArray, Plane]:
    """Return the 25 planes of A, and b. Only the rows of the free pixels are set."""
    values = np.pad(np.where(present, 0.0, np.nan), 1, constant_values=np.nan)
    guide = as_guide(None) if guide is None else np.pad(as_guide(guide), 1, constant_values=np.nan)
    planes, b = np.zeros((25, *free.shape)), np.zeros(free.shape)
    _assembling()(values, guide, weights.copy(), np.pad(free, 1), Element.allocate(), planes, b)
    return planes, b


@Kernel
def _assembling() -> Callable[..., None]:
    def void_stencil(
        values: Plane,
        guide: Plane,
        weights: FloatArray,
        free: BoolArray,
        element: Element,
        planes: FloatArray,
        b: Plane,
    ) -> None:
        # `values`, `guide` and `free` have a margin of one pixel.
        for row in range(b.shape[0]):
            for column in range(b.shape[1]):
                is_built = False
                for i in range(9):
                    if not free[row + i // 3, column + i % 3]:
                        continue
                    if not is_built:
                        build_element(
                            element,
                            values,
                            guide,
                            row + 1,
                            column + 1,
                            _weights_at(weights, row, column),
                        )
                        is_built = True
                    r, c = row + i // 3 - 1, column + i % 3 - 1
                    b[r, c] += element.b[i]
                    for j in range(9):
                        offset = 5 * (j // 3 - i // 3 + 2) + j % 3 - i % 3 + 2
                        planes[offset, r, c] += element_entry(element, i, j)

    return void_stencil
