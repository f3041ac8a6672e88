"""Facet relaxation (Haralick and Watson 1981, section 2).

In the orthogonal basis 1, k, `bend(k)` a block's fit separates: fit each of its rows, then fit
the rows' coefficients down the block; the errors of the two stages add. The choice of the best
block separates too, along the row and then down the column. So a pixel costs in proportion to
`window`, not to its square. Ties go to the upper block, then to the left one.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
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
LAG = 3  # Choosing follows fitting by so many strips, so that it never waits for a store.


def relax(plane: Plane, order: int, window: int, *, with_error: bool) -> tuple[Plane, Plane]:
    """Return one pass over a plane, and the RMS residual of each pixel's block (or no rows)."""
    rows, columns = plane.shape
    width = max(columns, lanes_for(plane.dtype) + window - 1)
    if width > columns:
        plane = np.pad(plane, ((0, 0), (0, width - columns)), constant_values=np.nan)
    relaxed = np.empty((rows, width), plane.dtype)
    error = np.empty((rows if with_error else 0, width), plane.dtype)
    rings = (ring_buffer(window, LINE_FIELDS, width, plane.dtype) for _ in range(2))
    blocks = aligned((1, BLOCK_FIELDS, MARGIN + width), plane.dtype, np.inf)
    relaxation(order, window)(np.ascontiguousarray(plane), relaxed, error, *rings, blocks)
    return relaxed[:, :columns], error[:, :columns]


def ring_buffer(window: int, fields: int, width: int, dtype: np.dtype) -> Plane:
    """Return room for `window - 1` rows of strips, with an infinite error."""
    return aligned((window - 1, fields * (width + lanes_for(dtype))), dtype, np.inf)


@Kernel
def relaxation(order: int, window: int) -> Callable[..., None]:
    def facet_relaxation(
        plane: Plane, relaxed: Plane, error: Plane, lines: Plane, best: Plane, blocks: Plane
    ) -> None:
        """Give each pixel the value of the best-fitting block that covers it, in one pass down.

        `lines` holds the fits along rows, and `best` the best block for each column of pixels. Both
        are ring buffers of the `window - 1` rows before the current one. Rows outside the image
        have an infinite error. A strip is one SIMD vector of a row; the last overlaps the one
        before it, but has its own place in the buffers.
        """
        height, width = plane.shape
        lanes = lane_count(plane)
        starts, line = width - window + 1, stack(LINE_FIELDS, load(plane, (0, 0)))
        for bottom in range(height + window - 1):
            top, oldest = bottom - window + 1, bottom % (window - 1)
            if bottom == height:
                for column in range(blocks.shape[2]):
                    blocks[0, ERROR, column] = np.inf
            for ahead in range(0, width + LAG * lanes, lanes):
                if bottom < height and ahead < starts:
                    left = min(ahead, starts - lanes)
                    fit_row(plane, bottom, left, line, order, window)
                    fit_block(
                        lines, line, oldest, ahead, blocks, MARGIN + left, order, window, window
                    )
                    write_ring(lines, oldest, ahead, line, order)
                strip = ahead - LAG * lanes
                if top < 0 or strip < 0:
                    continue
                column = min(strip, width - lanes)
                select_across(blocks, column, line, order, window)
                least, fitted = select_down(best, line, oldest, strip, order, window)
                write_ring(best, oldest, strip, line, order)
                value = load(plane, (top, column))
                kept = where(abs(value) < np.inf, value, np.nan)
                store(relaxed, (top, column), where(least < np.inf, fitted, kept))
                if len(error):
                    rms = sqrt(least * (1 / (window * window)))
                    store(error, (top, column), where(least < np.inf, rms, np.nan))

    return facet_relaxation


@inline
def in_ring(ring: Plane, slot: int, strip: int, field: int, fields: int) -> tuple[int, int]:
    """Return an index. A strip's fields lie together, so that one address serves them all."""
    rows = len(ring)
    return slot if slot < rows else slot - rows, fields * strip + field * lane_count(ring)


@inline
def read_ring(
    ring: Plane, line: Stack, oldest: int, at: int, row: int, field: int, window: int
) -> Lanes:
    """Return a field of one of the last `window` lines, of which `line` is the newest."""
    if row == window - 1:
        return line[field]
    return load(ring, in_ring(ring, oldest + row, at, field, LINE_FIELDS))


@inline
def write_ring(ring: Plane, slot: int, at: int, line: Stack, order: int) -> None:
    """Store those fields of a fitted line that its order needs."""
    for field in range(SLOPE + order):
        store(ring, in_ring(ring, slot, at, field, LINE_FIELDS), line[field])


@inline
def norm(degree: int, window: int) -> int:
    """Return the sum over the window of the squares of k (degree 1) or of `bend(k)` (degree 2)."""
    squares = window * (window * window - 1)
    return squares // 12 if degree == 1 else squares * (window * window - 4) // 20


@inline
def bend(offset: int, window: int) -> int:
    """Return the whole-numbered parabola that is orthogonal to constants on the window."""
    half = window // 2
    return 3 * offset * offset - half * (half + 1)


