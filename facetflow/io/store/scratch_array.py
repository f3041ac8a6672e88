"""A Zarr array in scratch storage, from which no damaged or lost chunk is ever read as zeros."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from facetflow.errors import DamagedChunkError, JobError
from facetflow.io.object_set import ObjectSet
from facetflow.io.store.lease import Lease
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Shape


class ScratchArray:
    """Every chunk that is written is stored, even if empty, and ends in its own checksum.

    Two writes that run at once must not share a chunk.
    """

    def __init__(self, array: ZarrArray, lease: Lease) -> None:
        self.array, self._lease = array, lease

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        try:
            return self.array[box]
        except DamagedChunkError:
            message = f"{self.array.location} is damaged; the same command computes it again"
            raise JobError(message) from None

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        for key, content in self.array.encode(box, block, keep_empty=True).items():
            if content is not None:
                self._lease.write(self.array.location / key, content)

    def require(self, written: Iterable[Box]) -> None:
        """From now on, raise an error for an absent chunk in any of these boxes."""
        exists = np.zeros(self.array.object_counts, bool)
        for box in written:
            exists[boxes.cells_under(box, self.array.chunks)] = True
        self.array = replace(self.array, listed=ObjectSet.of(exists))

    def read_written(self, box: Box) -> np.ndarray:
        """Read a box of which every chunk must exist."""
        listed = set(boxes.indices(boxes.cells_under(box, self.array.chunks)))
        return ScratchArray(replace(self.array, listed=listed), self._lease)[box]
