"""Divide an image into cells: fixed squares, which depend on neither tiles nor workers."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import ndimage

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.context import ImageContext
from facetflow.tiling.passes import Cells

SIDE = 768  # Of a cell, and of a chunk of a solve's scratch storage.
SAMPLED_ROWS = 16  # An estimate of a cell's values takes one row in so many.

# The leading indices of a cell's plane, then its row and column in the grid of cells. A set of
# cells is a mask on that grid.
Cell: TypeAlias = Index
# For some planes: the indices, the count of valid values, their exact sum, the least and the most.
PlaneSummaries: TypeAlias = list[tuple[Index, int, str, float, float]]


def cell_shape(ndim: int) -> Shape:
    return boxes.padded((SIDE, SIDE), ndim, 1)


def cell_counts(shape: Shape) -> Shape:
    """Return the shape of an image's grid of cells."""
    return boxes.cell_counts(shape, cell_shape(len(shape)))


def as_cells(is_chosen: BoolArray, shape: Shape, side: int | None = None) -> Cells:
    """Return these cells as a pass takes them."""
    return Cells(shape, boxes.padded((side or SIDE,) * 2, len(shape), 1), is_chosen)


def with_neighbours(is_chosen: BoolArray) -> BoolArray:
    """Mark these cells, and those that touch them by a side or a corner."""
    return ndimage.maximum_filter(is_chosen, 3, axes=(-2, -1))


def share_near_data(shape: Shape, occupancy: Occupancy) -> float:
    """Return the share of the cells that may hold data, or touch one that may."""
    return float(with_neighbours(occupancy.in_cells(shape, SIDE)).mean())


class RowsByCell:
    """A table whose first column numbers the cells of a grid in row-major order."""

    def __init__(self, rows: NDArray[np.int64], counts: Shape) -> None:
        self.rows, self._counts = rows[np.lexsort(rows.T[::-1])], counts
        self._numbers = self.rows[:, 0].copy()

    def places(self, cell: Cell) -> slice:
        number = np.ravel_multi_index(cell, self._counts)
        return slice(*self._numbers.searchsorted([number, number + 1]).tolist())

    def __call__(self, cell: Cell) -> NDArray[np.int64]:
        """Return a cell's rows, without their first column."""
        return self.rows[self.places(cell), 1:]

    def cells(self, is_true: BoolArray | slice = slice(None)) -> BoolArray:
        """Mark the cells that have a row, or one for which something is true."""
        marks = np.zeros(self._counts, bool)
        marks.flat[self._numbers[is_true]] = True
        return marks


def cell_box(cell: Cell, shape: Shape) -> Box:
    return boxes.square_cell(cell, SIDE, shape)


def scratch_image(
    context: ImageContext, name: str, dtype: DTypeLike, fill: float = 0
) -> WritableArray:
    """Return an array of the image's shape in scratch storage."""
    return context.scratch.array(name, context.pixels.shape, dtype, (SIDE, SIDE), fill)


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
        """Summarise only some rows, if they show a range. That is several times as fast."""
        some = cls.of(values[::SAMPLED_ROWS])
        if some.lowest == some.highest:
            return cls.of(values)
        return some._replace(size=some.size * SAMPLED_ROWS, total=some.total * SAMPLED_ROWS)


def by_plane(summaries: Iterable[tuple[Cell, ValueSummary]]) -> PlaneSummaries:
    """Combine the summaries of a section's cells. The sums are exact, so no order shows in them."""
    planes: dict[Index, list[ValueSummary]] = {}
    for cell, each in summaries:
        if each.size:
            planes.setdefault(cell[:-2], []).append(each)
    combined = []
    for plane, found in planes.items():
        sizes, totals, lows, highs = zip(*found, strict=True)
        total = sum(map(Fraction, np.nan_to_num(totals).tolist()))
        combined.append((plane, sum(sizes), str(total), min(lows), max(highs)))
    return combined


def means_and_ranges(
    sections: Iterable[PlaneSummaries], shape: Shape
) -> tuple[FloatArray, FloatArray]:
    """Return each plane's mean and range of values; NaN and 0 for a plane without valid ones."""
    leading = shape[:-2]
    count, total = np.zeros(leading, int), np.full(leading, Fraction())
    low, high = np.full(leading, math.inf), np.full(leading, -math.inf)
    for indices, size, part, lowest, highest in (row for section in sections for row in section):
        count[plane := tuple(indices)] += size
        total[plane] += Fraction(part)
        low[plane], high[plane] = min(low[plane], lowest), max(high[plane], highest)
    # Rounding must not put the mean of a constant image outside its range.
    means = np.array(total / np.maximum(count, 1).astype(object), float).clip(low, high)
    return np.where(count > 0, means, np.nan), np.where(count > 0, high - low, 0)
