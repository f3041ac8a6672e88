"""The inner loops of the stressed image: its weights, and over-relaxation of its equations.

The equations are (data weight + K) x = b, where K is the gradient of the weighted squared second
differences down and across. They are relaxed in blocks of 2 x 2 pixels, as such a block is coupled
only to the four beside it.

A frame's axes are the row of blocks, the column of blocks, a layer's pixel of a block, and the
lane. Each lane holds one vertical strip of the image. So a sweep reads memory in order, and no load
straddles registers. The first and the last column of a strip are copies from the strips beside it.
"""

from collections.abc import Callable
from typing import TypeAlias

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
    maximum,
    splat,
    stack,
    store,
    where,
)
from facetflow.raster.boxes import ceil_div

# Where the layers of the equations begin. A block's inverse matrix has ten distinct entries.
CORRECTION, RIGHT_SIDE, DOWN, ACROSS, DATA_WEIGHT, INVERSE = range(0, 24, 4)
DEPTH = INVERSE + 10
# Each sweep follows a row behind the one before. `FUSED` of them work on rows that the core's own
# cache holds, and all work on a `BAND` of rows that the shared cache holds.
FUSED, BAND = 5, 40
TINY = 1e-18  # It is added to the right side, as subnormal numbers are slow on some processors.
Block: TypeAlias = tuple[int, int]


def frame_of(image: Plane) -> Plane:
    """Return an image as a frame of one layer, with NaN around it."""
    lanes = lanes_for(image.dtype)
    rows, columns = ceil_div(len(image), 2), 2 * ceil_div(image.shape[1], 4 * lanes)
    padded = np.full((2 * rows + 4, 2 * columns * lanes), np.nan, image.dtype)
    padded[2 : 2 + len(image), : image.shape[1]] = image
    frame = np.full((rows + 2, columns + 2, 4, lanes), np.nan, image.dtype)
    blocks = padded.reshape(-1, 2, lanes, columns, 2).transpose(0, 3, 1, 4, 2)
    frame[:, 1:-1] = blocks.reshape(-1, columns, 4, lanes)
    return frame


def plane_of(frame: Plane, shape: tuple[int, ...]) -> Plane:
    """Undo `frame_of`."""
    blocks = frame[1:-1, 1:-1].reshape(len(frame) - 2, -1, 2, 2, frame.shape[-1])
    return blocks.transpose(0, 2, 4, 1, 3).reshape(2 * len(blocks), -1)[: shape[0], : shape[1]]


def zero_equations(frame: Plane) -> Plane:
    """Return a frame with the layers of the equations, for the blocks of another."""
    shape = (*frame.shape[:2], DEPTH, frame.shape[-1])
    size = int(np.prod(shape))
    return aligned((size,), frame.dtype, 0)[:size].reshape(shape)


def copy_from_strips_beside(layers: Plane) -> None:
    layers[:, 0, :, 1:], layers[:, -1, :, :-1] = layers[:, -2, :, :-1], layers[:, 1, :, 1:]


@inline
def _index(at: Block, layer: int, down: int, across: int) -> tuple[int, int, int, int]:
    """Return the place of a pixel that lies so far from a block's first."""
    return at[0] + (down >> 1), at[1] + (across >> 1), layer + 2 * (down & 1) + (across & 1), 0


@inline
def _get(frame: Plane, at: Block, layer: int, down: int, across: int) -> Lanes:
    return load(frame, _index(at, layer, down, across))


@inline
def _inverse_index(at: Block, i: int, j: int) -> tuple[int, int, int, int]:
    return at[0], at[1], INVERSE + max(i, j) * (max(i, j) + 1) // 2 + min(i, j), 0


@Kernel
def weighting() -> Callable[..., None]:
    """Set the weights from x, and the equations for x, which is put in place of the correction."""

    def stress_weighting(
        image: Plane, x: Plane, frame: Plane, stiffness: float, softening: float, raising: float
    ) -> None:
        # A squared curvature lowers the stiffness, or raises the data weight, by these factors.
        for row in range(1, len(x) - 1):
            for column in range(1, x.shape[1] - 1):
                for i in range(4):
                    at, r, c = (row, column), i // 2, i % 2
                    here = _get(x, at, 0, r, c)
                    data_weight = splat(1, here)
                    for layer, down, across in ((DOWN, 1, 0), (ACROSS, 0, 1)):
                        bend = _get(x, at, 0, r - down, c - across) - here
                        bend += _get(x, at, 0, r + down, c + across) - here
                        curvature = where(bend == bend, bend * bend, 0)
                        data_weight += curvature * raising
                        weight = stiffness / fma(curvature, softening, 1)  # (III.16)
                        store(frame, _index(at, layer, r, c), where(bend == bend, weight, 0))
                    data = where(here == here, _get(image, at, 0, r, c), 0)
                    store(frame, _index(at, DATA_WEIGHT, r, c), data_weight)
                    store(frame, _index(at, RIGHT_SIDE, r, c), data * data_weight)
                    store(frame, _index(at, CORRECTION, r, c), where(here == here, here, 0))

    return stress_weighting


@Kernel
def preparation() -> Callable[..., None]:
    """Replace the right side by the residual, and invert the blocks."""

    def stress_preparation(x: Plane, frame: Plane) -> None:
        like = load(x, (0, 0, 0, 0))
        matrix, residuals = stack(16, like), stack(4, like)
        for row in range(1, len(frame) - 1):
            for column in range(1, frame.shape[1] - 1):
                _residuals(frame, (row, column), residuals)
                for i in range(4):
                    store(frame, (row, column, RIGHT_SIDE + i, 0), residuals[i] + TINY)
                _invert_block(frame, (row, column), matrix)

    return stress_preparation


