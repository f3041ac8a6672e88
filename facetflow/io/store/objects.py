"""Write the chunks or shards of Zarr arrays under a lease, one by one or as a pass."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow import events
from facetflow.io import local_files
from facetflow.io.checksums import ABSENT, Checksum, checksum
from facetflow.io.store.lease import Lease
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.boxes import Index
from facetflow.tiling.executors import Executor, PixelCounter, Result
from facetflow.tiling.passes import Cells, Checksums, Done, Pass, Work
from facetflow.tiling.write_behind import write_behind


def write_object(
    array: ZarrArray, lease: Lease, index: Index, block: np.ndarray, if_changed: bool = False
) -> Checksum:
    """Store one whole chunk or shard, and begin to flush it. An empty one has no file.

    In a task of a pass, another thread stores it while the caller goes on.
    """
    ((key, content),) = array.encode(array.object_box(index), block).items()
    file, written = array.location / key, checksum(content)

    def store() -> None:
        if content is None:
            lease.remove(file)
        elif not (if_changed and file.checksum() == written):
            lease.write(file, content)
            if not file.scheme:
                local_files.start_flush(file.path)

    write_behind(store, 0 if content is None else content.nbytes, file.requests_at_once)
    return written


def all_objects(array: ZarrArray) -> Cells:
    return Cells.all_of(array.shape, array.object_shape)


@dataclass(frozen=True, kw_only=True)
class ObjectPass(Pass[Result]):
    """A pass in which a cell is one object of each of some arrays."""

    arrays: Sequence[ZarrArray]
    lease: Lease
    if_changed: bool = False  # Whether to leave a file alone that already has the right bytes.

    def write(self, index: Index, blocks: Iterable[np.ndarray]) -> Checksums:
        """Store a block of each array."""
        pairs = zip(self.arrays, blocks, strict=True)
        return tuple(write_object(a, self.lease, index, b, self.if_changed) for a, b in pairs)

    @property
    def waits_for_a_server(self) -> bool:
        return bool(self.arrays[0].location.requests_at_once)

    def stored(self, work: Work) -> Checksums:
        return tuple(array.object_location(work.cell).checksum() for array in self.arrays)

    def flush(self, done: Sequence[Done[Result]]) -> None:
        self.lease.flush(
            array.object_location(each.cell)
            for each in done
            for array, written in zip(self.arrays, each.checksums, strict=True)
            if written != ABSENT
        )

    def written(
        self,
        executor: Executor,
        cells: Cells,
        advance: PixelCounter = events.ignore,
        on_result: Callable[[Result], object] = events.ignore,
    ) -> ArrayChecksums:
        """Run a pass of one array, and return its checksums."""
        written = ArrayChecksums(self.arrays[0])
        for done in self.run(executor, cells, advance):
            (written.values[done.cell],) = done.checksums
            on_result(done.result)
        return written
