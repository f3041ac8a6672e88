"""A Zarr array of a result, which only the holder of a lease can write."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from facetflow.io import local_files
from facetflow.io.checksums import ABSENT, Checksum, checksum
from facetflow.io.store.lease import Lease
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.boxes import Index


@dataclass(frozen=True)
class LeasedArray:
    array: ZarrArray
    lease: Lease

    def write_object(self, index: Index, block: np.ndarray) -> Checksum:
        """Store one whole chunk or shard, and begin to flush it to the disk."""
        ((key, content),) = self.array.encode(self.array.object_box(index), block).items()
        file = self.array.location / key
        if content is None:
            self.lease.remove(file)
        else:
            self.lease.write(file, content)
            if not file.scheme:
                local_files.start_flush(file.path)
        return checksum(content)

    def write_durably(self, index: Index, block: np.ndarray) -> Checksum:
        """Like `write_object`, but wait until the object is on the disk."""
        written = self.write_object(index, block)
        flush_objects(self.lease, [(self.array, index, written)])
        return written


def flush_objects(lease: Lease, objects: Iterable[tuple[ZarrArray, Index, Checksum]]) -> None:
    """Wait until chunks or shards are on the disk. The empty ones, `ABSENT`, have no file."""
    stored = ((array, index) for array, index, written in objects if written != ABSENT)
    lease.flush(array.object_location(index) for array, index in stored)
