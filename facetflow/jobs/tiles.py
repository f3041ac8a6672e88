"""The pass that reads each tile, computes it, and stores it as one object of each variable."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from facetflow import events
from facetflow.io.checksums import ABSENT
from facetflow.io.rounding import Rounding, Spread
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.objects import ObjectPass
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, ReadableArray, Window, is_all_missing
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import SHARES_PER_WORKER, Tiling, read_size, read_windows
from facetflow.tiling.blocks import BlockFunction, SideInput
from facetflow.tiling.executors import Executor
from facetflow.tiling.passes import Checksums, Done, Work, batched

Spreads: TypeAlias = Mapping[str, Spread] | None  # Of the variables that are rounded.


@dataclass(frozen=True, kw_only=True)
class TilePass(ObjectPass[Spreads]):
    """Its arrays are in the order of the function's outputs. A cell's box is in the source."""

    pixels: ReadableArray
    function: BlockFunction
    tiling: Tiling
    may_fill: bool  # If not, a tile without any value needs no computing.
    roundings: Mapping[str, Rounding] = field(default_factory=dict)

    def complete(
        self, executor: Executor, may_hold_data: Callable[[Box], bool], counts_reused: bool = True
    ) -> list[ArrayChecksums]:
        """Check the tiles that have a record, and compute the others; return all checksums."""
        spreads = dict.fromkeys(self.roundings, Spread())
        written, tiling = list(map(ArrayChecksums, self.arrays)), self.tiling
        is_done = np.zeros(self.arrays[0].object_counts, bool)

        def note(tiles: Iterable[Done[Spreads]]) -> None:
            for tile in tiles:
                is_done[tile.cell] = True
                for name, spread in (tile.result or {}).items():
                    spreads[name] = Spread.of_all([spreads[name], spread])
                for array, checksum in zip(written, tile.checksums, strict=True):
                    array.values[tile.cell] = checksum

        def remaining() -> Iterator[list[Work]]:
            for batch in tiling.batches(executor.expected_workers, may_hold_data):
                tiles = (Work(tiling.index_of(box), box) for box in batch)
                if open_tiles := [tile for tile in tiles if not is_done[tile.cell]]:
                    yield open_tiles

        if recorded := tiling.cells(self.recorded(is_done.shape)):
            with events.track("checking tiles", recorded.pixels) as advance:
                note(self.keep(executor, self.batches(executor, recorded), advance))
        count = pixels = 0
        for tile in itertools.chain.from_iterable(remaining()):
            count, pixels = count + 1, pixels + boxes.size_of(tile.box)

        def most_tiles() -> int:
            """Workers may join a cluster, so its batches are cut again as they are needed."""
            shares = SHARES_PER_WORKER * executor.expected_workers if executor.is_remote else 1
            return max(boxes.ceil_div(count, shares), tiling.slab)

        reused = counts_reused * int(is_done.sum())
        with events.track(self.name, pixels, reused) as advance, events.without_repeats():
            batches = (part for batch in remaining() for part in batched(batch, most_tiles))
            note(self.do(executor, batches, advance))
        for name, rounding in self.roundings.items():
            events.advise(rounding.advice(name, spreads[name]))
        return written

    def trust(
        self,
        executor: Executor,
        listed: Sequence[ArrayChecksums],
        may_hold_data: Callable[[Box], bool],
    ) -> None:
        """Record each tile with the checksums that a manifest lists, so that it is checked."""
        tiles = (box for batch in self.tiling.batches(1, may_hold_data) for box in batch)
        works = (Work(self.tiling.index_of(box), box) for box in tiles)
        pairs = ((w, tuple(int(each.values[w.cell]) for each in listed)) for w in works)
        list(executor.map(self._record_all, batched(pairs)))

    def _record_all(self, tiles: Sequence[tuple[Work, Checksums]]) -> None:
        for work, checksums in tiles:
            self.record(work, None, checksums)

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[Spreads, Checksums]]:
        tiling, pixels = self.tiling, self.function.input(self.pixels)
        stacks = list(tiling.stacks(tile.box for tile in batch))
        wanted = [tiling.with_halo(boxes.bounding_box(each)) for each in stacks]
        cell = read_size(tiling.deepened(tiling.slab), tiling.chunks, tiling.halo)
        image = read_windows(pixels, wanted, cell, tiling.chunks, tiling.reads_ahead)
        rasters = {n: self._read(each, wanted) for n, each in self.function.side_inputs.items()}
        for tiles in stacks:
            # No variable here holds a window, so each is freed before the next is read.
            yield from self._compute(tiles, next(image), {n: next(e) for n, e in rasters.items()})

    def _read(self, side: SideInput, wanted: Sequence[Box]) -> Iterator[Window]:
        tile = boxes.shape_of(side.regridding.result_box(boxes.whole(self.tiling.tile)))
        on_its_grid = [side.regridding.result_box(box) for box in wanted]
        cell = read_size(tile, side.raster.chunks, self.tiling.halo)
        return read_windows(
            side.raster, on_its_grid, cell, side.raster.chunks, self.tiling.reads_ahead
        )

    def _compute(
        self, tiles: Sequence[Box], image: Window, rasters: Mapping[str, Window]
    ) -> Iterator[tuple[Spreads, Checksums]]:
        box, result_box = boxes.bounding_box(tiles), self.function.regridding.result_box
        if not self.may_fill and is_all_missing(image[box]):
            for each in self.roundings.values():
                each(np.array([np.nan]))  # Raises an error if the type cannot be missing.
            yield from [(None, (ABSENT,) * len(self.arrays))] * len(tiles)
            return
        results = self.function.apply(image, box, rasters)
        del image  # Its memory then serves the encoding.
        for tile in tiles:
            part = boxes.relative_to(result_box(tile), result_box(box))
            yield self._store(tile, {name: each[part] for name, each in results.items()})

    def _store(self, tile: Box, results: Arrays) -> tuple[Spreads, Checksums]:
        spreads = dict[str, Spread]()
        for name, rounding in self.roundings.items():
            if (spread := rounding.spread(results[name])) != Spread():
                spreads[name] = spread
            results[name] = rounding(results[name])
        blocks = map(results.__getitem__, self.function.dtypes)
        return spreads or None, self.write(self.tiling.index_of(tile), blocks)
