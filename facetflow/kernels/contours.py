"""Trace contours along strong edges (Ran and Farvardin 1992, section IV.A and appendix B).

The paper calls the top and the foot of an edge its brims: there the curvature peaks.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine

# Steps to the eight neighbours; bit k of a pixel's links says that its contour takes step k.
STEPS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
MARGIN = 3  # Prediction looks this far beyond a contour's end.
UNCLAIMED, NO_BRIM = -1, -2
TOTAL, LOW, HIGH, COUNT = range(4)  # The running summary of a contour's values.


class Tracing(NamedTuple):
    """The paper's thresholds Tc, Tl and d."""

    variation: float  # How far a contour's values may lie from their mean.
    length: int  # The fewest pixels in a contour.
    distance: int  # Within which the edge's other contour must lie, in pixels.


def brim_points(bends: Plane, threshold: float) -> NDArray[np.bool_]:
    """Return (IV.1) down the columns: large curvatures that top their neighbours of like sign."""
    around, energy = np.pad(bends, ((1, 1), (0, 0))), bends * bends
    # Equal neighbours would both fail the paper's strict test, so the first one passes.
    return (energy > threshold) & (around[:-2] * bends < energy) & (around[2:] * bends <= energy)


def trace(stressed: Plane, brims: NDArray[np.bool_], rules: Tracing) -> NDArray[np.uint8]:
    """Return each pixel's links along the contours that pass the length and pairing filters."""
    margin = max(MARGIN, rules.distance)
    values = np.ascontiguousarray(np.pad(stressed, margin, constant_values=np.nan), float)
    owner = np.full(values.shape, NO_BRIM, np.int32)
    owner[margin:-margin, margin:-margin][brims] = UNCLAIMED
    path = np.empty((3 * np.count_nonzero(brims) + 4, 2), np.int64)
    ends, links = np.zeros(len(path), np.int64), np.zeros(values.shape, np.uint8)
    tracing()(values, owner, path, ends, links, np.zeros(4), rules)
    return links[margin:-margin, margin:-margin]


