"""The window in which one group of voids is solved: its pixels, and the order of its unknowns.

All other voids are missing in it, so a group's result depends only on the ground around it.
"""

import math
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane, inline, subroutine
from facetflow.kernels.fill.runs import LAST, Integers, RunComponents, Runs
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import lanes_for
from facetflow.raster.arrays import BoolArray, FloatArray

KNOWN = -1  # In place of an unknown's number.
FEW_UNKNOWNS = 48  # For these, choosing an order takes longer than it saves.
_SWEEPS = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # The directions of orders, down and across.


class Datum(NamedTuple):
    """The plane from which a window's values are measured, so that an offset costs no digits."""

    level: float
    down: float
    across: float


class Voids(NamedTuple):
    runs: Runs
    groups: RunComponents
    is_free: BoolArray  # For each run, whether it is to be filled.


class GroupWindow(NamedTuple):
    """Room for one group after another. Each starts at (0, 0)."""

    values: Plane  # Above a `Datum`.
    numbers: Integers  # Of the unknowns, in the order of elimination.
    pixels: Integers  # The row and the column of each unknown, in row-major order.
    counts: Integers  # Of the unknowns on each line across a sweep.
    tensor: FloatArray  # For steering.
    taps: FloatArray
    element: Plane

    @classmethod
    def allocate(cls, side: int, unknowns: int) -> "GroupWindow":
        planes = aligned((5, side, side + lanes_for(np.dtype(float))), np.dtype(float), 0)
        return cls(
            values=planes[0],
            numbers=np.empty((side, side), np.int64),
            pixels=np.empty((unknowns, 2), np.int64),
            counts=np.empty(3 * side, np.int64),
            tensor=planes[1:],
            taps=np.empty(side),
            element=np.empty((9, 9)),
        )


@inline
def unsigned(row: int, column: int) -> tuple[np.uint64, np.uint64]:
    """Return an index that numba need not test for being negative."""
    return np.uint64(row), np.uint64(column)


@inline
def list_pixels(
    window: GroupWindow,
    voids: Voids,
    group: int,
    margin: int,
    image: Plane,
    top: int,
    left: int,
    missing: bool,
) -> int:
    """List a group's free pixels that are missing in an image, or else that are not; count them.

    The window starts at `top` and `left` of that image, `margin` before the group's first pixels.
    """
    runs, groups = voids.runs, voids.groups
    first_row, first_column = groups.tops[group] - margin, groups.lefts[group] - margin
    count, run = 0, groups.first_runs[group]
    while run != LAST:
        row = runs.rows[run] - first_row
        for column in range(runs.starts[run] - first_column, runs.stops[run] - first_column):
            if (
                voids.is_free[run]
                and math.isfinite(image[unsigned(top + row, left + column)]) != missing
            ):
                window.pixels[count, 0], window.pixels[count, 1] = row, column
                count += 1
        run = groups.next_runs[run]
    return count


@inline
def rim_value(image: Plane, top: int, left: int, window: GroupWindow, count: int) -> float:
    """Return the first valid value beside a listed pixel, or NaN."""
    for k in range(count):
        row, column = top + window.pixels[k, 0], left + window.pixels[k, 1]
        for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            value = pixel(image, row + down, column + across)
            if not math.isnan(value):
                return value
    return math.nan


@inline
def height(datum: Datum, row: int, column: int) -> float:
    return datum.level + datum.down * row + datum.across * column


@inline
def load_box(
    window: GroupWindow, image: Plane, top: int, left: int, rows: int, columns: int, datum: Datum
) -> None:
    for row in range(rows):
        for column in range(columns):
            value = pixel(image, top + row, left + column)
            window.values[unsigned(row, column)] = value - height(datum, row, column)


@inline
def load_pixels(
    window: GroupWindow, count: int, image: Plane, top: int, left: int, datum: Datum
) -> None:
    for k in range(count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        window.values[row, column] = image[top + row, left + column] - height(datum, row, column)


@inline
def store_pixels(
    window: GroupWindow, count: int, image: Plane, top: int, left: int, datum: Datum
) -> None:
    for k in range(count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        value = window.values[unsigned(row, column)] + height(datum, row, column)
        image[unsigned(top + row, left + column)] = value


@inline
def pixel(image: Plane, row: int, column: int) -> float:
    """Return a value as float64, with NaN for infinities and for what lies outside."""
    r, c = unsigned(row, column)  # What is negative becomes huge.
    if r >= np.uint64(image.shape[0]) or c >= np.uint64(image.shape[1]):
        return math.nan
    value = np.float64(image[r, c])
    return value + (value - value)  # An infinity less itself is NaN.


@inline
def number_unknowns(
    window: GroupWindow, rows: int, columns: int, count: int, is_steered: int
) -> None:
    """Number the unknowns, and give them the value 0."""
    for row in range(rows):
        for column in range(columns):
            window.numbers[unsigned(row, column)] = KNOWN
    for k in range(count):
        at = unsigned(window.pixels[k, 0], window.pixels[k, 1])
        window.numbers[at], window.values[at] = k, 0
    if count > FEW_UNKNOWNS:
        _reorder(window, rows + 2 * columns, columns, count, 3 if is_steered else 2)


@subroutine
def _reorder(
    window: GroupWindow, lines: int, columns: int, count: int, diagonal_reach: int
) -> None:
    """Number the unknowns line by line, along the sweep that makes the factor cheapest.

    The stencil couples an unknown to the two rows or columns before it, or to `diagonal_reach`
    diagonals. A diagonal has fewer pixels than a row of the same length.
    """
    counts, best, least = window.counts, 0, math.inf
    for sweep in range(len(_SWEEPS)):
        _count_lines(window, lines, columns, count, sweep)
        reach, cost = diagonal_reach if sweep >= 2 else 2, 0
        for line in range(lines):
            cost += counts[line] * (reach * counts[line]) ** 2
        if cost < least:
            best, least = sweep, cost
    _count_lines(window, lines, columns, count, best)
    before = 0
    for line in range(lines):
        counts[line], before = before, before + counts[line]
    for k in range(count):
        line = _line(window, k, columns, best)
        window.numbers[window.pixels[k, 0], window.pixels[k, 1]] = counts[line]
        counts[line] += 1


@inline
def _count_lines(window: GroupWindow, lines: int, columns: int, count: int, sweep: int) -> None:
    for line in range(lines):
        window.counts[line] = 0
    for k in range(count):
        window.counts[_line(window, k, columns, sweep)] += 1


@inline
def _line(window: GroupWindow, k: int, columns: int, sweep: int) -> int:
    down, across = _SWEEPS[sweep, 0], _SWEEPS[sweep, 1]
    return columns + down * window.pixels[k, 0] + across * window.pixels[k, 1]
