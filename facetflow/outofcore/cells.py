"""Divide an image into cells: fixed squares, which depend on neither tiles nor workers."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.context import ImageContext

SIDE = 768  # Of a cell. It is a multiple of the side of a chunk of scratch storage.
CHUNK = 256

# The leading indices of a cell's plane, then its row and column in the grid of cells.
Cell: TypeAlias = Index
Result = TypeVar("Result")


def all_cells(shape: Shape) -> list[Cell]:
    return list(np.ndindex(*shape[:-2], *boxes.cell_counts(shape[-2:], (SIDE, SIDE))))


def cell_box(cell: Cell, shape: Shape) -> Box:
    return boxes.square_cell(cell, SIDE, shape)


def scratch_image(context: ImageContext, name: str, dtype: DTypeLike) -> WritableArray:
    """Return an array of the image's shape in scratch storage.

    Jobs that an earlier version began look the name up there, so it must not change.
    """
    return context.scratch.array(name, context.pixels.shape, dtype, (CHUNK, CHUNK))


def map_cells(
    context: ImageContext, task: Callable[[Cell], Result], cells: Iterable[Cell]
) -> Iterator[tuple[Cell, Result]]:
    """Run a task on the context's executor, and yield each cell with its result, in any order."""
    return context.executor.map(functools.partial(_run_cell, task), cells)


def _run_cell(task: Callable[[Cell], Result], cell: Cell) -> tuple[Cell, Result]:
    return cell, task(cell)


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