@Kernel
def tracing() -> Callable[..., None]:
    def contour_tracing(
        values: Plane, owner: Any, path: Any, ends: Any, links: Any, summary: Plane, rules: Tracing
    ) -> None:
        count = 0  # Contour k is path[ends[k]:ends[k + 1]].
        for row in range(len(values)):
            for column in range(values.shape[1]):
                if owner[row, column] != UNCLAIMED:
                    continue
                start = ends[count]
                summary[TOTAL], summary[LOW], summary[HIGH], summary[COUNT] = 0, np.inf, -np.inf, 0
                stop = take(values, owner, path, summary, start, row, column, count)
                for _ in range(2):  # Trace to one end, then back from the start to the other.
                    stop = extend(values, owner, path, summary, start, stop, count, rules)
                    for k in range((stop - start) // 2):
                        for axis in range(2):
                            a, b = start + k, stop - 1 - k
                            path[a, axis], path[b, axis] = path[b, axis], path[a, axis]
                if stop - start >= rules.length:
                    count += 1
                    ends[count] = stop
                else:
                    for k in range(start, stop):
                        owner[path[k, 0], path[k, 1]] = NO_BRIM

        for contour in range(count):
            start, stop = ends[contour], ends[contour + 1]
            if count_paired(owner, path, start, stop, rules.distance) >= rules.length:
                for k in range(start, stop):  # The last pair closes the contour, if they touch.
                    link(links, path, k, k + 1 if k + 1 < stop else start)

    return contour_tracing


@inline
def take(
    values: Plane,
    owner: Any,
    path: Any,
    summary: Plane,
    stop: int,
    row: int,
    column: int,
    contour: int,
) -> int:
    """Append a pixel to a contour, and return the contour's new end."""
    value = values[row, column]
    owner[row, column], path[stop, 0], path[stop, 1] = contour, row, column
    summary[LOW], summary[HIGH] = min(summary[LOW], value), max(summary[HIGH], value)
    summary[TOTAL] += value
    summary[COUNT] += 1
    return stop + 1


@inline
def variation(summary: Plane, value: float) -> float:
    """Return (IV.3) for a contour with one more value; NaN for a missing one."""
    mean = (summary[TOTAL] + value) / (summary[COUNT] + 1)
    if math.isnan(value):
        return np.nan
    return max(max(summary[HIGH], value) - mean, mean - min(summary[LOW], value))


@subroutine
def search(values: Plane, owner: Any, summary: Plane, row: int, column: int, limit: float) -> int:
    """Return the step to the unclaimed brim point that keeps a contour most even, or -1.

    Sides go before corners, so that no point is left behind to start a second contour alongside.
    """
    best = -1
    for corners in range(2):
        for k in range(corners, 8, 2):
            r, c = row + STEPS[k, 0], column + STEPS[k, 1]
            if owner[r, c] == UNCLAIMED and variation(summary, values[r, c]) <= limit:
                best, limit = k, variation(summary, values[r, c])
        if best >= 0:
            break
    return best


@subroutine
def extend(
    values: Plane,
    owner: Any,
    path: Any,
    summary: Plane,
    start: int,
    stop: int,
    contour: int,
    rules: Tracing,
) -> int:
    """Grow a contour at its end until neither a search nor a prediction finds a next point."""
    while True:
        row, column = path[stop - 1, 0], path[stop - 1, 1]
        k = search(values, owner, summary, row, column, rules.variation)
        if k >= 0:
            stop = take(
                values, owner, path, summary, stop, row + STEPS[k, 0], column + STEPS[k, 1], contour
            )
            continue
        before = stop
        for order in range(1, min(3, stop - start)):
            stop = predict(values, owner, path, summary, stop, contour, order, rules.variation)
            if stop > before:
                break
        if stop == before:
            return stop


@inline
def predict(
    values: Plane,
    owner: Any,
    path: Any,
    summary: Plane,
    stop: int,
    contour: int,
    order: int,
    limit: float,
) -> int:
    """Repeat a contour's last steps across a gap, (B.1) or (B.2), if brim points lie beyond."""
    kept, end = (summary[TOTAL], summary[LOW], summary[HIGH], summary[COUNT]), stop
    for _ in range(order):
        row = path[end - 1, 0] + path[end - order, 0] - path[end - order - 1, 0]
        column = path[end - 1, 1] + path[end - order, 1] - path[end - order - 1, 1]
        if owner[row, column] >= 0 or not variation(summary, values[row, column]) <= limit:
            break
        landed = owner[row, column] == UNCLAIMED
        end = take(values, owner, path, summary, end, row, column, contour)
        if landed or (
            end == stop + order and search(values, owner, summary, row, column, limit) >= 0
        ):
            return end
    for k in range(stop, end):
        owner[path[k, 0], path[k, 1]] = NO_BRIM
    summary[TOTAL], summary[LOW], summary[HIGH], summary[COUNT] = kept
    return stop


@inline
def count_paired(owner: Any, path: Any, start: int, stop: int, distance: int) -> int:
    """Return how many of a contour's pixels have another contour within (IV.4)."""
    paired = 0
    for k in range(start, stop):
        row, column, found = path[k, 0], path[k, 1], False
        for r in range(row - distance, row + distance + 1):
            for c in range(column - distance, column + distance + 1):
                found |= owner[r, c] >= 0 and owner[r, c] != owner[row, column]
        paired += found
    return paired


@inline
def link(links: Any, path: Any, a: int, b: int) -> None:
    for k in range(8):
        if path[b, 0] - path[a, 0] == STEPS[k, 0] and path[b, 1] - path[a, 1] == STEPS[k, 1]:
            links[path[a, 0], path[a, 1]] |= 1 << k
            links[path[b, 0], path[b, 1]] |= 1 << (k + 4) % 8
