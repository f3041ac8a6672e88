"""Cut a stored image into tiles, and group these into batches: the tiles of one task.

A graph of `map_overlap` costs a dozen tasks per tile, and holds tiles until their neighbours are
read. A batch is one task with a known peak of memory. It decodes each stored chunk once and keeps a
row of them, so only the chunks around its border are decoded by other tasks too.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, ReadableArray, Window, expect
from facetflow.raster.boxes import Box, Halo, Index, Shape, ceil_div, round_up
from facetflow.tiling.passes import Cells
from facetflow.tiling.read_ahead import map_ahead

# By axis, how often a stored chunk may be decoded on average because of the halos between batches.
MAX_DECODES = {-2: 1.125, -1: 1.25}
MAX_TILES_DOWN = 32
SHARES_PER_WORKER = 4  # So many batches even out the workers' times.
LEAST_TILES = 8  # Along each side of a batch of planes, so that its last flush weighs little.
VOLUME_READ = 2**21  # How many voxels of a volume are read at once, if its chunks allow.


@dataclass(frozen=True)
class Tiling:
    """How a job divides an image into tiles and batches."""

    shape: Shape  # Of the whole image.
    tile: Shape  # What is computed at once, and stored as one chunk or shard.
    chunks: Shape  # In which the image is stored.
    halo: Halo
    region: Box  # The part to compute. The tiles start at its corner.
    # Narrower batches take less memory, but more chunks are then decoded by two tasks.
    max_tiles_across: int = 2**31
    max_tiles_down: int = MAX_TILES_DOWN
    reads_ahead: int = 0  # How many cells a task reads before their turn, from a server.
    # Of tiles that are whole planes: how many planes a batch reads at once, and how many of those
    # are computed at once. Each tile is still stored by itself.
    slab: int = 1
    stack: int = 1

    def deepened(self, planes: int) -> Shape:
        """Return the shape of the fewest tiles that hold so many neighbouring planes."""
        if planes == 1 or len(self.halo) > 2:
            return self.tile
        return (*self.tile[:-3], round_up(planes, self.tile[-3]), *self.tile[-2:])

    def layers(self, box: Box) -> int:
        """Count the stored chunks under a box, along the leading axes alone."""
        return boxes.size_of(boxes.cells_under(box[:-2], self.chunks[:-2]))

    def decodes(self, region: Box) -> float:
        """Return how often the slabs of a region of whole planes decode a chunk, on average."""
        slabs = map(self.with_halo, boxes.split_from_corner(region, self.deepened(self.slab)))
        return sum(map(self.layers, slabs)) / self.layers(self.with_halo(region))

    @property
    def tiles_across(self) -> int:
        """The most tiles in one row of a batch."""
        return min(self._economical_tile_count(-1), self.max_tiles_across)

    @property
    def tiles_down(self) -> int:
        """The most rows of tiles in a batch."""
        return min(self._economical_tile_count(-2), self.max_tiles_down)

    def _economical_tile_count(self, axis: int) -> int:
        """Return how many tiles a batch needs along an axis to stay within `MAX_DECODES`."""
        chunk = self.chunks[axis]
        shared_with_neighbours = 2 * round_up(self.halo[axis], chunk)
        length = max(shared_with_neighbours / (MAX_DECODES[axis] - 1), chunk)
        return max(math.ceil(length / self.tile[axis]), LEAST_TILES if len(self.halo) == 2 else 1)

    @property
    def batch_shape(self) -> Shape:
        """The smallest box of tiles that wastes little decoding, and divides the region evenly."""
        down, across = boxes.cell_counts(boxes.shape_of(self.region), self.tile)[-2:]
        rows = ceil_div(down, ceil_div(down, self.tiles_down))
        columns = ceil_div(across, ceil_div(across, self.tiles_across))
        return (*self.deepened(self.slab)[:-2], rows * self.tile[-2], columns * self.tile[-1])

    def batches(
        self, workers: int, is_wanted: Callable[[Box], bool] = lambda box: True
    ) -> Iterator[list[Box]]:
        """Yield the tiles of each batch, row by row. No tile is wanted in a box that is not."""
        shape = self.batch_shape
        count = math.prod(boxes.cell_counts(boxes.shape_of(self.region), shape))
        # With few batches, equal shares for the workers matter more than decoding.
        shares = 1 if self.slab > 1 else min(workers, ceil_div(SHARES_PER_WORKER * workers, count))
        for box in filter(is_wanted, boxes.split_from_corner(self.region, shape)):
            tiles = list(filter(is_wanted, boxes.split_from_corner(box, self.tile)))
            ends = sorted({ceil_div(k * len(tiles), shares) for k in range(shares + 1)})
            yield from (tiles[start:stop] for start, stop in itertools.pairwise(ends))

    def stacks(self, tiles: Iterable[Box]) -> Iterator[list[Box]]:
        """Group the tiles of a batch into the neighbours that are computed at once."""
        most, run = math.prod(self.deepened(self.stack)) // math.prod(self.tile), list[Box]()
        for tile in tiles:
            if run and (len(run) == most or run[-1][-3].stop != tile[-3].start):
                yield run
                run = []
            run.append(tile)
        yield from [run] if run else []

    def index_of(self, tile: Box) -> Index:
        return boxes.cell_index(boxes.relative_to(tile, self.region), self.tile)

    def cells(self, is_chosen: BoolArray) -> Cells:
        """Return some of the tiles. Their boxes start from the region's corner."""
        return Cells(boxes.shape_of(self.region), self.tile, is_chosen)

    def with_halo(self, tile: Box) -> Box:
        return boxes.widen(tile, self.halo, boxes.whole(self.shape))


