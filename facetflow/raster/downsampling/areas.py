"""Halve a plane so that the result has exactly its extent.

Along an axis of odd length, a coarse pixel is a little less than two fine ones long. It covers
parts of three, and each counts by the length that is covered.
"""

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, Shape


def under(box: Box, finer: Shape) -> Box:
    """Return the pixels that a box of the overview covers."""
    spans = zip(box[-2:], finer[-2:], strict=True)
    plane = (slice(max(2 * s.start - n % 2, 0), min(2 * s.stop, n)) for s, n in spans)
    return (*box[:-2], *plane)


def nearest(values: np.ndarray, box: Box, finer: Shape) -> np.ndarray:
    """Return a box of the overview, given the values `under` it: those at its pixels' centres."""
    row, column = boxes.corner_of(boxes.relative_to(boxes.zoomed(box, 2), under(box, finer)))[-2:]
    return values[..., row::2, column::2]


def mean(values: np.ndarray, box: Box, finer: Shape, nodata: float | None) -> np.ndarray:
    """Like `nearest`, with the mean of the valid pixels."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isfinite(means := _area_mean(values, box, finer)).all():
                return means
            means = np.where(
                np.isnan(means), _valid_mean(values, ~np.isnan(values), box, finer), means
            )
        return means.clip(np.finfo(values.dtype).min, np.finfo(values.dtype).max)
    floats: FloatArray = values.astype(np.float32 if values.itemsize < 3 else np.float64)
    is_whole = nodata is None or (valid := values != nodata).all()
    means = _area_mean(floats, box, finer) if is_whole else _valid_mean(floats, valid, box, finer)
    rounded, limits = np.floor(means + 0.5), np.iinfo(values.dtype)
    if nodata is not None:  # The mean of valid pixels must not read as missing.
        rounded += (rounded == nodata) * np.where(means < nodata, -1, 1)
        rounded[np.isnan(means)] = nodata
    highest = limits.max if values.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return rounded.clip(limits.min, highest).astype(values.dtype)


def _valid_mean(values: FloatArray, valid: np.ndarray, box: Box, finer: Shape) -> FloatArray:
    total = _area_mean(np.where(valid, values, 0), box, finer)
    with np.errstate(invalid="ignore"):
        return total / _area_mean(valid.astype(values.dtype), box, finer)


def _area_mean(values: FloatArray, box: Box, finer: Shape) -> FloatArray:
    down = _halved(values, box[-2], finer[-2])
    return _halved(down.swapaxes(-1, -2), box[-1], finer[-1]).swapaxes(-1, -2)


def _halved(values: FloatArray, wanted: slice, size: int) -> FloatArray:
    """Halve the rows. Terms are weighted before the sum, so only its rounding can overflow."""
    if size % 2 == 0:
        means = values[..., ::2, :] * 0.5
        means += values[..., 1::2, :] * 0.5
        return means
    count, numbers = (size + 1) // 2, np.arange(wanted.start, wanted.stop)[:, None]
    # The first coarse pixel has no fine one before it, and the last has none after it.
    first, last = int(wanted.start == 0), len(numbers) - int(wanted.stop == count)
    before, after = (numbers / size, (count - 1 - numbers) / size)
    means = values[..., 1 - first :: 2, :] * (count / size)
    earlier, later = values[..., first::2, :], values[..., 2 - first :: 2, :]
    before, after = before.astype(means.dtype), after.astype(means.dtype)
    means[..., first:, :] += earlier[..., : len(numbers) - first, :] * before[first:]
    means[..., :last, :] += later * after[:last]
    return means
