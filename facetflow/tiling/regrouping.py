"""Copy whole planes out of chunks that run across many of them, and decode each chunk once.

A scan is mostly stored by projection, so each of its sinograms has a row in every chunk.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import ArrayView, ReadableArray, Window, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.context import ImageContext, Scratch
from facetflow.tiling.passes import Cells, Checksums, Pass, Work

PLANES_IN_FILE = 16
PLANES_READ = 8  # A task reads as many values at once as so many planes have, or else one chunk.


@dataclass(frozen=True)
class _Copy:
    """Neighbouring planes from one layer of chunks."""

    planes: Box  # Along the leading axes.
    array: WritableArray

    def place_of(self, box: Box) -> Box:
        """Return where the array has a box's rows and columns, for all of its planes."""
        return (*boxes.whole(boxes.shape_of(self.planes)), *box[-2:])


@dataclass(frozen=True)
class _Regrouped(ArrayView):
    """Reads a box from the copies if they have all of it, and otherwise from the array."""

    copies: Sequence[_Copy]

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = [
            (e, p) for e in self.copies if boxes.size_of(p := boxes.intersect(e.planes, box[:-2]))
        ]
        if sum(boxes.size_of(planes) for _, planes in parts) < boxes.size_of(box[:-2]):
            return self.array[box]
        values = np.empty(boxes.shape_of(box), self.dtype)
        for copy, planes in parts:
            own = (*boxes.relative_to(planes, copy.planes), *box[-2:])
            values[boxes.relative_to(planes, box[:-2])] = copy.array[own]
        return values


@dataclass(frozen=True, kw_only=True)
class _Regroup(Pass[None]):
    """A cell is some whole chunks of one layer."""

    pixels: ReadableArray
    scratch: Scratch
    copies: Mapping[Index, Sequence[_Copy]]  # By layer.

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[None, Checksums]]:
        for work in batch:
            self._copy(self.copies[work.cell[:-2]], work.box)
            yield None, self.stored(work)

    def _copy(self, copies: Sequence[_Copy], box: Box) -> None:
        window = Window.read(
            self.pixels, (*boxes.bounding_box(e.planes for e in copies), *box[-2:])
        )
        for each in copies:
            each.array[each.place_of(box)] = window[(*each.planes, *box[-2:])]

    def stored(self, work: Work) -> Checksums:
        copies = self.copies[work.cell[:-2]]
        return tuple(self.scratch.checksum([e.array], e.place_of(work.box)) for e in copies)


def regrouped(context: ImageContext, planes: Iterable[Box]) -> ReadableArray:
    """Return the pixels, of which these boxes of the leading axes are now in scratch storage."""
    pixels, scratch, layer = context.pixels, context.scratch, context.chunks[:-2]
    copies: dict[Index, list[_Copy]] = {}
    for part in (part for box in planes for part in boxes.split(box, layer)):
        for own in boxes.split_from_corner(part, boxes.padded([PLANES_IN_FILE], len(layer), 1)):
            name = "planes/" + "_".join(f"{each.start}-{each.stop}" for each in own)
            shape, cell = (*boxes.shape_of(own), *pixels.shape[-2:]), _cell(context)
            array = scratch.array(name, shape, pixels.dtype, (*shape[:-2], *cell[-2:]))
            copies.setdefault(boxes.cell_index(own, layer), []).append(_Copy(own, array))
    if not copies:
        return pixels
    cells = Cells.all_of(pixels.shape, cell)
    is_wanted = np.zeros_like(cells.is_chosen)
    for index in copies:
        is_wanted[index] = True
    name = "regrouping the scan"
    records = scratch.records(name)
    work = _Regroup(name=name, records=records, pixels=pixels, scratch=scratch, copies=copies)
    list(work.run(context.executor, cells.only(is_wanted)))
    written = [each for of_layer in copies.values() for each in of_layer]
    for each in written:
        scratch.require(each.array, [boxes.whole(each.array.shape)])
    return _Regrouped(pixels, written)


def _cell(context: ImageContext) -> Shape:
    """Return whole chunks of one layer: all the rows if they fit, and then further columns."""
    (*layer, height, width), (rows, columns) = context.chunks, context.pixels.shape[-2:]
    area = PLANES_READ * rows * columns // math.prod(layer)
    height = min(rows, height * max(area // (height * width), 1))
    return (*layer, height, min(columns, width * max(area // (height * width), 1)))
