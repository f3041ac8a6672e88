"""Reduce a cell of a mosaic to three tables: its parts, short segments of its seams, and bins.

Places are in pixels of the whole image. A label of -1 is outside every part.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, Window
from facetflow.raster.boxes import Box
from facetflow.solvers.background.grids import binned

HALO = 7  # A crossing takes so many pixels on either side: 3 for the seam, and 4 for a decoy.
SIDES = np.array([8, 12, 16, 24, 32, 48, 64, 96])  # Of the squares that cut seams into segments.
SEGMENTS_ON_A_SIDE, LEAST_CROSSINGS = 6, 3
LINE = 12  # The prediction across a seam is learned on means of so many pixels along it.

PART = np.dtype(
    [(name, "i8") for name in ("label", "count", "top", "bottom", "left", "right")]
    + [("rows", "f8"), ("columns", "f8")]  # The sums of its pixels' places.
)
# `step` is how far `second` lies above `first`. The decoys are the same measure inside the parts,
# where there is no step, so they show what the scene alone gives.
SEGMENT = np.dtype(
    [("first", "i8"), ("second", "i8"), ("side", "i2"), ("is_overlap", "?")]
    + [(name, "f4") for name in ("row", "column", "length", "step", "error", "level")]
    + [("decoys", "f4", 2)]
)
# The means of two neighbouring bins of one part. Both places are of their centres.
PAIR = np.dtype([("label", "i8"), ("rows", "f4", 2), ("columns", "f4", 2), ("means", "f4", 2)])


def parts_in(labels: Window) -> np.ndarray:
    """Return a row for each run of one label; `merged` makes that one for each part."""
    (top, left), values = boxes.corner_of(labels.box), labels.values
    is_first = np.ones(values.shape, bool)
    np.not_equal(values[:, 1:], values[:, :-1], out=is_first[:, 1:])
    starts = np.flatnonzero(is_first)
    runs = np.empty(len(starts), PART)
    runs["label"], runs["count"] = values.ravel()[starts], np.diff(starts, append=values.size)
    runs["top"], runs["left"] = top + starts // values.shape[1], left + starts % values.shape[1]
    runs["bottom"], runs["right"] = runs["top"] + 1, runs["left"] + runs["count"]
    runs["rows"] = runs["count"] * runs["top"]
    runs["columns"] = runs["count"] * (runs["left"] + runs["right"] - 1) / 2
    return merged(runs[runs["label"] >= 0])


def merged(parts: np.ndarray) -> np.ndarray:
    """Return one row for each label, in their order."""
    parts = parts[np.argsort(parts["label"], stable=True)]
    starts = np.flatnonzero(np.diff(parts["label"], prepend=-1))
    found = parts[starts]
    ways = {np.add: "count rows columns", np.minimum: "top left", np.maximum: "bottom right"}
    for way, names in ways.items() if len(parts) else ():
        for name in names.split():
            found[name] = way.reduceat(parts[name], starts)
    return found


def side_for(parts: np.ndarray) -> int:
    """Return the side of the squares in a cell that has these parts."""
    width = np.sqrt(parts["count"].sum() / len(parts))
    return int(SIDES[abs(np.log(SIDES * SEGMENTS_ON_A_SIDE / width)).argmin()])


class _Crossings(NamedTuple):
    """Neighbouring pixels of two parts."""

    first: IntArray
    second: IntArray
    row: FloatArray
    column: FloatArray
    is_down: FloatArray
    level: FloatArray
    steps: FloatArray  # The seam's, and its two decoys.


def seams_in(values: Window, labels: Window, own: Box, side: int) -> np.ndarray:
    """Return the segments whose crossings end in the box `own`."""
    both = (_crossings(values, labels, own, axis) for axis in (0, 1))
    found = _Crossings(*map(np.concatenate, zip(*both, strict=True)))
    keys = (np.ceil(found.column) // side, np.ceil(found.row) // side, found.second, found.first)
    order = np.lexsort((found.steps[:, 0], *keys))
    if not len(order):
        return np.zeros(0, SEGMENT)
    found = _Crossings._make(each[order] for each in found)
    starts = np.flatnonzero(np.diff([each[order] for each in keys], prepend=-1).any(0))
    counts, steps = np.diff(starts, append=len(order)), found.steps

    def sums(terms: FloatArray) -> FloatArray:
        return np.add.reduceat(terms, starts, dtype=float)

    # Rough ground counts for less, and so does a crossing that is far from the others.
    # The decoys are treated just as the seam is, so that they are a fair comparison.
    means = np.zeros((len(starts), 3))
    means[:, 0] = steps[starts + counts // 2, 0]
    for _ in range(3):
        squares = (steps - means.repeat(counts, 0)) ** 2
        roughness = squares.sum(1, keepdims=True) / 3
        typical = sums(np.sqrt(roughness))[:, 0] ** 2 / counts**2 + np.median(roughness) + 1e-30
        weights = 1 / (1.3 * roughness + 2 * typical.repeat(counts)[:, None])
        means = sums(weights * steps) / sums(weights)
    variance = np.mean(sums(weights * squares) / sums(weights), 1) + 0.3 * typical
    segments, down = np.zeros(len(starts), SEGMENT), sums(found.is_down)
    segments["first"], segments["second"] = found.first[starts], found.second[starts]
    for name in "row", "column", "level":
        segments[name] = sums(getattr(found, name)) / counts
    segments["side"], segments["length"] = side, np.hypot(down, counts - down)
    segments["step"], segments["decoys"] = means[:, 0], means[:, 1:]
    segments["error"] = np.sqrt(variance / segments["length"])
    return segments[counts >= LEAST_CROSSINGS]


def _crossings(values: Window, labels: Window, own: Box, axis: int) -> _Crossings:
    plane, parts = values.values, labels.values
    inner = boxes.relative_to(own, values.box)
    before = list(inner)
    before[axis] = slice(max(inner[axis].start - 1, 0), inner[axis].stop)
    cut = np.moveaxis(parts[tuple(before)], axis, 0)
    differs = np.moveaxis(cut[1:] != cut[:-1], 0, axis)
    places = np.array(np.divmod(np.flatnonzero(differs), max(differs.shape[1], 1)))
    places += np.array(boxes.corner_of(tuple(before)))[:, None]
    places[axis] += 1  # Of the second pixel.
    along = (places[axis, :, None] + np.arange(-HALO, HALO)).clip(0, plane.shape[axis] - 1)
    index = (along, places[1, :, None]) if axis == 0 else (places[0, :, None], along)
    line, names = plane[index].astype(float).clip(-1e30, 1e30), parts[index]
    first, second = names[:, HALO - 1], names[:, HALO]
    rises = np.diff(line)
    is_spoilt = (np.diff(names) != 0) | (np.diff(along) == 0)
    is_spoilt[:, HALO - 1] = (first < 0) | (second < 0)
    rises[is_spoilt] = np.nan
    taps = _taps(plane, parts, axis) if len(line) else np.zeros(2)
    steps = np.stack([_unexpected(rises[:, k - 2 : k + 3], taps) for k in (6, 2, 10)], 1)
    steps[:, 1:] = np.nan_to_num(np.where(np.isnan(steps[:, 1:]), steps[:, :0:-1], steps[:, 1:]))
    steps *= np.sign(second - first)[:, None]
    row, column = (
        places + np.array(boxes.corner_of(values.box))[:, None] - np.eye(2)[axis, :, None] / 2
    )
    level = (line[:, HALO - 1] + line[:, HALO]) / 2
    pair = np.minimum(first, second), np.maximum(first, second)
    found = _Crossings(*pair, row, column, np.full(len(line), 1.0 - axis), level, steps)
    return _Crossings._make(each[np.isfinite(steps[:, 0])] for each in found)


def _unexpected(rises: FloatArray, taps: FloatArray) -> FloatArray:
    """Return the middle of five rises, less what the others predict of it."""
    near = np.where(np.isnan(rises[:, [1, 3]]), rises[:, [3, 1]], rises[:, [1, 3]])
    far = np.where(np.isnan(rises[:, [0, 4]]), near, rises[:, [0, 4]])
    return rises[:, 2] - taps[0] * near.sum(1) - taps[1] * far.sum(1)


def _taps(plane: FloatArray, parts: IntArray, axis: int) -> FloatArray:
    """Learn that prediction inside the parts, on means along a line, as a segment takes them."""
    plane, parts = np.moveaxis(plane, axis, 1), np.moveaxis(parts, axis, 1)
    if min(plane.shape) <= LINE:
        return np.array([0.5, 0])
    ends, count = np.subtract(plane.shape, (LINE - 1, 5)), min(plane.size // 50, 1500)
    rows, columns = np.random.default_rng(0).integers(0, ends, (count, 2)).T
    corners = [parts[rows + y, columns + x] for y in (0, LINE - 1) for x in (0, 5)]
    is_inside = np.all(corners == corners[0], 0)
    rises = np.diff(sliding_window_view(plane, (LINE, 6))[rows, columns].mean(1, float))
    rises = rises[is_inside & np.isfinite(rises.sum(1))]
    known, wanted = rises[:, [1, 0]] + rises[:, [3, 4]], rises[:, 2]
    taps = np.array([0.5, 0])
    for _ in range(3 if np.count_nonzero(wanted) > 50 else 0):
        squares = (wanted - known @ taps) ** 2
        weighted = known.T / (squares + 9 * np.median(squares) + 1e-9 * np.mean(wanted**2))
        normal = weighted @ known
        taps += np.linalg.lstsq(normal, weighted @ wanted - normal @ taps, rcond=1e-6)[0]
    return taps


class Overlap(NamedTuple):
    """The values of two parts in a box that both cover."""

    first: int
    second: int
    box: Box
    values: FloatArray  # Those of the first, and of the second.
    coarseness: float  # Of the coarser.


def overlap_segments(overlap: Overlap, side: int) -> np.ndarray:
    """Return a segment for each square in which both parts have data."""
    width, found = round(2 * overlap.coarseness - 1), []  # Finer detail is in only one of them.
    for square in boxes.split(overlap.box, (max(side, 6 * width),) * 2):
        lower, upper = overlap.values[:, *boxes.relative_to(square, overlap.box)]
        means = binned(upper - lower, width)
        rows, columns = np.nonzero(is_valid := np.isfinite(means))
        if len(steps := np.sort(means[is_valid])) >= 6:
            low, middle, high = steps[len(steps) * np.array([1, 3, 5]) // 6].tolist()
            step = steps.clip(5 * low - 4 * middle, 5 * high - 4 * middle).mean(dtype=float)
            error = (high - low) / np.sqrt(len(steps))
            place = (np.array([rows.mean(), columns.mean()]) + 0.5) * width - 0.5
            row, column = place + boxes.corner_of(square)
            level = lower[np.isfinite(lower + upper)].mean(dtype=float) + step / 2
            found.append((*overlap[:2], side, True, row, column, 0, step, error, level, 0))
    return np.array(found, SEGMENT)


def bins_in(values: Window, labels: Window, side: int) -> np.ndarray:
    """Return the pairs of neighbouring bins that lie all within one part."""
    whole = boxes.whole([n // side * side for n in values.values.shape])
    parts = labels.values[whole]
    corners = [parts[y::side, x::side] for y in (0, side - 1) for x in (0, side - 1)]
    parts = np.where(np.all(corners == corners[0], 0), corners[0], -1)
    if not parts.size:
        return np.zeros(0, PAIR)
    means, corner, found = binned(values.values[whole], side), boxes.corner_of(values.box), []
    for down, across in (1, 0), (0, 1):
        first, second = np.s_[: len(parts) - down, : parts.shape[1] - across], np.s_[down:, across:]
        is_pair = (parts[first] == parts[second]) & (parts[first] >= 0)
        rows, columns = np.nonzero(is_pair & np.isfinite(means[first] + means[second]))
        rows, columns = np.c_[rows, rows + down], np.c_[columns, columns + across]
        found.append(pairs := np.zeros(len(rows), PAIR))
        pairs["label"], pairs["means"] = parts[rows, columns][:, 0], means[rows, columns]
        pairs["rows"] = corner[0] + side * rows + (side - 1) / 2
        pairs["columns"] = corner[1] + side * columns + (side - 1) / 2
    return np.concatenate(found)
