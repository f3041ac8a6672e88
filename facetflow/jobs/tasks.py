"""The task that a worker runs: read a batch of tiles, compute each, and store it."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from facetflow.io.pixels import Pixels
from facetflow.io.rounding import Rounding
from facetflow.io.store.checkpoint import StoredTile, TileCheckpoint
from facetflow.raster import boxes
from facetflow.raster.arrays import Window, is_all_missing
from facetflow.raster.boxes import Box, Index
from facetflow.tiling import executors
from facetflow.tiling.batches import Tiling, read_size, read_windows
from facetflow.tiling.blocks import BlockFunction, SideInput


class Tile(NamedTuple):
    source: Box
    grid_index: Index  # In the result's grid of chunks or shards.


@dataclass(frozen=True)
class BatchTask:
    """It can be repeated at any point, and then skips the tiles that its first attempt stored."""

    pixels: Pixels
    function: BlockFunction
    tiling: Tiling
    checkpoint: TileCheckpoint
    may_fill: bool  # If not, a tile without any value needs no computing.
    rounding: Rounding | None

    def __call__(self, tiles: Sequence[Tile]) -> list[StoredTile]:
        """Return the checksums of the tiles, once all are on the disk."""
        found = (self.checkpoint.read(tile.grid_index) for tile in tiles)
        stored = list(itertools.takewhile(self.checkpoint.has_record, found))
        # Another thread waits for the disk, so that this one goes on computing.
        with ThreadPoolExecutor(1) as disk:
            flush, flushed = disk.submit(self.checkpoint.flush, stored[:]), len(stored)
            for tile in self._compute_all(tiles[len(stored) :]):
                stored.append(tile)
                if flush.done():
                    flush.result()
                    flush = disk.submit(self.checkpoint.flush, stored[flushed:])
                    flushed = len(stored)
            self.checkpoint.flush(stored[flushed:])
            flush.result()
        return stored

    def _compute_all(self, tiles: Sequence[Tile]) -> Iterator[StoredTile]:
        wanted = [self.tiling.with_halo(tile.source) for tile in tiles]
        cell = read_size(self.tiling.tile, self.pixels.chunks, self.tiling.halo)
        image = read_windows(self.pixels, wanted, cell, self.pixels.chunks)
        rasters = {n: self._read(each, wanted) for n, each in self.function.side_inputs.items()}
        for tile in tiles:
            # No variable here holds a window, so each is freed before the next is read.
            yield self._compute(tile, next(image), {n: next(each) for n, each in rasters.items()})
            executors.report_pixels(boxes.size_of(tile.source))

    def _read(self, side: SideInput, wanted: Sequence[Box]) -> Iterator[Window]:
        tile = boxes.shape_of(side.regridding.result_box(boxes.whole(self.tiling.tile)))
        on_its_grid = [side.regridding.result_box(box) for box in wanted]
        cell = read_size(tile, side.raster.chunks, self.tiling.halo)
        return read_windows(side.raster, on_its_grid, cell, side.raster.chunks)

    def _compute(self, tile: Tile, image: Window, rasters: dict[str, Window]) -> StoredTile:
        pixels = image[tile.source]
        is_empty = not self.may_fill and is_all_missing(pixels)
        results = {} if is_empty else self.function.apply(image, tile.source, rasters)
        if self.rounding and is_empty:
            self.rounding(pixels)  # Raises an error if the type has no value for missing.
        elif self.rounding:
            results["image"] = self.rounding(results["image"])
        del image, pixels  # Their memory then serves the encoding.
        return self.checkpoint.commit(tile.grid_index, results)
