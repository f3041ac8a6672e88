"""Fit a model to each of an image's overlapping patches, so that tiles can blend the answers.

A patch is a cell with a margin. The cells depend only on the image's shape.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from facetflow.errors import noting
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.passes import enter_in_table, listed, run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    nonzero_indices,
)
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.context import ImageContext

# Takes a patch that has a valid pixel, and its cell. Zeros may follow the numbers that it returns.
Fit: TypeAlias = Callable[[FloatArray, Cell], FloatArray]
Answers: TypeAlias = Callable[[Cell], FloatArray]  # They are zeros for a patch without data.
BLENDED = 3 / 4  # Of the margin. A fit is at its worst near the patch's border.


@dataclass(frozen=True)
class PatchGrid:
    shape: Shape  # Of the image.
    size: Shape  # Of a cell, with 1 for each leading axis.
    margin: int

    @classmethod
    def of(cls, shape: Shape, side: int, margin: int, multiple: int = 1) -> "PatchGrid":
        """Cut planes into cells of up to this side, none of which is a sliver."""

        def cell_side(length: int) -> int:
            if length <= side + 2 * margin:
                return length
            even = boxes.round_up(boxes.ceil_div(length, boxes.ceil_div(length, side)), multiple)
            sides = range(even, side // 2, -multiple)
            return next((each for each in sides if -length % each <= each // 4), even)

        return cls(shape, boxes.padded(list(map(cell_side, shape[-2:])), len(shape), 1), margin)

    @property
    def counts(self) -> Shape:
        return boxes.cell_counts(self.shape, self.size)

    @property
    def largest(self) -> Shape:
        """The most rows and columns of a patch."""
        pairs = zip(self.size[-2:], self.shape[-2:], strict=True)
        return tuple(min(side + 2 * self.margin, length) for side, length in pairs)

    def coarsened(self, zoom: int) -> "PatchGrid":
        """Return the same patches with larger pixels. Cells and margins must hold whole ones."""
        shape, size = (boxes.coarsened(boxes.whole(each), zoom) for each in (self.shape, self.size))
        return PatchGrid(boxes.shape_of(shape), boxes.shape_of(size), self.margin // zoom)

    def box(self, cell: Cell, margin: int | None = None) -> Box:
        own = boxes.cell_at(cell, self.size, self.shape)
        return boxes.widen(own, self.margin if margin is None else margin, boxes.whole(self.shape))

    def under(self, box: Box) -> Iterator[tuple[Cell, Box]]:
        """Yield the patches that count in a box of one plane, each with the part where it does."""
        reach = math.ceil(BLENDED * self.margin)
        around = boxes.widen(box, reach, boxes.whole(self.shape))
        for cell in boxes.indices(boxes.cells_under(around, self.size)):
            yield cell, boxes.intersect(box, self.box(cell, reach))

    def weights(self, cell: Cell, part: Box, dtype: DTypeLike = np.float32) -> FloatArray:
        """Return a patch's weights in part of a plane. Those of all patches add up to 1."""

        def along(axis: int) -> FloatArray:
            def beyond(border: int) -> FloatArray:
                if not 0 < border < self.counts[axis]:
                    return np.full(len(places), float(border <= 0))
                share = (places - border * self.size[axis]) / (2 * BLENDED * self.margin) + 0.5
                return np.polyval([-2, 3, 0, 0], share.clip(0, 1))

            places = np.arange(part[axis].start, part[axis].stop) + 0.5
            return (beyond(cell[axis]) - beyond(cell[axis] + 1)).astype(dtype)

        return along(-2)[:, None] * along(-1)

    def with_data(self, context: ImageContext, zoom: int = 1) -> BoolArray:
        """Mark the needed patches that may hold data. The image has `zoom` times finer pixels."""
        marks, whole = np.zeros(self.counts, bool), boxes.whole(context.pixels.shape)
        marks[context.planes or ()] = True
        is_partial = context.occupancy.share < 1 or context.needed.meets
        for cell in nonzero_indices(marks.copy()) if is_partial else ():
            box = boxes.intersect(boxes.zoomed(self.box(cell), zoom), whole)
            marks[cell] = context.may_hold_data(box) and context.needed(box)
        return marks


def fit_patches(
    context: ImageContext,
    name: str,
    grid: PatchGrid,
    is_chosen: BoolArray,
    fit: Fit,
    length: int,
    summary: int = 0,
) -> tuple[Answers, FloatArray]:
    """Return the answers, of `length` numbers each, and a table of their first `summary` numbers.

    The answers lie in scratch storage. A preview gets no table, and fits a patch when it is asked.
    """
    table = np.zeros((*grid.counts, summary), context.pixels.dtype)
    if context.is_preview:

        @functools.lru_cache(64)
        def on_demand(cell: Cell) -> FloatArray:
            return _answer(fit, length, cell, Window.read(context.pixels, grid.box(cell)))

        return on_demand, table
    *outer, columns = grid.counts
    shape = (*outer, columns * length)
    stored = context.scratch.array(name.replace(" ", "-"), shape, table.dtype, (1, length))
    task = functools.partial(_store, fit, stored, length, summary)
    done = run_pass(
        context,
        name,
        task,
        is_chosen,
        listed,
        halo=grid.margin,
        writes=[stored],
        size=grid.size[-2:],
        written=(1, length),
        most_cells=16,
    )
    enter_in_table(done, table)
    return functools.partial(_load, stored, length), table


def _answer(fit: Fit, length: int, cell: Cell, window: Window) -> FloatArray:
    patch, answer = window.plane(window.box), np.zeros(length, window.values.dtype)
    if np.isfinite(patch).any():
        with noting(f"in the patch {boxes.as_text(window.box)}"):
            found = fit(patch, cell)
        answer[: len(found)] = found
    return answer


def _place(cell: Cell, length: int) -> Box:
    return (*boxes.at(cell[:-1]), slice(cell[-1] * length, (cell[-1] + 1) * length))


def _store(
    fit: Fit, stored: WritableArray, length: int, summary: int, cell: Cell, window: Window
) -> list[float]:
    answer = _answer(fit, length, cell, window)
    stored[_place(cell, length)] = answer.reshape(boxes.padded([length], len(cell), 1))
    return list(answer[:summary].tolist())


def _load(stored: ReadableArray, length: int, cell: Cell) -> FloatArray:
    return stored[_place(cell, length)].ravel()
