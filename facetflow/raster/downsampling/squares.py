"""Halve an image by squares of 2 x 2 pixels. Those at an odd edge have fewer."""

import math

import numpy as np
from numpy.typing import DTypeLike

from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Shape
from facetflow.raster.packing import Packing, working_dtype
from facetflow.raster.quantity import Quantity


def halved(stored: np.ndarray, packing: Packing, quantity: Quantity) -> np.ndarray:
    """Return one stored number for each square, from its valid pixels. It may be a float."""
    period = quantity.period
    if quantity.can_be_averaged:
        is_plain = packing == Packing() and not np.ma.isMaskedArray(stored)
        if is_plain and stored.dtype.kind in "iu" and stored.itemsize <= 4:
            return _rounded_mean(stored)
        means = _mean(packing.as_floats(stored))
    elif period:
        values = packing.unpack(stored)
        radians = values * (math.tau / period)
        means = np.arctan2(_mean(np.sin(radians)), _mean(np.cos(radians)))
        means *= period / math.tau
        means = np.where(_sum(values < 0), means, means % period % period)
    else:  # The commonest valid code; NaN equals nothing.
        codes = _corners(packing.unpack(stored), np.nan)
        votes = [sum(each == other for other in codes) for each in codes]
        return np.choose(np.argmax(votes, axis=0), _corners(stored, 0))
    if stored.dtype.kind == "f":
        return means
    numbers = np.floor((means - packing.offset) / packing.scale + 0.5)
    np.copyto(numbers, next(iter(packing.nodata), 0), where=np.isnan(numbers))
    return numbers


def _corners(values: np.ndarray, beyond: float) -> list[np.ndarray]:
    padding = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    padded = np.pad(values, padding, constant_values=beyond)
    return [padded[..., row::2, column::2] for row, column in np.ndindex(2, 2)]


def _sum(values: np.ndarray) -> np.ndarray:
    """Add up each square in the order of reading. Those at an odd edge have fewer pixels."""
    total = values[..., ::2, ::2] + values.dtype.type(0)  # No sum is a negative zero.
    for row, column in ((0, 1), (1, 0), (1, 1)):
        corner = values[..., row::2, column::2]
        total[..., : corner.shape[-2], : corner.shape[-1]] += corner
    return total


def _exact_sum(numbers: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Like `_sum`, for integers. Their order is free, and whole rows are the fastest to add."""
    rows = numbers[..., ::2, :].astype(dtype)
    rows[..., : numbers.shape[-2] // 2, :] += numbers[..., 1::2, :]
    total = rows[..., ::2].copy()
    total[..., : numbers.shape[-1] // 2] += rows[..., 1::2]
    return total


def _double_odd_edges(total: np.ndarray, shape: Shape) -> np.ndarray:
    """Make up for the pixels that the last squares lack, in the sums of an array of this shape."""
    total[..., shape[-2] // 2 :, :] *= 2
    total[..., shape[-1] // 2 :] *= 2
    return total


def _mean(values: FloatArray) -> FloatArray:
    """Return the mean of the finite values of each square; NaN where there are none."""
    quarters, valid = values * 0.25, np.isfinite(values)  # Their sum cannot overflow.
    if valid.all():
        return _double_odd_edges(_sum(quarters), values.shape)
    bits = quarters.view(f"i{quarters.itemsize}")
    bits *= valid  # Unlike `where`, this has no branch to mispredict.
    factors = 4 / np.array([np.nan, 1, 2, 3, 4], values.dtype)
    return _sum(quarters) * factors.take(_exact_sum(valid.view(np.uint8), np.uint8))


def _rounded_mean(numbers: np.ndarray) -> FloatArray:
    """Return the mean of each square of integers of up to 32 bits. Halves are rounded up."""
    total = _double_odd_edges(
        _exact_sum(numbers, f"i{max(4, 2 * numbers.itemsize)}"), numbers.shape
    )
    total += 2
    total >>= 2
    return total.astype(working_dtype(numbers.dtype))
