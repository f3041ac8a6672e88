"""A coarse copy of an image, with one value for each square bin of its pixels."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.passes import run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    nonzero_indices,
)
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.context import ImageContext


@dataclass(frozen=True)
class Bins:
    """They are computed as they are read."""

    pixels: ReadableArray
    side: int
    reduce: Callable[[Window], FloatArray]  # Gives the bins of a window of one plane.
    halo: int = 0  # That it needs around the pixels of a bin. It is a multiple of the side.

    @property
    def shape(self) -> Shape:
        return boxes.shape_of(boxes.coarsened(boxes.whole(self.pixels.shape), self.side))

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    @property
    def _cell(self) -> int:
        """The side, in pixels, of the parts that are read at once."""
        return cells.SIDE // self.side * self.side

    def __getitem__(self, box: Box) -> FloatArray:
        bins = Window(box, np.empty(boxes.shape_of(box), self.dtype))
        image, cell = boxes.whole(self.pixels.shape), boxes.padded([self._cell] * 2, len(box), 1)
        for part in boxes.split(boxes.intersect(boxes.zoomed(box, self.side), image), cell):
            window = Window.read(self.pixels, boxes.widen(part, self.halo, image))
            own = boxes.coarsened(part, self.side)
            bins[own][...] = self._of(window)[own]
        return bins.values

    def _of(self, window: Window) -> Window:
        box = boxes.coarsened(window.box, self.side)
        return Window(box, self.reduce(window).reshape(boxes.shape_of(box)))

    def in_context(self, context: ImageContext, name: str, is_stored: bool = True) -> ImageContext:
        """Return a context of the bins. Outside a preview, a pass of this name stores them."""
        bins = self._stored(context, name) if is_stored and not context.is_preview else self
        occupancy = context.occupancy.coarsened(self.pixels.shape, self.side)
        unread = replace(context, chunks=(), reads_ahead=0, parts=None, is_source=False)
        needed = context.needed.coarsened(self.side)
        return replace(unread, pixels=bins, occupancy=occupancy, needed=needed)

    def _stored(self, context: ImageContext, name: str) -> ReadableArray:
        cell, written = (self._cell,) * 2, (self._cell // self.side,) * 2
        array = context.scratch.array(
            name.replace(" ", "-"), self.shape, self.dtype, written, np.nan
        )
        task, chosen = functools.partial(self._store, array), context.cells(self._cell).is_chosen
        for index in nonzero_indices(chosen.copy()) if context.needed.meets else ():
            chosen[index] = context.needed(boxes.square_cell(index, self._cell, self.pixels.shape))
        run_pass(
            context, name, task, chosen, halo=self.halo, writes=[array], size=cell, written=written
        )
        return array

    def _store(self, stored: WritableArray, cell: Cell, window: Window) -> None:
        own = boxes.square_cell(cell, self._cell // self.side, self.shape)
        stored[own] = self._of(window)[own]
