"""Facet relaxation (Haralick and Watson 1981, section 2).

In the orthogonal basis 1, k, `bend(k)` a block's fit separates: fit each of its rows, then fit
the rows' coefficients down the block; the errors of the two stages add. The choice of the best
block separates too, along the row and then down the column. So a pixel costs in proportion to
`window`, not to its square. Ties go to the upper block, then to the left one.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, step
from facetflow.kernels.lanes import (
    Lanes,
    Stack,
    aligned,
    fma,
    lane_count,
    lanes_for,
    load,
    minimum,
    splat,
    sqrt,
    stack,
    store,
    where,
)

# A fitted line has the first five fields; LEVEL is relative to CENTRE, its middle pixel's value.
# A block is its middle column, as a line, and three more fields that carry it sideways.
ERROR, CENTRE, LEVEL, SLOPE, BEND, ACROSS, BEND_ACROSS, TWIST = range(8)
LINE_FIELDS, BLOCK_FIELDS = 5, 8
# Room to the left of a row of blocks, for those that would start outside the image.
MARGIN = 32


def relax(plane: Plane, order: int, window: int, *, with_error: bool) -> tuple[Plane, Plane]:
    """Return one pass over a plane, and the RMS residual of each pixel's block (or no rows)."""
    rows, columns = plane.shape
    width = max(columns, lanes_for(plane.dtype) + window - 1)
    if width > columns:
        plane = np.pad(plane, ((0, 0), (0, width - columns)), constant_values=np.nan)
    relaxed = np.empty((rows, width), plane.dtype)
    error = np.empty((rows if with_error else 0, width), plane.dtype)
    rings = aligned((2, window, LINE_FIELDS, width), plane.dtype, np.inf)
    blocks = aligned((1, BLOCK_FIELDS, MARGIN + width), plane.dtype, np.inf)
    relaxation(order, window)(np.ascontiguousarray(plane), relaxed, error, *rings, blocks)
    return relaxed[:, :columns], error[:, :columns]


@Kernel
def relaxation(order: int, window: int) -> Callable[..., None]:
    def facet_relaxation(
        plane: Plane, relaxed: Plane, error: Plane, lines: Plane, columns: Plane, blocks: Plane
    ) -> None:
        # `lines` and `columns` are rings of `window` rows. Rows outside the image have an infinite
        # error. The last strip of a row overlaps the one before it, which does no harm.
        height, width = plane.shape
        lanes = lane_count(plane)
        starts = width - window + 1
        for bottom in range(height + window - 1):
            top, newest, oldest = bottom - window + 1, bottom % window, (bottom + 1) % window
            if bottom < height:
                for strip in range(0, starts, lanes):
                    left = min(strip, starts - lanes)
                    fit_row(plane, lines, bottom, newest, left, order, window)
                    fit_block(lines, blocks, oldest, left, order, window)
            else:
                for column in range(blocks.shape[2]):
                    blocks[0, ERROR, column] = np.inf
            if top < 0:
                continue
            for strip in range(0, width, lanes):
                column = min(strip, width - lanes)
                select_across(blocks, columns, newest, column, order, window)
                least, fitted = select_down(columns, oldest, column, order, window)
                value = load(plane, (top, column))
                kept = where(abs(value) < np.inf, value, np.nan)
                store(relaxed, (top, column), where(least < np.inf, fitted, kept))
                if len(error):
                    rms = sqrt(least * (1 / (window * window)))
                    store(error, (top, column), where(least < np.inf, rms, np.nan))

    return facet_relaxation


@step
def turn(slot: int, steps: int, window: int) -> int:
    """Return the slot of a ring that lies so many steps on."""
    return slot + steps if slot + steps < window else slot + steps - window


@step
def norm(degree: int, window: int) -> int:
    """Return the sum over the window of the squares of k (degree 1) or of `bend(k)` (degree 2)."""
    squares = window * (window * window - 1)
    return squares // 12 if degree == 1 else squares * (window * window - 4) // 20


@step
def bend(offset: int, window: int) -> int:
    """Return the whole-numbered parabola that is orthogonal to constants on the window."""
    half = window // 2
    return 3 * offset * offset - half * (half + 1)


@step
def along(level: Lanes, slope: Lanes, curve: Lanes, offset: int, order: int, window: int) -> Lanes:
    """Follow a facet along one axis."""
    if order >= 1 and offset != 0:
        level = fma(slope, offset, level)
    if order == 2:
        level = fma(curve, bend(offset, window), level)
    return level


