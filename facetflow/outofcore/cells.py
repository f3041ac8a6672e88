"""Divide an image into cells: fixed squares, which depend on neither tiles nor workers."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, WritableArray, nonzero_indices
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.context import ImageContext
from facetflow.tiling.passes import Cells

SIDE = 768  # Of a cell. It is a multiple of the side of a chunk of scratch storage.
CHUNK = 256
SAMPLED_ROWS = 16  # An estimate of a cell's values takes one row in so many.

# The leading indices of a cell's plane, then its row and column in the grid of cells.
Cell: TypeAlias = Index


def cell_shape(ndim: int) -> Shape:
    return boxes.padded((SIDE, SIDE), ndim, 1)


def cell_counts(shape: Shape) -> Shape:
    """Return how many cells a plane has, down and across."""
    return boxes.cell_counts(shape[-2:], (SIDE, SIDE))


def as_cells(cells: Iterable[Cell], shape: Shape, side: int | None = None) -> Cells:
    """Return these cells as a pass takes them."""
    size = boxes.padded((side or SIDE,) * 2, len(shape), 1)
    is_chosen = np.zeros(boxes.cell_counts(shape, size), bool)
    for cell in cells:
        is_chosen[cell] = True
    return Cells(shape, size, is_chosen)


def occupied_cells(shape: Shape, occupancy: Occupancy) -> list[Cell]:
    """Return the cells that may hold data, in row-major order."""
    return list(nonzero_indices(occupancy.in_cells(shape, SIDE)))


def share_near_data(shape: Shape, occupancy: Occupancy) -> float:
    """Return the share of the cells that may hold data, or touch one that may."""
    marks = occupancy.in_cells(shape, SIDE)
    return float(ndimage.maximum_filter(marks, 3, axes=(-2, -1)).mean())


def with_neighbours(cells: Iterable[Cell], shape: Shape) -> set[Cell]:
    """Return these cells, and those that touch them by a side or a corner."""
    down, across = cell_counts(shape)
    return {
        (*plane, r, c)
        for *plane, row, column in cells
        for r in range(max(row - 1, 0), min(row + 2, down))
        for c in range(max(column - 1, 0), min(column + 2, across))
    }


def cell_box(cell: Cell, shape: Shape) -> Box:
    return boxes.square_cell(cell, SIDE, shape)


def scratch_image(
    context: ImageContext, name: str, dtype: DTypeLike, fill: float = 0
) -> WritableArray:
    """Return an array of the image's shape in scratch storage."""
    return context.scratch.array(name, context.pixels.shape, dtype, (CHUNK, CHUNK), fill)


class ValueSummary(NamedTuple):
    """Statistics of the valid values in a cell."""

    size: int
    total: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: FloatArray) -> "ValueSummary":
        if not (valid := values[np.isfinite(values)]).size:
            return cls(0, 0.0, 0.0, 0.0)
        return cls(
            valid.size, float(valid.sum(dtype=float)), float(valid.min()), float(valid.max())
        )

    @classmethod
    def estimate(cls, values: FloatArray) -> "ValueSummary":
        """Return that of some rows only, if they show a range. It is several times as fast."""
        some = cls.of(values[::SAMPLED_ROWS])
        if some.lowest == some.highest:
            return cls.of(values)
        return some._replace(size=some.size * SAMPLED_ROWS, total=some.total * SAMPLED_ROWS)


def means_and_ranges(
    summaries: Mapping[Cell, ValueSummary], shape: Shape
) -> tuple[FloatArray, FloatArray]:
    """Return each plane's mean and range of values; NaN and 0 for a plane without valid ones."""
    leading = shape[:-2]
    count, total = np.zeros(leading), np.zeros(leading)
    low, high = np.full(leading, math.inf), np.full(leading, -math.inf)
    for cell, each in sorted(summaries.items()):
        if each.size:
            plane = cell[:-2]
            count[plane] += each.size
            total[plane] += each.total
            low[plane], high[plane] = min(low[plane], each.lowest), max(high[plane], each.highest)
    # Rounding must not put the mean of a constant image outside its range.
    means = np.where(count > 0, np.clip(total / np.maximum(count, 1), low, high), np.nan)
    return means, np.where(count > 0, high - low, 0)
