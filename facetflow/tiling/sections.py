"""Group the cells of a pass into sections, which are read in the source's own chunks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, ReadableArray, Window
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.batches import read_size, read_windows
from facetflow.tiling.passes import Cells

MOST_BYTES = 200 * 2**20  # That reading a section holds, unless one cell takes more.


@dataclass(frozen=True)
class CellReader:
    """Reads cells with their halos. A section's shape is in cells."""

    pixels: ReadableArray
    chunks: Shape  # Empty if a box costs no more than its own pixels.
    cell: Shape
    halo: int
    reads_ahead: int = 0

    def windows(self, cells: Sequence[Index]) -> Iterator[Window]:
        shape, whole = self.pixels.shape, boxes.whole(self.pixels.shape)
        wanted = [boxes.widen(boxes.cell_at(c, self.cell, shape), self.halo, whole) for c in cells]
        if not self.chunks or len(wanted) == 1:
            return (Window.read(self.pixels, box) for box in wanted)
        size = read_size(self.cell, self.chunks)
        return read_windows(self.pixels, wanted, size, self.chunks, self.reads_ahead)

    def best_section(self, is_chosen: BoolArray, most_cells: int, least_sections: int) -> Shape:
        """Double a section again and again, each time along the axis that saves most decoding."""
        section, marks = (1,) * is_chosen.ndim, is_chosen
        while 2 * math.prod(section) <= most_cells:
            axes = [axis for axis in reversed(range(len(section))) if marks.shape[axis] > 1]
            doubled = {k: (*section[:k], 2 * section[k], *section[k + 1 :]) for k in axes}
            for axis in sorted(axes, key=lambda k: self._decodes(doubled[k])):
                pairs = np.logical_or.reduceat(marks, np.arange(0, marks.shape[axis], 2), axis)
                if pairs.sum() >= least_sections and self._held_bytes(doubled[axis]) <= MOST_BYTES:
                    section, marks = doubled[axis], pairs
                    break
            else:
                break
        return section

    def _extent(self, section: Shape) -> Shape:
        halo = boxes.padded((self.halo, self.halo), len(section), 0)
        axes = zip(section, self.cell, halo, self.pixels.shape, strict=True)
        return tuple(min(count * side + 2 * margin, size) for count, side, margin, size in axes)

    def _decodes(self, section: Shape) -> float:
        """Return about how often each chunk is decoded."""
        chunks = self.chunks or (1,) * len(section)
        axes = zip(
            self._extent(section), chunks, section, self.cell, self.pixels.shape, strict=True
        )
        return math.prod(
            (extent + chunk - math.gcd(extent, chunk)) / (count * side) if extent < size else 1
            for extent, chunk, count, side, size in axes
        )

    def _held_bytes(self, section: Shape) -> int:
        """A row of chunks is held, with what is left of the one before, and one is decoded."""
        if not self.chunks:
            return 0
        *planes, rows, columns = extent = self._extent(section)
        read = tuple(map(min, read_size(self.cell, self.chunks), extent))
        held = math.prod(planes) * min(rows, 3 * read[-2] // 2 + 2 * self.halo) * columns
        return (held + 2 * math.prod(read)) * self.pixels.dtype.itemsize


def sections_of(cells: Cells, section: Shape) -> Cells:
    """Return the sections that hold any of these cells."""
    marks = cells.is_chosen
    for axis, count in enumerate(section):
        marks = np.logical_or.reduceat(marks, np.arange(0, marks.shape[axis], count), axis)
    size = tuple(count * side for count, side in zip(section, cells.size, strict=True))
    return Cells(cells.shape, size, marks)


def cells_in(cells: Cells, box: Box) -> list[Index]:
    """Return the cells in a section, row by row, and at each place plane by plane."""
    indices = boxes.cells_under(box, cells.size)
    found = np.argwhere(cells.is_chosen[indices]) + boxes.corner_of(indices)
    return sorted(map(tuple, found.tolist()), key=lambda cell: cell[-2:])