@step
def fit_line(values: Stack, order: int, window: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return level, slope, bend and squared error of a polynomial through a line of values.

    The residuals themselves are summed: total less explained squares would cancel on steep ground.
    """
    half = window // 2
    level, slope, curve = values[half], splat(-0.0, values[0]), values[half] * bend(0, window)
    for k in range(1, half + 1):
        even, odd = values[half + k] + values[half - k], values[half + k] - values[half - k]
        level += even
        slope = fma(odd, k, slope)
        curve = fma(even, bend(k, window), curve)
    level *= 1 / window
    slope *= 1 / norm(1, window)
    curve *= 1 / norm(2, window)
    error = splat(-0.0, level)
    if order + 1 < window:
        for k in range(-half, half + 1):
            residual = values[half + k] - along(level, slope, curve, k, order, window)
            error = fma(residual, residual, error)
    return level, slope, curve, error


@step
def fit_row(
    plane: Plane, lines: Plane, row: int, slot: int, left: int, order: int, window: int
) -> None:
    """Fit runs of `window` pixels in a row. A missing pixel gives a NaN error, which never wins."""
    # Working from the centre value keeps the detail on high ground.
    centre = load(plane, (row, left + window // 2))
    values = stack(window, centre)
    for c in range(window):
        values[c] = (
            load(plane, (row, left + c)) - centre if c != window // 2 else splat(-0.0, centre)
        )
    level, slope, curve, error = fit_line(values, order, window)
    keep(lines, slot, left, error, centre, level, slope, curve, order)


@step
def keep(
    ring: Plane,
    slot: int,
    at: int,
    error: Lanes,
    centre: Lanes,
    level: Lanes,
    slope: Lanes,
    curve: Lanes,
    order: int,
) -> None:
    """Store those fields of a fitted line that its order needs."""
    store(ring, (slot, ERROR, at), error)
    store(ring, (slot, CENTRE, at), centre)
    store(ring, (slot, LEVEL, at), level)
    if order >= 1:
        store(ring, (slot, SLOPE, at), slope)
    if order == 2:
        store(ring, (slot, BEND, at), curve)


@step
def fit_block(lines: Plane, blocks: Plane, oldest: int, left: int, order: int, window: int) -> None:
    """Fit blocks by fitting, down their rows, the levels, slopes and bends of those rows."""
    at = MARGIN + left
    centre = load(lines, (turn(oldest, window // 2, window), CENTRE, left))
    levels, slopes, bends = stack(window, centre), stack(window, centre), stack(window, centre)
    error = splat(-0.0, centre)
    for r in range(window):
        slot = turn(oldest, r, window)
        levels[r] = load(lines, (slot, CENTRE, left)) - centre + load(lines, (slot, LEVEL, left))
        slopes[r], bends[r] = load(lines, (slot, SLOPE, left)), load(lines, (slot, BEND, left))
        error += load(lines, (slot, ERROR, left))
    level, down, bend_down, misfit = fit_line(levels, order, window)
    error = fma(misfit, window, error)
    if order >= 1:
        across, twist, _, misfit = fit_line(slopes, order - 1, window)
        error = fma(misfit, norm(1, window), error)
        store(blocks, (0, ACROSS, at), across)
        if order == 2:
            bend_across, _, _, misfit = fit_line(bends, 0, window)
            error = fma(misfit, norm(2, window), error)
            store(blocks, (0, TWIST, at), twist)
            store(blocks, (0, BEND_ACROSS, at), bend_across)
    keep(blocks, 0, at, error, centre, level, down, bend_down, order)


@step
def select_across(
    blocks: Plane, columns: Plane, slot: int, column: int, order: int, window: int
) -> None:
    """Keep, for each column of pixels, that column of the best block in this row of blocks."""
    half = window // 2
    least = centre = level = down = curve = splat(np.inf, load(blocks, (0, ERROR, column)))
    for shift in range(window):
        c = half - shift
        at = MARGIN + column - half - c
        across, bend_across = load(blocks, (0, ACROSS, at)), load(blocks, (0, BEND_ACROSS, at))
        its_level = along(load(blocks, (0, LEVEL, at)), across, bend_across, c, order, window)
        its_down = load(blocks, (0, SLOPE, at))
        if order == 2:
            its_down = fma(load(blocks, (0, TWIST, at)), c, its_down)
        better = load(blocks, (0, ERROR, at)) < least
        least = minimum(load(blocks, (0, ERROR, at)), least)
        centre = where(better, load(blocks, (0, CENTRE, at)), centre)
        level = where(better, its_level, level)
        down = where(better, its_down, down)
        curve = where(better, load(blocks, (0, BEND, at)), curve)
    keep(columns, slot, column, least, centre, level, down, curve, order)


@step
def select_down(
    columns: Plane, oldest: int, column: int, order: int, window: int
) -> tuple[Lanes, Lanes]:
    """Return the squared error and the fitted value of the best block that covers these pixels."""
    least = fitted = splat(np.inf, load(columns, (oldest, ERROR, column)))
    for shift in range(window):
        slot, r = turn(oldest, shift, window), window // 2 - shift
        down, curve = load(columns, (slot, SLOPE, column)), load(columns, (slot, BEND, column))
        rise = along(load(columns, (slot, LEVEL, column)), down, curve, r, order, window)
        better = load(columns, (slot, ERROR, column)) < least
        least = minimum(load(columns, (slot, ERROR, column)), least)
        fitted = where(better, load(columns, (slot, CENTRE, column)) + rise, fitted)
    return least, fitted
