"""An array in scratch storage, from which no damaged or lost chunk is ever read as zeros."""

import socket
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace

import numcodecs
import numpy as np

from facetflow.errors import JobError
from facetflow.io.checksums import crc
from facetflow.io.locations import Location
from facetflow.io.object_set import ObjectSet
from facetflow.io.store.lease import Lease
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.read_ahead import map_ahead

COMPRESSOR = numcodecs.Blosc("lz4")


@dataclass
class ScratchArray:
    """A chunk is a file of compressed values, which ends in a checksum of them and of their place.

    Two writes that run at once must not share a chunk.
    """

    location: Location
    lease: Lease
    shape: Shape
    dtype: np.dtype
    chunks: Shape
    fill: float
    written: Container[Index] | None = None  # If it is known, no other chunk is looked for.

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.empty(boxes.shape_of(box), self.dtype)

        def read(part: Box) -> None:
            chunk = self._read(boxes.cell_index(part, self.chunks))
            values[boxes.relative_to(part, box)] = chunk[boxes.within_cell(part, self.chunks)]

        self._for_each_part(box, read)
        return values

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        def write(part: Box) -> None:
            index, chunk = boxes.cell_index(part, self.chunks), block[boxes.relative_to(part, box)]
            if part != self._box(index):
                values, chunk = chunk, np.require(self._read(index), requirements="W")
                chunk[boxes.within_cell(part, self.chunks)] = values
            content = COMPRESSOR.encode(np.ascontiguousarray(chunk, self.dtype))
            self.lease.write(self._file(index), content + self._checksum(index, content))

        self._for_each_part(box, write)

    def _for_each_part(self, box: Box, action: Callable[[Box], None]) -> None:
        list(map_ahead(action, boxes.split(box, self.chunks), self.location.requests_at_once))

    def _box(self, index: Index) -> Box:
        return boxes.cell_at(index, self.chunks, self.shape)

    def _file(self, index: Index) -> Location:
        return self.location / "/".join(map(str, ("c", *index)))

    def _checksum(self, index: Index, content: bytes) -> bytes:
        place = crc(f"{boxes.as_text(self._box(index))} {self.dtype}".encode())
        return crc(content, place).to_bytes(4, "little")

    def _read(self, index: Index) -> np.ndarray:
        shape = boxes.shape_of(self._box(index))
        must_exist = self.written is not None and index in self.written
        stored = self._file(index).read() if must_exist or self.written is None else None
        if stored is None and must_exist:
            raise JobError(
                f"{self._file(index)} is gone, or cannot be seen from {socket.gethostname()}; use "
                "storage that stays in place and that all workers share"
            )
        if stored is None:
            return np.broadcast_to(self.dtype.type(self.fill), shape)
        if stored[-4:] != self._checksum(index, content := stored[:-4]):
            raise JobError(f"{self.location} is damaged; the same command computes it again")
        return COMPRESSOR.decode(content, np.empty(shape, self.dtype))

    def require(self, written: Iterable[Box]) -> None:
        """From now on, these boxes hold all that is written, and an absent chunk is an error."""
        exists = np.zeros(boxes.cell_counts(self.shape, self.chunks), bool)
        for box in written:
            exists[boxes.cells_under(box, self.chunks)] = True
        self.written = ObjectSet.of(exists)

    def read_written(self, box: Box) -> np.ndarray:
        """Read a box of which every chunk must exist."""
        return replace(self, written=set(boxes.indices(boxes.cells_under(box, self.chunks))))[box]
