"""Sums and extremes over square windows, whose bits do not depend on where a tile starts."""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import lane_count, load, maximum, store, where


def window_sum(frame: Plane, radius: int, out: Plane | None = None) -> Plane:
    """Sum the square window around each pixel of a frame. NaN and the outside count as 0."""
    return _reduce(frame, radius, out, largest=False)


def window_mean(totals: Plane, counts: Plane, radius: int) -> Plane:
    """Return each window's sum of `totals` over its sum of `counts`. Both are overwritten."""
    window_sum(totals, radius, totals)
    totals /= np.maximum(window_sum(counts, radius, counts), 1, out=counts)
    return totals


def window_maximum(frame: Plane, radius: int, out: Plane | None = None) -> Plane:
    """Return the largest value in each window, or 0 if that is larger."""
    return _reduce(frame, radius, out, largest=True)


def _reduce(frame: Plane, radius: int, out: Plane | None, largest: bool) -> Plane:
    out = np.empty_like(frame) if out is None else out
    line = aligned((1, frame.shape[1] + 2 * radius), frame.dtype, 0)
    rows = aligned((2 * radius + 1, frame.shape[1]), frame.dtype, 0)
    reduction()(frame, out, line, rows, radius, largest)
    return out


@Kernel
def reduction() -> Callable[..., None]:
    def window_reduction(
        frame: Plane, out: Plane, line: Plane, rows: Plane, radius: int, largest: bool
    ) -> None:
        # A running sum would be faster, but its rounding would depend on where it started.
        (height, width), side, lanes = frame.shape, 2 * radius + 1, lane_count(frame)
        for row in range(height + radius):
            slot = row % side
            for column in range(0, width, lanes):
                value = load(frame, (min(row, height - 1), column))
                store(
                    line,
                    (0, radius + column),
                    where(value == value, value, 0) if row < height else 0,
                )
            for column in range(0, width, lanes):
                total = load(line, (0, column))
                for k in range(1, side):
                    value = load(line, (0, column + k))
                    total = maximum(total, value) if largest else total + value
                store(rows, (slot, column), total)
            if row < radius:
                continue
            for column in range(0, width, lanes):
                total = load(rows, (slot, column))
                for k in range(1, side):
                    value = load(rows, (slot - k if k <= slot else slot - k + side, column))
                    total = maximum(total, value) if largest else total + value
                store(out, (row - radius, column), total)

    return window_reduction
