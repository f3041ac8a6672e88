"""Walk through a stored image by regions: groups of tiles that one task reads and computes.

A graph of `map_overlap` costs a dozen tasks per tile, and holds tiles until their neighbours are
read. A region is one task with a known peak of memory. It decodes each stored chunk once, and
keeps a row of them, so only the chunks around its rim are decoded by other tasks too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.boxes import Box

# How often a stored chunk may be decoded, on average, along the rows and along the columns.
DECODES = (1.125, 1.25)
MOST_TILES_DOWN = 32


@dataclass(frozen=True)
class Tiling:
    """The grids on which a job works."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]  # What is computed at once, and stored as one object.
    stored: tuple[int, ...]  # The source's chunks.
    halo: int
    crop: Box  # The part to compute; tiles start at its corner.
    most_across: int = 2**31  # A cap on the tiles across a region, to save memory.

    @property
    def cell(self) -> tuple[int, ...]:
        """What is read at once: the fewest whole stored chunks that cover a tile."""
        return tuple(-(-t // s) * s for t, s in zip(self.tile, self.stored, strict=True))

    def _span(self, axis: int) -> int:
        """Return how many tiles a region needs along a plane axis, to waste little decoding."""
        stored = self.stored[axis]
        rim = 2 * -(-self.halo // stored) * stored
        return math.ceil(max(rim / (DECODES[axis] - 1), stored) / self.tile[axis])

    @property
    def widest(self) -> int:
        """The most tiles across a region."""
        return min(self._span(-1), self.most_across)

    def region(self, workers: int) -> tuple[int, ...]:
        """Return the smallest region that wastes little decoding and leaves no worker idle."""
        *leading, down, across = boxes.counts(boxes.shape_of(self.crop), self.tile)
        planes = math.prod(leading)
        rows, columns = -(-down // min(self._span(-2), MOST_TILES_DOWN)), -(-across // self.widest)
        # With few regions, a number that the workers share evenly matters more than decoding.
        while (count := planes * rows * columns) < 4 * workers and count % workers:
            if rows < down:
                rows += 1
            elif columns < across:
                columns += 1
            else:
                break
        height, width = -(-down // rows) * self.tile[-2], -(-across // columns) * self.tile[-1]
        return (*self.tile[:-2], height, width)

    def regions(self, workers: int) -> Iterator[Box]:
        return self._cut(self.crop, self.region(workers))

    def tiles(self, region: Box) -> Iterator[Box]:
        return self._cut(region, self.tile)

    def _cut(self, box: Box, cell: Sequence[int]) -> Iterator[Box]:
        corner = boxes.corner_of(self.crop)
        return (
            boxes.moved(each, corner) for each in boxes.cells(boxes.within(box, self.crop), cell)
        )

    def walk(self, pixels: Any, tiles: Sequence[Box]) -> Iterator[tuple[NDArray[Any], Box, Box]]:
        """Yield for each tile, in row-major order, the pixels it needs, their box and itself."""
        needs = [boxes.widen(tile, self.halo, self.shape) for tile in tiles]
        # For each cell, the parts that tiles still need, in the order that they will need them.
        wanted: dict[tuple[int, ...], list[Box]] = {}
        for need in needs:
            for part in boxes.cells(need, self.cell):
                wanted.setdefault(boxes.index_of(part, self.cell), []).append(part)
        kept: dict[tuple[int, ...], tuple[Box, NDArray[Any]]] = {}
        for tile, need in zip(tiles, needs, strict=True):
            gathered = np.empty(boxes.shape_of(need), pixels.dtype)
            for part in boxes.cells(need, self.cell):
                cell = boxes.index_of(part, self.cell)
                if cell not in kept:
                    kept[cell] = _bounds(wanted[cell]), pixels[_bounds(wanted[cell])]
                held, values = kept.pop(cell)
                gathered[boxes.within(part, need)] = values[boxes.within(part, held)]
                del wanted[cell][0]
                if wanted[cell]:
                    kept[cell] = _shrink(held, values, wanted[cell])
                del values
            yield gathered, need, tile
            del gathered


def _bounds(parts: Sequence[Box]) -> Box:
    axes = zip(*parts, strict=True)
    return tuple(slice(min(e.start for e in axis), max(e.stop for e in axis)) for axis in axes)


def _shrink(held: Box, values: NDArray[Any], wanted: Sequence[Box]) -> tuple[Box, NDArray[Any]]:
    """Let go of a cell's memory once only a strip of it is still needed."""
    rest = _bounds(wanted)
    if 2 * boxes.size_of(rest) > boxes.size_of(held):
        return held, values
    return rest, values[boxes.within(rest, held)].copy()
