"""Measure the rim of each void or group, and what was filled in."""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.fill.ground import RAY_LENGTH
from facetflow.kernels.fill.runs import Integers, Runs
from facetflow.kernels.fill.window import pixel, unsigned
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index

# The places of the measures. The first two are sums, and the others are maxima: of the ground on
# rays that lead outwards, and of its negative; the same of the fill; and of the step from a pixel
# of the rim to the next one outwards.
AREA, RIM, HIGHEST, DEEPEST, HIGHEST_FILL, DEEPEST_FILL, STEP = range(MEASURE_COUNT := 7)


def measure(
    plane: Plane, filled: Plane, corner: Index, runs: Runs, labels: Integers, count: int
) -> FloatArray:
    """Return a row of measures for each of `count` labels. `filled` is the plane with its fill."""
    return _walk(plane, filled, corner, runs, labels, count, np.empty((0, 2)))


def heights(
    plane: Plane, corner: Index, runs: Runs, labels: Integers, count: int
) -> tuple[FloatArray, Integers]:
    """Return the valid values beside the runs, sorted by label and value, and their counts."""
    sizes = measure(plane, plane, corner, runs, labels, count)[:, RIM].astype(np.int64)
    _walk(plane, plane, corner, runs, labels, count, listed := np.empty((sizes.sum(), 2)))
    return listed[np.lexsort(listed.T), 0], sizes


def _walk(
    plane: Plane,
    filled: Plane,
    corner: Index,
    runs: Runs,
    labels: Integers,
    count: int,
    listed: FloatArray,
) -> FloatArray:
    found = np.full((count, MEASURE_COUNT), -np.inf)
    found[:, :HIGHEST] = 0
    plane, filled = (np.ascontiguousarray(each, plane.dtype).view() for each in (plane, filled))
    filled.flags.writeable = False  # So that every caller's is of one type.
    _walking()(plane, filled, *corner[-2:], runs, labels, found, listed)
    return found


@Kernel
def _walking() -> Callable[..., None]:
    def rim_measures(
        plane: Plane,
        filled: Plane,
        top: int,
        left: int,
        runs: Runs,
        labels: Integers,
        found: Plane,
        listed: Plane,
    ) -> None:
        count = 0
        for run, label in enumerate(labels):
            row, own = runs.rows[run] - top, found[label]
            start, stop = runs.starts[run] - left, runs.stops[run] - left
            own[AREA] += stop - start
            highest, deepest = own[HIGHEST_FILL], own[DEEPEST_FILL]
            for column in range(start, stop):
                value = np.float64(filled[unsigned(row, column)])
                highest, deepest = _larger(value, highest), _larger(-value, deepest)
            own[HIGHEST_FILL], own[DEEPEST_FILL] = highest, deepest
            for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                # Along a row, only the ends of a run lie beside the rim.
                first, last = stop - 1 if across > 0 else start, start + 1 if across < 0 else stop
                for column in range(first, last):
                    height = pixel(plane, row + down, column + across)
                    if not math.isnan(height):
                        _add_ray(plane, row, column, down, across, height, own)
                        if len(listed):
                            listed[count, 0], listed[count, 1] = height, label
                            count += 1

    return rim_measures


@inline
def _add_ray(
    plane: Plane, row: int, column: int, down: int, across: int, height: float, own: FloatArray
) -> None:
    highest = lowest = height
    for k in (2, RAY_LENGTH // 2, RAY_LENGTH):
        value = pixel(plane, row + k * down, column + k * across)
        highest, lowest = _larger(value, highest), -_larger(-value, -lowest)
        if k == 2:
            own[STEP] = _larger(highest - lowest, own[STEP])
    own[RIM] += 1
    own[HIGHEST], own[DEEPEST] = _larger(highest, own[HIGHEST]), _larger(-lowest, own[DEEPEST])


@inline
def _larger(value: float, other: float) -> float:
    """The first may be NaN."""
    return value if value > other else other
