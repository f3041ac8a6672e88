"""Block means and cubic convolution that leave out missing pixels, and still reproduce a plane.

A value's bits depend only on its own samples, and not on the size of the window that holds them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Shape, cell_counts

TAP_OFFSETS = (-1, 0, 1, 2)


class Taps(NamedTuple):
    """Where points lie between the samples along one axis."""

    before: np.ndarray  # The index of the sample at or before each point.
    fraction: FloatArray  # Of the gap from there to the next sample.
    previous_gap: FloatArray | float = 1.0  # As multiples of that gap.
    next_gap: FloatArray | float = 1.0


def block_means(values: FloatArray, block: Shape, is_even: bool) -> FloatArray:
    """Return the mean of each block of a plane, or NaN if more than half of it is missing.

    A missing pixel takes with it the one opposite, so that the mean stays at the block's centre.
    Unevenly spaced pixels have no opposites, so their blocks must be complete.
    """
    rows, columns = cell_counts(values.shape, block)
    blocks = values.reshape(rows, block[0], columns, block[1]).swapaxes(1, 2)
    pixels = np.ascontiguousarray(blocks, float).reshape(rows, columns, -1)
    is_paired = np.isfinite(pixels)
    is_covered = is_paired.mean(axis=-1) >= (0.5 if is_even else 1)
    is_paired = is_paired & is_paired[..., ::-1]
    total, count = np.where(is_paired, pixels, 0).sum(axis=-1), is_paired.sum(axis=-1)
    return (total / np.where(is_covered & (count > 0), count, np.nan)).astype(values.dtype)


def cubic_convolution(window: FloatArray, rows: Taps, columns: Taps) -> FloatArray:
    """Interpolate a window with a border of NaN, at points whose taps broadcast to a plane."""
    at_rows, at_columns = (
        [np.clip(taps.before + offset, 0, size - 1) for offset in TAP_OFFSETS]
        for taps, size in zip((rows, columns), window.shape, strict=True)
    )

    def along(row: np.ndarray) -> FloatArray:
        return _cubic((window[row, column].astype(float) for column in at_columns), columns)

    if rows.before.shape[1] == columns.before.shape[0] == 1:  # Separable: each row is done once.
        distinct, order = np.unique(at_rows, return_inverse=True)
        return _cubic(along(distinct[:, None])[order.reshape(len(TAP_OFFSETS), -1)], rows)
    return _cubic(map(along, at_rows), rows)


def _cubic(samples: Iterable[FloatArray], taps: Taps) -> FloatArray:
    """Interpolate between the middle two of four samples; NaN if the nearest one is missing.

    This blends the parabolas through the first three and the last three, which for even gaps is
    Keys's kernel with a = -1/2. Beside missing samples it takes one parabola, or else a line.
    """
    (a, b, c, d), t = samples, taps.fraction
    slope_ab, slope, slope_cd = (b - a) / taps.previous_gap, c - b, (d - c) / taps.next_gap
    first = (slope - slope_ab) / (1 + taps.previous_gap)
    last = (slope_cd - slope) / (1 + taps.next_gap)
    bend: FloatArray = first + t * (last - first)
    if np.isnan(bend).any():
        bend = _first_valid(bend, first, last, 0.0)
    values: FloatArray = b + t * (slope + (t - 1) * bend)
    if np.isnan(values).any():
        from_b = np.where(t <= 0.5, b + t * slope_ab, np.nan)
        from_c = np.where(t >= 0.5, c + (t - 1) * slope_cd, np.nan)
        values = _first_valid(values, from_b, from_c)
    return np.where(t == 0, b, values)


def _first_valid(values: FloatArray, *fallbacks: FloatArray | float) -> FloatArray:
    for fallback in fallbacks:
        values = np.where(np.isnan(values), fallback, values)
    return values
