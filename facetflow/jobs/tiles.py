"""Check the tiles that an earlier run has left in a result, and compute the others."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from facetflow import events
from facetflow.io.checksums import Checksum
from facetflow.io.store.checkpoint import StoredTile, TileCheckpoint
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.jobs import geometry
from facetflow.jobs.job import Job
from facetflow.jobs.tasks import BatchTask, Tile
from facetflow.raster import boxes
from facetflow.raster.arrays import nonzero_indices
from facetflow.raster.boxes import Index
from facetflow.tiling import executors
from facetflow.tiling.batches import Tiling
from facetflow.tiling.blocks import BlockFunction

TILES_PER_CHECK = 16
# A tile that may be done, with its checksums in the manifest of a result that is being repaired.
Candidate: TypeAlias = tuple[Index, dict[str, Checksum] | None]


class ResultTiles:
    """Which tiles of a job are done, and their checksums. It takes a few bytes for each tile."""

    def __init__(self, job: Job, tiling: Tiling, checkpoint: TileCheckpoint) -> None:
        self._job, self._tiling, self._checkpoint = job, tiling, checkpoint
        self._workers = job.executor.expected_workers
        self._is_done = np.zeros(checkpoint.grid.object_counts, bool)
        self.checksums = {name: ArrayChecksums(each) for name, each in checkpoint.arrays.items()}

    def reuse(self, earlier: Mapping[str, ArrayChecksums] | None) -> None:
        """Read the tiles that have a record, or `earlier` checksums, and keep those that match."""
        wanted = np.zeros(self._is_done.shape, bool)
        remaining = (tile.grid_index for batch in self._remaining() for tile in batch)
        for index in remaining if earlier else self._checkpoint.recorded():
            wanted[index] = True

        def groups() -> Iterator[list[Candidate]]:
            queue = nonzero_indices(wanted)
            while group := list(itertools.islice(queue, TILES_PER_CHECK)):
                yield [(index, _checksums_at(earlier, index)) for index in group]

        tiles = map(self._checkpoint.grid.object_box, nonzero_indices(wanted))
        if total := sum(map(boxes.size_of, tiles)):
            with events.track("checking tiles", total) as advance:
                task = functools.partial(_intact_tiles, self._checkpoint)
                self._add(self._job.executor.map(task, groups(), advance))

    def compute(self, function: BlockFunction) -> None:
        """Compute and store every tile that is not done."""
        job, may_fill = self._job, geometry.may_fill(self._job.pipeline.steps)
        pixels, checkpoint = job.source.pixels, self._checkpoint
        task = BatchTask(pixels, function, self._tiling, checkpoint, may_fill, job.rounding)
        total = sum(boxes.size_of(tile.source) for batch in self._remaining() for tile in batch)
        with events.track("computing tiles", total, int(self._is_done.sum())) as advance:
            self._add(job.executor.map(task, self._remaining(), advance))

    def _remaining(self) -> Iterator[list[Tile]]:
        job, index_of = self._job, self._checkpoint.index_of
        for batch in job.batches(self._tiling, self._workers):
            tiles = (Tile(box, index_of(job.result_box(box))) for box in batch)
            if remaining := [tile for tile in tiles if not self._is_done[tile.grid_index]]:
                yield remaining

    def _add(self, groups: Iterable[Sequence[StoredTile]]) -> None:
        for index, checksums in itertools.chain.from_iterable(groups):
            self._is_done[index] = True
            for name, checksum in checksums.items():
                self.checksums[name].values[index] = checksum


def _checksums_at(
    earlier: Mapping[str, ArrayChecksums] | None, index: Index
) -> dict[str, Checksum] | None:
    return {name: int(each.values[index]) for name, each in earlier.items()} if earlier else None


def _intact_tiles(checkpoint: TileCheckpoint, candidates: Sequence[Candidate]) -> list[StoredTile]:
    intact = []
    for index, expected in candidates:
        tile = checkpoint.read(index)
        if tile.checksums == expected or checkpoint.has_record(tile) or checkpoint.adopt(tile):
            intact.append(tile)
        executors.report_pixels(boxes.size_of(checkpoint.grid.object_box(index)))
    checkpoint.flush(intact)
    return intact
