"""The energy that a fill minimises, and its equations.

At each pixel the energy is `trace(M H M H) + membrane * |gradient|^2`, where H is the Hessian and
the metric M is the identity for the plain plate. With a guide, both derivatives are those of the
fill less those of the guide. A difference that involves a missing pixel is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane, inline, subroutine
from facetflow.raster.arrays import FloatArray

# Where the guide has a hole, a difference is taken to be 0, but its square counts only this much.
# So the guide prevails wherever it reaches, and the rest is filled as if there were none.
UNGUIDED_WEIGHT = 1e-6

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
# The isotropic plate's stencil: row, column, the weight for bending, and that for the membrane.
PLATE_STENCIL = np.array(
    [
        *((row, column, 1, 0) for row, column in ((-2, 0), (0, -2), (0, 2), (2, 0))),
        *((row, column, 2, 0) for row in (-1, 1) for column in (-1, 1)),
        *((row, column, -8, -1) for row, column in ((-1, 0), (0, -1), (0, 1), (1, 0))),
        (0, 0, 20, 4),
    ]
)


class Weights(NamedTuple):
    """The metric M, which is symmetric, and the weight of the membrane."""

    xx: float
    yy: float
    xy: float
    membrane: float


class Element(NamedTuple):
    """The part of A x = b that comes from the energy at one pixel, on its 3 x 3 window."""

    matrix: FloatArray
    b: FloatArray
    scales: FloatArray  # Of each difference: the root of the weight of its square.
    targets: FloatArray  # The guide's differences.

    @classmethod
    def allocate(cls) -> "Element":
        return cls(np.empty((9, 9)), np.empty(9), *np.empty((2, len(_DIFFERENCES))))


def as_guide(guide: FloatArray | None) -> Plane:
    """Return a guide as kernels take it: a copy in float64, which is empty if there is none."""
    return np.empty((0, 0)) if guide is None else np.array(guide, float, order="C")


@inline
def isotropic(bending: float, membrane: float) -> Weights:
    return Weights(math.sqrt(bending), math.sqrt(bending), 0.0, membrane)


@subroutine
def build_element(
    element: Element, values: Plane, guide: Plane, row: int, column: int, m: Weights
) -> None:
    """Set the element of one pixel. `values` tells only what is missing; `guide` may be empty."""
    for k in range(len(_PIXELS)):
        scale = 0.0 if math.isnan(_difference(values, row, column, k)) else 1.0
        target = _difference(guide, row, column, k) if guide.size else 0.0
        if not math.isfinite(target):
            scale, target = scale * math.sqrt(UNGUIDED_WEIGHT), 0.0
        element.scales[k], element.targets[k] = scale, target
    for i in range(9):
        element.b[i] = 0
        for j in range(9):
            element.matrix[i, j] = 0
    # A square is added as half of a product with itself.
    _add_product(element, XX, XX, m.xx**2 / 2)
    _add_product(element, YY, YY, m.yy**2 / 2)
    _add_product(element, XX, YY, m.xy**2)
    for k in range(4):  # Four pixels share each mixed difference, and two each step.
        _add_product(element, XY + k, XY + k, (m.xx * m.yy + m.xy**2) / 4)
        _add_product(element, XX, XY + k, m.xx * m.xy / 2)
        _add_product(element, YY, XY + k, m.yy * m.xy / 2)
        _add_product(element, STEP + k, STEP + k, m.membrane / 4)


@inline
def _difference(values: Plane, row: int, column: int, k: int) -> float:
    total = 0.0
    for tap in range(4):
        down, across = divmod(np.int64(_PIXELS[k, tap]), 3)
        total += _FACTORS[k, tap] * values[row + down - 1, column + across - 1]
    return total


@subroutine
def _add_product(element: Element, first: int, second: int, weight: float) -> None:
    """Add twice the weighted product of two differences to the energy."""
    weight *= element.scales[first] * element.scales[second]
    if weight == 0:
        return
    for tap in range(4):
        i, factor = _PIXELS[first, tap], weight * _FACTORS[first, tap]
        element.b[i] += factor * element.targets[second]
        element.b[_PIXELS[second, tap]] += weight * _FACTORS[second, tap] * element.targets[first]
        for other in range(4):
            element.matrix[i, _PIXELS[second, other]] += factor * _FACTORS[second, other]


@inline
def element_entry(element: Element, i: int, j: int) -> float:
    """Return an entry of the element's matrix, which is stored as one half of a symmetric sum."""
    return element.matrix[i, j] + element.matrix[j, i]
