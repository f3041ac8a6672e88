"""Passes over an image in cells: fixed squares, which depend on neither tiles nor workers."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from facetflow import events
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.context import ImageContext, Scratch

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
    return context.executor.map(functools.partial(_run_cell, context.scratch, task), cells)


def _run_cell(scratch: Scratch, task: Callable[[Cell], Result], cell: Cell) -> tuple[Cell, Result]:
    scratch.check_ownership()
    return cell, task(cell)


def run_pass(
    context: ImageContext,
    name: str,
    task: Callable[..., Result],
    cells: Sequence[Cell],
    from_json: Callable[[Any], Result] = lambda saved: saved,
    arguments: Mapping[Cell, object] | None = None,
) -> dict[Cell, Result]:
    """Return `task(cell)` for each cell, and report progress. A resumed job repeats no cell.

    Each result is saved as JSON under the pass's name, which therefore must not change between
    versions; `from_json` restores its type. With `arguments`, the task also gets its cell's.
    """
    items = ((cell, () if arguments is None else (arguments[cell],)) for cell in cells)
    checkpointed = functools.partial(_load_or_run, context.scratch, name, task, from_json)
    results: dict[Cell, Result] = {}
    if not cells:
        return results
    pixels = {cell: boxes.size_of(cell_box(cell, context.pixels.shape)) for cell in cells}
    with events.track(name, sum(pixels.values())) as advance:
        for cell, result in context.executor.map(checkpointed, items):
            results[cell] = result
            advance(pixels[cell])
    return results


def _load_or_run(
    scratch: Scratch,
    name: str,
    task: Callable[..., Result],
    from_json: Callable[[object], Result],
    item: tuple[Cell, tuple[object, ...]],
) -> tuple[Cell, Result]:
    cell, arguments = item
    key = "/".join([name.replace(" ", "-"), *map(str, cell)])
    scratch.check_ownership()
    try:
        saved = scratch.load(key)
    except KeyError:
        result = task(cell, *arguments)
        scratch.save(key, result)
        return cell, result
    return cell, from_json(saved)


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