def read_size(tile: Shape, chunks: Shape, halo: Halo = ()) -> Shape:
    """Return the shape that is read at once: the fewest whole stored chunks that cover a tile.

    The deep tiles of a volume are read a few planes at a time.
    """
    size = list(map(round_up, tile, chunks))
    if len(halo) > 2:
        planes, axis = max(VOLUME_READ // (size[-2] * size[-1]), 1), -len(halo)
        size[axis] = min(size[axis], round_up(planes, chunks[axis]))
    return tuple(size)


def read_windows(
    array: ReadableArray, wanted: Sequence[Box], cell: Shape, chunks: Shape, ahead: int = 0
) -> Iterator[Window]:
    """Yield overlapping boxes of an array in turn, without reading any pixel twice.

    The array is read in a grid of cells. Each is kept for as long as a later box needs it. In the
    plane, one ends with the chunks under the first box, so that little is read before its turn.
    Other threads read so many cells `ahead`.
    """
    ends = (
        round_up(span.stop, n) for box in wanted[:1] for span, n in zip(box, chunks, strict=True)
    )
    shift = boxes.padded([-end % n for end, n in zip(ends, cell, strict=False)][-2:], len(cell), 0)

    def parts(box: Box) -> Iterator[tuple[Index, Box]]:
        for part in boxes.split(boxes.moved(box, shift), cell):
            yield boxes.cell_index(part, cell), boxes.moved(part, [-each for each in shift])

    pending: dict[Index, list[Box]] = {}  # The parts of each cell that are still to be copied.
    for index, part in itertools.chain.from_iterable(map(parts, wanted)):
        pending.setdefault(index, []).append(part)
    cache: dict[Index, Window] = {}

    in_turn = list(map(boxes.bounding_box, pending.values()))

    def read(number: int) -> Window:
        for following in in_turn[number + 1 : number + 2]:
            expect(array, following)
        return Window.read(array, in_turn[number])

    cells = map_ahead(read, range(len(in_turn)), ahead)

    def take(index: Index, part: Box) -> np.ndarray:
        window = cache.pop(index, None) or next(cells)
        del pending[index][0]
        if pending[index]:
            cache[index] = _shrunk(window, boxes.bounding_box(pending[index]))
        return window[part]

    def assemble(box: Box) -> Window:
        window = Window(box, np.empty(boxes.shape_of(box), array.dtype))
        for index, part in parts(box):
            window[part][...] = take(index, part)
        return window

    return map(assemble, wanted)


def _shrunk(window: Window, still_needed: Box) -> Window:
    """Free a window's memory, by copying, once less than half of it is still needed."""
    if 2 * boxes.size_of(still_needed) > boxes.size_of(window.box):
        return window
    return Window(still_needed, window[still_needed].copy())