@inline
def along(level: Lanes, slope: Lanes, curve: Lanes, offset: int, order: int, window: int) -> Lanes:
    """Follow a facet along one axis."""
    if order >= 1 and offset != 0:
        level = fma(slope, offset, level)
    if order == 2:
        level = fma(curve, bend(offset, window), level)
    return level


@inline
def fit_line(values: Stack, order: int, window: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return level, slope, bend and squared error of a polynomial through a line of values.

    The residuals themselves are summed: total less explained squares would cancel on steep slopes.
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


@inline
def fit_row(plane: Plane, row: int, left: int, line: Stack, order: int, window: int) -> None:
    """Fit runs of `window` pixels in a row. A missing pixel gives a NaN error, which never wins."""
    # Subtracting the centre value avoids rounding error where the values have a large offset.
    centre = load(plane, (row, left + window // 2))
    values = stack(window, centre)
    for c in range(window):
        values[c] = (
            load(plane, (row, left + c)) - centre if c != window // 2 else splat(-0.0, centre)
        )
    line[LEVEL], line[SLOPE], line[BEND], line[ERROR] = fit_line(values, order, window)
    line[CENTRE] = centre


@inline
def fit_block(
    lines: Plane,
    line: Stack,
    oldest: int,
    strip: int,
    blocks: Plane,
    at: int,
    order: int,
    window: int,
    length: int,
) -> None:
    """Fit blocks by fitting the levels, slopes and bends of `window` lines of this length."""
    centre = read_ring(lines, line, oldest, strip, window // 2, CENTRE, window)
    levels, slopes, bends = stack(window, centre), stack(window, centre), stack(window, centre)
    error, middle = splat(-0.0, centre), stack(LINE_FIELDS, centre)
    for r in range(window):
        levels[r] = read_ring(lines, line, oldest, strip, r, CENTRE, window) - centre
        levels[r] += read_ring(lines, line, oldest, strip, r, LEVEL, window)
        slopes[r] = read_ring(lines, line, oldest, strip, r, SLOPE, window)
        bends[r] = read_ring(lines, line, oldest, strip, r, BEND, window)
        error += read_ring(lines, line, oldest, strip, r, ERROR, window)
    middle[LEVEL], middle[SLOPE], middle[BEND], misfit = fit_line(levels, order, window)
    error = fma(misfit, length, error)
    if order >= 1:
        across, twist, _, misfit = fit_line(slopes, order - 1, window)
        error = fma(misfit, norm(1, length), error)
        store(blocks, (0, ACROSS, at), across)
        if order == 2:
            bend_across, _, _, misfit = fit_line(bends, 0, window)
            error = fma(misfit, norm(2, length), error)
            store(blocks, (0, TWIST, at), twist)
            store(blocks, (0, BEND_ACROSS, at), bend_across)
    middle[ERROR], middle[CENTRE] = error, centre
    for field in range(SLOPE + order):
        store(blocks, (0, field, at), middle[field])


@inline
def select_across(blocks: Plane, column: int, line: Stack, order: int, window: int) -> None:
    """Find, for each column of pixels, that column of the best block in this row of blocks."""
    half = window // 2
    for shift in range(window):
        c = half - shift
        at = MARGIN + column - half - c
        across, bend_across = load(blocks, (0, ACROSS, at)), load(blocks, (0, BEND_ACROSS, at))
        level = along(load(blocks, (0, LEVEL, at)), across, bend_across, c, order, window)
        down, error = load(blocks, (0, SLOPE, at)), load(blocks, (0, ERROR, at))
        if order == 2:
            down = fma(load(blocks, (0, TWIST, at)), c, down)
        centre, curve = load(blocks, (0, CENTRE, at)), load(blocks, (0, BEND, at))
        if shift == 0:
            line[ERROR], line[CENTRE] = minimum(error, np.inf), centre
            line[LEVEL], line[SLOPE], line[BEND] = level, down, curve
            continue
        better = error < line[ERROR]
        line[ERROR] = minimum(error, line[ERROR])
        line[CENTRE] = where(better, centre, line[CENTRE])
        line[LEVEL] = where(better, level, line[LEVEL])
        line[SLOPE] = where(better, down, line[SLOPE])
        line[BEND] = where(better, curve, line[BEND])


@inline
def select_down(
    best: Plane, line: Stack, oldest: int, strip: int, order: int, window: int
) -> tuple[Lanes, Lanes]:
    """Return the squared error and the fitted value of the best block that covers these pixels."""
    least = fitted = line[ERROR]
    for r in range(window):
        level = read_ring(best, line, oldest, strip, r, LEVEL, window)
        down = read_ring(best, line, oldest, strip, r, SLOPE, window)
        curve = read_ring(best, line, oldest, strip, r, BEND, window)
        value = along(level, down, curve, window // 2 - r, order, window)
        value += read_ring(best, line, oldest, strip, r, CENTRE, window)
        error = read_ring(best, line, oldest, strip, r, ERROR, window)
        fitted = where(error < least, value, fitted) if r else value
        least = minimum(error, least) if r else error
    return least, fitted