@inline
def _invert_block(frame: Plane, at: Block, matrix: Stack) -> None:
    """Store the inverse of a block's own 4 x 4 matrix, by Gauss-Jordan elimination."""
    for i in range(4):
        for j in range(4):
            matrix[4 * i + j] = _get(frame, at, DATA_WEIGHT, i // 2, i % 2) * int(i == j)
    for k in range(2):
        _add_line(frame, at, matrix, ACROSS, k, 0, 0, 1)
        _add_line(frame, at, matrix, DOWN, 0, k, 1, 0)
    for k in range(4):
        pivot, matrix[5 * k] = 1 / matrix[5 * k], splat(1, matrix[0])
        for j in range(4):
            matrix[4 * k + j] *= pivot
        for i in range(4):
            if i != k:
                factor, matrix[4 * i + k] = -matrix[4 * i + k], splat(0, pivot)
                for j in range(4):
                    matrix[4 * i + j] = fma(factor, matrix[4 * k + j], matrix[4 * i + j])
    for i in range(4):
        for j in range(i + 1):
            store(frame, _inverse_index(at, i, j), matrix[4 * i + j])


@inline
def _add_line(
    frame: Plane,
    at: Block,
    matrix: Stack,
    layer: int,
    row: int,
    column: int,
    down: int,
    across: int,
) -> None:
    """Add the bending along the line from a block's pixel to the next one, down or across."""
    first, second = 2 * row + column, 2 * (row + down) + column + across
    ours = _get(frame, at, layer, row, column)
    theirs = _get(frame, at, layer, row + down, column + across)
    matrix[5 * first] += _get(frame, at, layer, row - down, column - across) + 4 * ours + theirs
    beyond = _get(frame, at, layer, row + 2 * down, column + 2 * across)
    matrix[5 * second] += ours + 4 * theirs + beyond
    matrix[4 * first + second] = matrix[4 * second + first] = -2 * (ours + theirs)


@inline
def _residuals(frame: Plane, at: Block, out: Stack) -> None:
    """Set the residuals of the correction in a block's four pixels."""
    for i in range(4):
        b, x = (
            _get(frame, at, RIGHT_SIDE, i // 2, i % 2),
            _get(frame, at, CORRECTION, i // 2, i % 2),
        )
        out[i] = fma(-x, _get(frame, at, DATA_WEIGHT, i // 2, i % 2), b)
    _subtract_line(frame, at, out, ACROSS, 0, 0, 0, 1)
    _subtract_line(frame, at, out, ACROSS, 1, 0, 0, 1)
    _subtract_line(frame, at, out, DOWN, 0, 0, 1, 0)
    _subtract_line(frame, at, out, DOWN, 0, 1, 1, 0)


@inline
def _subtract_line(
    frame: Plane, at: Block, out: Stack, layer: int, row: int, column: int, down: int, across: int
) -> None:
    x, moments = stack(6, out[0]), stack(4, out[0])
    for k in range(6):
        x[k] = _get(frame, at, CORRECTION, row + (k - 2) * down, column + (k - 2) * across)
    for k in range(4):
        weight = _get(frame, at, layer, row + (k - 1) * down, column + (k - 1) * across)
        moments[k] = weight * ((x[k + 2] - x[k + 1]) - (x[k + 1] - x[k]))
    for k in range(2):
        pixel = 2 * (row + k * down) + column + k * across
        out[pixel] -= fma(moments[k + 1], -2, moments[k] + moments[k + 2])


@Kernel
def relaxation() -> Callable[..., None]:
    """Sweep some multiple of `FUSED` times. `largest` gets the last sweep's largest changes."""

    def stress_relaxation(factor: Plane, frame: Plane, sweeps: int, largest: Plane) -> None:
        # With these sizes known to the compiler, the loads have constant offsets.
        if frame.shape[2] != DEPTH or frame.shape[3] != lane_count(frame):
            return
        change = splat(0, load(largest, (0,)))
        for top in range(1, len(frame) + sweeps, BAND):
            for first in range(0, sweeps, FUSED):
                for front in range(top, top + BAND):
                    for sweep in range(first, first + FUSED):
                        row = front - sweep
                        if 0 < row < len(frame) - 1:
                            of_row = _relax_row(frame, row, factor[0])
                            change = maximum(change, of_row) if sweep == sweeps - 1 else change
        store(largest, (0,), change)

    return stress_relaxation


@inline
def _relax_row(frame: Plane, row: int, factor: float) -> Lanes:
    """Relax the odd blocks and, some way behind, the even ones. So none waits for the last."""
    largest, last = splat(0, load(frame, (0, 0, 0, 0))), frame.shape[1] - 2
    residuals = stack(4, largest)
    for i in range(4):
        for lane in range(1, lane_count(frame)):
            frame[row, 0, i, lane] = frame[row, last, i, lane - 1]
    for k in range(1, last + 5):
        at = row, k if k % 2 else k - 4
        if at[1] < 1 or at[1] > last:
            continue
        if at[1] == last:
            for i in range(4):
                for lane in range(1, lane_count(frame)):
                    frame[row, last + 1, i, lane - 1] = frame[row, 1, i, lane]
        _residuals(frame, at, residuals)
        for i in range(4):
            change = residuals[0] * load(frame, _inverse_index(at, i, 0))
            for j in range(1, 4):
                change = fma(residuals[j], load(frame, _inverse_index(at, i, j)), change)
            pixel = row, at[1], CORRECTION + i, 0
            store(frame, pixel, fma(change, factor, load(frame, pixel)))
            largest = maximum(largest, abs(change))
    return largest
