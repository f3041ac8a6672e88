"""Label the connected regions of a whole image, with numbers that hold across its cells."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from facetflow.kernels.fill.runs import Integers
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell, cell_box, scratch_image
from facetflow.outofcore.components import EAST, SOUTH, Edge, JoinedComponents, encode_edges
from facetflow.outofcore.passes import run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    write_plane,
)
from facetflow.raster.boxes import Box
from facetflow.tiling.context import ImageContext

Label: TypeAlias = Callable[[FloatArray], Integers]  # Numbers a plane's regions from 1; 0 is none.
Joins: TypeAlias = Callable[
    [FloatArray, FloatArray], BoolArray
]  # Of two rows that face each other.


@dataclass(frozen=True)
class Labels:
    """Read by boxes, it gives each region of the image one number from 1 to `count`."""

    count: int
    own: ReadableArray  # The labels within each cell, those at its edge first.
    numbers: Mapping[Cell, tuple[Integers, int]]  # Of those at the edge, and of the next one.

    def __getitem__(self, box: Box) -> Integers:
        found = Window(box, np.zeros(boxes.shape_of(box), np.int64))
        for part in boxes.split(box, size := cells.cell_shape(len(box))):
            if (cell := boxes.cell_index(part, size)) in self.numbers:
                (at_edge, first), own = self.numbers[cell], self.own[part]
                found[part][...] = np.r_[0, at_edge, first + np.arange(own.max())][own]
        return found.values


def label_regions(context: ImageContext, label: Label, joins: Joins | None = None) -> Labels:
    """Label each cell, and join the regions that face each other, or only where `joins` is true."""
    shape, own = context.pixels.shape, scratch_image(context, "labels", "i4")
    task = functools.partial(_label_cell, context.pixels, label, joins, own)
    chosen = cells.occupied_cells(shape, context.occupancy)
    found = run_pass(context, "labelling", task, chosen, writes=[own]).results
    joined = JoinedComponents({cell: edges for cell, (edges, _) in found.items()}, shape)
    numbers, count = {}, int(joined.numbers.max(initial=-1)) + 1
    for cell, (_, inner) in found.items():
        numbers[cell], count = (joined.of_cell(joined.numbers, cell) + 1, count + 1), count + inner
    return Labels(count, own, numbers)


def _label_cell(
    pixels: ReadableArray, label: Label, joins: Joins | None, own: WritableArray, cell: Cell
) -> tuple[list[Edge], int]:
    """Write a cell's labels; return its edges, and how many regions touch none."""
    box = cell_box(cell, pixels.shape)
    window = Window.read(pixels, outer := boxes.widen(box, 1, boxes.whole(pixels.shape)))
    labels = np.asarray(label(window.plane(box)))
    lines = [labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    for side, axis in ((SOUTH, -2), (EAST, -1)):
        if joins and outer[axis].stop > (end := box[axis].stop):
            pair = list(box)
            pair[axis] = slice(end - 1, end + 1)
            lines[side] = lines[side] * joins(*np.moveaxis(window.plane(tuple(pair)), axis, 0))
    edges, at_edge = encode_edges(lines)
    inner = np.setdiff1d(labels, np.r_[0, at_edge + 1])
    order = np.zeros(labels.max() + 1, np.int32)
    order[np.r_[at_edge + 1, inner]] = np.arange(1, len(at_edge) + len(inner) + 1)
    write_plane(own, box, order[labels])
    return edges, len(inner)
