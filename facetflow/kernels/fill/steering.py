"""Steer the plate by the ground: stiff along ridges and valleys, and supple across them.

The directions come from the structure tensor of an earlier fill's Hessian.
"""

import math

from facetflow.kernels.compiler import Plane, inline, subroutine
from facetflow.kernels.fill.energy import LocalWeights
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, splat, store, where
from facetflow.raster.arrays import FloatArray

ROUNDS = 2  # Of steering, after the first fill.
HESSIAN_RADIUS, MAX_TENSOR_RADIUS = 2, 12  # Of the two blurs.
SIGMAS_PER_RADIUS = 2.5
MARGIN = 2 + HESSIAN_RADIUS + MAX_TENSOR_RADIUS  # How far from a void the ground has an effect.
MAX_CURVATURE = 1e3  # Squared, as a multiple of the ground's. It bounds the range of the stiffness.

# These were fitted; `docs/methods.md` says on what.
HESSIAN_SCALE = 0.7  # The sigma of the Hessian's blur, in pixels.
ANISOTROPY = 0.9  # The metric is the structure tensor to the power of minus this.
LEAST_RATIO = 0.012  # Of the tensor's eigenvalues.
FLOOR = 0.005  # Added to both eigenvalues, as a share of the ground's squared curvature.


@inline
def margin_for(tensor_scale: float) -> int:
    return 2 + HESSIAN_RADIUS + min(math.ceil(SIGMAS_PER_RADIUS * tensor_scale), MAX_TENSOR_RADIUS)


@subroutine
def structure_tensor(
    values: Plane, rows: int, columns: int, scale: float, tensor: FloatArray, taps: FloatArray
) -> None:
    """Write the weighted sums of the squared Hessian's xx, yy and xy, and their weight.

    They are for the pixels at least `margin_for(scale) - 1` from the edge of `rows` x `columns`,
    the first of which lands at (0, 0). All planes need a register to spare on the right.
    """
    rows, columns = rows - 2, columns - 2
    for row in range(rows):
        for column in range(0, columns, lane_count(values)):
            xx, yy, xy = _hessian(values, row + 1, column + 1)
            _store_where_finite(tensor, row, column, xx, yy, xy)
    _blur(tensor, rows, columns, HESSIAN_SCALE, HESSIAN_RADIUS, taps)
    rows, columns = rows - 2 * HESSIAN_RADIUS, columns - 2 * HESSIAN_RADIUS
    for row in range(rows):
        for column in range(0, columns, lane_count(values)):
            weight = load(tensor, (3, row, column))
            xx, yy = load(tensor, (0, row, column)), load(tensor, (1, row, column))
            xy, inverse = load(tensor, (2, row, column)), where(weight > 0, 1 / weight, 0)
            store(tensor, (0, row, column), (xx * xx + xy * xy) * inverse)
            store(tensor, (1, row, column), (yy * yy + xy * xy) * inverse)
            store(tensor, (2, row, column), xy * (xx + yy) * inverse)
    sigma = min(scale, MAX_TENSOR_RADIUS / SIGMAS_PER_RADIUS)
    _blur(tensor, rows, columns, sigma, margin_for(scale) - 2 - HESSIAN_RADIUS, taps)


@inline
def _hessian(values: Plane, row: int, column: int) -> tuple[Lanes, Lanes, Lanes]:
    twice = 2 * load(values, (row, column))
    xx = load(values, (row, column - 1)) + load(values, (row, column + 1)) - twice
    yy = load(values, (row - 1, column)) + load(values, (row + 1, column)) - twice
    below = load(values, (row + 1, column + 1)) - load(values, (row + 1, column - 1))
    above = load(values, (row - 1, column + 1)) - load(values, (row - 1, column - 1))
    return xx, yy, (below - above) * 0.25


@inline
def _store_where_finite(
    tensor: FloatArray, row: int, column: int, xx: Lanes, yy: Lanes, xy: Lanes
) -> None:
    finite = abs(xx + yy + xy) < math.inf
    store(tensor, (0, row, column), where(finite, xx, 0))
    store(tensor, (1, row, column), where(finite, yy, 0))
    store(tensor, (2, row, column), where(finite, xy, 0))
    store(tensor, (3, row, column), where(finite, 1, 0))


@subroutine
def _blur(
    planes: FloatArray, rows: int, columns: int, sigma: float, radius: int, taps: FloatArray
) -> None:
    """Blur in place by a Gaussian that is not normalised. The result starts `radius` further in."""
    for k in range(2 * radius + 1):
        taps[k] = math.exp(-0.5 * ((k - radius) / sigma) ** 2)
    for down, across in ((1, 0), (0, 1)):
        rows, columns = rows - 2 * radius * down, columns - 2 * radius * across
        for plane in range(len(planes)):
            for row in range(rows):
                for column in range(0, columns, lane_count(planes)):
                    total = splat(0, load(planes, (0, 0, 0)))
                    for k in range(2 * radius + 1):
                        at = plane, row + k * down, column + k * across
                        total = fma(load(planes, at), taps[k], total)
                    store(planes, (plane, row, column), total)


@inline
def steered(
    plain: LocalWeights,
    tensor: FloatArray,
    row: int,
    column: int,
    curvature: float,
    softening: float,
) -> LocalWeights:
    """Return the weights at a place in the `structure_tensor`, given those of the plain plate."""
    unit = tensor[3, row, column] * curvature**2
    xx, yy = tensor[0, row, column] / unit, tensor[1, row, column] / unit
    xy = tensor[2, row, column] / unit
    trace, gap = xx + yy + 2 * FLOOR, math.hypot(xx - yy, 2 * xy)  # Of the two eigenvalues.
    if not trace < math.inf:  # The ground is a plane, or there is too little of it.
        return plain
    ratio = max(trace - gap, 0.0) / (trace + gap)
    across = ((ratio + LEAST_RATIO) / (1 + LEAST_RATIO)) ** (ANISOTROPY / 2)
    size = plain.xx * min(trace, MAX_CURVATURE) ** (-softening / 2)
    mean, half_gap = size * (1 / across + across) / 2, size * (1 / across - across) / 2
    turn = half_gap / gap if gap else 0.0
    return LocalWeights(
        mean - turn * (xx - yy), mean + turn * (xx - yy), -2 * turn * xy, plain.membrane
    )
