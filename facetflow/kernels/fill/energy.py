"""The energy that a fill minimises, and its equations.

At each pixel the energy is `trace(M H M H) + membrane * |gradient|^2`, where H is the Hessian and
the metric M is the identity for the plain plate. A difference that involves a missing pixel is
left out.
"""

import math
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane, inline, subroutine

# The ten differences in a 3 x 3 window: their pixels in row-major order, and those pixels' factors.
XX, YY, XY, STEP = 0, 1, 2, 6  # There are four of the last two, one towards each corner or side.
_DIFFERENCES = (
    ((3, 4, 5, 4), (1, -2, 1, 0)),
    ((1, 4, 7, 4), (1, -2, 1, 0)),
    *(((k, k + 1, k + 3, k + 4), (1, -1, -1, 1)) for k in (0, 1, 3, 4)),
    *(((4, k, 4, 4), (-1, 1, 0, 0)) for k in (1, 3, 5, 7)),
)
_PIXELS = np.array([pixels for pixels, _ in _DIFFERENCES], np.uint64)
_FACTORS = np.array([factors for _, factors in _DIFFERENCES], float)
_MASKS = np.array([sum(1 << k for k in set(pixels)) for pixels, _ in _DIFFERENCES])
# The energy's products of two differences, each with its place in `build_element`'s factors.
_PRODUCTS = np.array(
    [
        *((XX, XX, 0), (YY, YY, 1), (XX, YY, 2)),
        *((XY + k, XY + k, 3) for k in range(4)),
        *((XX, XY + k, 4) for k in range(4)),
        *((YY, XY + k, 5) for k in range(4)),
        *((STEP + k, STEP + k, 6) for k in range(4)),
    ],
    np.uint64,
)
# The isotropic plate's stencil: row, column, the weight for bending, and that for the membrane.
PLATE_STENCIL = np.array(
    [
        *((row, column, 1, 0) for row, column in ((-2, 0), (0, -2), (0, 2), (2, 0))),
        *((row, column, 2, 0) for row in (-1, 1) for column in (-1, 1)),
        *((row, column, -8, -1) for row, column in ((-1, 0), (0, -1), (0, 1), (1, 0))),
        (0, 0, 20, 4),
    ]
)


class LocalWeights(NamedTuple):
    """The metric M, which is symmetric, and the weight of the membrane."""

    xx: float
    yy: float
    xy: float
    membrane: float


@inline
def isotropic(bending: float, membrane: float) -> LocalWeights:
    return LocalWeights(math.sqrt(bending), math.sqrt(bending), 0.0, membrane)


@subroutine
def build_element(element: Plane, values: Plane, row: int, column: int, m: LocalWeights) -> None:
    """Set a 9 x 9 matrix whose quadratic form is the energy at one pixel, on its 3 x 3 window.

    `values` tells only which pixels are missing.
    """
    missing = 0  # A bit for each pixel.
    for i in range(9):
        missing |= math.isnan(values[row + i // 3 - 1, column + i % 3 - 1]) << i
        for j in range(9):
            element[i, j] = 0
    # Four pixels share each mixed difference, and two each step.
    twist = (m.xx * m.yy + m.xy**2) / 2
    factors = m.xx**2, m.yy**2, 2 * m.xy**2, twist, m.xx * m.xy, m.yy * m.xy, m.membrane / 2
    for k in range(len(_PRODUCTS)):
        first, second, factor = _PRODUCTS[k, 0], _PRODUCTS[k, 1], factors[_PRODUCTS[k, 2]]
        if factor != 0 and not missing & (_MASKS[first] | _MASKS[second]):
            for a in range(4):
                for b in range(4):
                    product = _FACTORS[first, a] * _FACTORS[second, b]
                    element[_PIXELS[first, a], _PIXELS[second, b]] += factor * product


@inline
def element_entry(element: Plane, i: int, j: int) -> float:
    """Return an entry of the symmetric matrix that has the same quadratic form."""
    return (element[i, j] + element[j, i]) / 2
