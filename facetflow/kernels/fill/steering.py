"""Steer the plate by the ground: stiff along ridges and valleys, and supple across them.

The directions come from the structure tensor of an earlier fill's Hessian. The tension comes from
how the roughness of the ground around a group of voids grows with distance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.fill.energy import Weights, as_guide
from facetflow.kernels.fill.runs import Integers, Runs
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, splat, store, where
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index

ROUNDS = 2  # Of steering, after the first fill.
HESSIAN_RADIUS, MAX_TENSOR_RADIUS = 2, 12  # Of the two blurs.
SIGMAS_PER_RADIUS = 2.5
MARGIN = 2 + HESSIAN_RADIUS + MAX_TENSOR_RADIUS  # How far from a void the ground has an effect.
RAY_LENGTH = 8  # The ground is measured on rays that lead outwards from the rim,
LAGS = (1, 2, 8)  # by its second differences over these distances. Both add up to the margin.
MAX_CURVATURE = 1e3  # Squared, as a multiple of the ground's. It bounds the range of the stiffness.

# These were fitted, as were the numbers in `Ground.of`; `docs/methods.md` says on what.
HESSIAN_SCALE = 0.7  # The sigma of the Hessian's blur, in pixels.
ANISOTROPY = 0.9  # The metric is the structure tensor to the power of minus this.
LEAST_RATIO = 0.012  # Of the tensor's eigenvalues.
FLOOR = 0.005  # Added to both eigenvalues, as a share of the ground's squared curvature.

# The sums that describe the ground around a group. There are squares and counts for each lag.
AREA, RIM, SQUARES, COUNTS = 0, 1, 2, 2 + len(LAGS)
SUM_COUNT = COUNTS + len(LAGS)


class Ground(NamedTuple):
    """What steering needs to know of each group of voids, and of the ground around it."""

    membrane: FloatArray  # The weight of the membrane's energy, against 1 for the plate's.
    curvature: FloatArray  # The root mean square of the ground's second differences.
    softening: FloatArray  # The stiffness is the squared curvature to the power of minus this.
    tensor_scale: FloatArray  # The sigma of the structure tensor, in pixels.

    @classmethod
    def of(cls, sums: FloatArray) -> "Ground":
        """Take the rows that `measure_ground` returns, summed over all of each group."""
        radius = np.maximum(2 * sums[:, AREA] / np.maximum(sums[:, RIM], 1), 0.5)
        mean_squares = (sums[:, SQUARES:COUNTS] / np.maximum(sums[:, COUNTS:SUM_COUNT], 1)).T
        # They grow with the lag to a power: 0 for noise, 1 for walls, 3 for creases, 4 if smooth.
        with np.errstate(all="ignore"):
            powers = np.diff(np.log(mean_squares), axis=0) / np.diff(np.log(LAGS))[:, None]
        fine, coarse = np.where(np.isfinite(powers), powers, 4).clip(0.5, 4) - 2
        tension = np.minimum(0.3 * np.exp(-3.2 * fine - 1.2 * coarse), 30)
        softening = 0.6 - 0.25 * coarse - 0.13 * np.log(np.minimum(radius, 10))
        return cls(
            membrane=tension / radius**2,
            curvature=np.sqrt(mean_squares[0]),
            softening=softening.clip(0, 1),
            tensor_scale=np.minimum(0.95 * radius**0.45, MAX_TENSOR_RADIUS / SIGMAS_PER_RADIUS),
        )


def measure_ground(
    plane: Plane, guide: Plane | None, corner: Index, runs: Runs, labels: Integers, count: int
) -> FloatArray:
    """Return a row of sums for each of `count` groups, over these runs with their labels."""
    sums = np.zeros((count, SUM_COUNT))
    _measuring()(
        np.ascontiguousarray(plane, float), as_guide(guide), *corner[-2:], runs, labels, sums
    )
    return sums


@Kernel
def _measuring() -> Callable[..., None]:
    def ground_roughness(
        plane: Plane, guide: Plane, top: int, left: int, runs: Runs, labels: Integers, sums: Plane
    ) -> None:
        for run, label in enumerate(labels):
            row = runs.rows[run] - top
            for column in range(runs.starts[run] - left, runs.stops[run] - left):
                sums[label, AREA] += 1
                for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    if math.isfinite(_value(plane, row + down, column + across)):
                        sums[label, RIM] += 1
                        for k in range(1, RAY_LENGTH + 1):
                            _add_squares(
                                plane, guide, row + k * down, column + k * across, sums[label]
                            )

    return ground_roughness


@inline
def _add_squares(plane: Plane, guide: Plane, row: int, column: int, sums: FloatArray) -> None:
    for k, lag in enumerate(LAGS):
        for down, across in ((lag, 0), (0, lag)):
            bend = _second_difference(plane, row, column, down, across)
            guided = _second_difference(guide, row, column, down, across)
            if math.isfinite(guided):
                bend -= guided
            if math.isfinite(bend):
                sums[SQUARES + k] += bend**2
                sums[COUNTS + k] += 1


@inline
def _second_difference(plane: Plane, row: int, column: int, down: int, across: int) -> float:
    if not (down <= row < len(plane) - down and across <= column < plane.shape[1] - across):
        return math.nan
    outer = plane[row - down, column - across] + plane[row + down, column + across]
    return outer - 2 * plane[row, column]


@inline
def _value(plane: Plane, row: int, column: int) -> float:
    return (
        plane[row, column] if 0 <= row < len(plane) and 0 <= column < plane.shape[1] else math.nan
    )


@inline
def margin_for(tensor_scale: float) -> int:
    return 2 + HESSIAN_RADIUS + min(math.ceil(SIGMAS_PER_RADIUS * tensor_scale), MAX_TENSOR_RADIUS)


@subroutine
def structure_tensor(
    values: Plane,
    guide: Plane,
    rows: int,
    columns: int,
    scale: float,
    tensor: FloatArray,
    taps: FloatArray,
) -> None:
    """Write the weighted sums of the squared Hessian's xx, yy and xy, and their weight.

    They are for the pixels at least `margin_for(scale) - 1` from the edge of `rows` x `columns`,
    the first of which lands at (0, 0). All planes need a register to spare on the right.
    """
    rows, columns = rows - 2, columns - 2
    for row in range(rows):
        for column in range(0, columns, lane_count(values)):
            xx, yy, xy = _hessian(values, row + 1, column + 1)
            if guide.size:
                g_xx, g_yy, g_xy = _hessian(guide, row + 1, column + 1)
                guided = abs(g_xx + g_yy + g_xy) < math.inf
                xx, yy = xx - where(guided, g_xx, 0), yy - where(guided, g_yy, 0)
                xy -= where(guided, g_xy, 0)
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
    _blur(tensor, rows, columns, scale, margin_for(scale) - 2 - HESSIAN_RADIUS, taps)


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
    plain: Weights, tensor: FloatArray, row: int, column: int, curvature: float, softening: float
) -> Weights:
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
    return Weights(mean - turn * (xx - yy), mean + turn * (xx - yy), -2 * turn * xy, plain.membrane)
