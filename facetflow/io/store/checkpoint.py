"""Record which tiles of a result are stored, so that an interrupted job can skip them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from facetflow.errors import DamagedChunkError
from facetflow.io import checksums
from facetflow.io.checksums import ABSENT, Checksum
from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.io.store.leased_array import LeasedArray, flush_objects
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays
from facetflow.raster.boxes import Box, Index

RECORD_NAME = re.compile(r"(\d+(?:/\d+)*)_\w+")


def record_name(index: Index) -> str:
    """Return the path that names a tile or an object among records. `RECORD_NAME` begins so."""
    return "/".join(map(str, index))


class StoredTile(NamedTuple):
    grid_index: Index  # In the result's grid of chunks or shards.
    checksums: dict[str, Checksum]  # Of its object in each variable.


@dataclass(frozen=True)
class TileCheckpoint:
    """Writes the outputs of a tile, and then a record that it is done.

    An absent chunk proves nothing, as Zarr leaves out empty ones. A record is an empty file that is
    named for the tile, the checksums of its stored objects, and the job. So an object that a crash
    has damaged, or that another job wrote, matches no record.
    """

    records: Location
    arrays: Mapping[str, ZarrArray]  # The result's variables. A tile is one object of each.
    lease: Lease
    job: str

    @property
    def grid(self) -> ZarrArray:
        """Any of the arrays, for the shape and the objects that all share."""
        return next(iter(self.arrays.values()))

    def index_of(self, tile: Box) -> Index:
        return boxes.cell_index(tile, self.grid.object_shape)

    def commit(self, index: Index, results: Arrays) -> StoredTile:
        """Store a tile's results and record it. Empty `results` stand for all missing."""
        written = dict.fromkeys(self.arrays, ABSENT)
        for name, result in results.items():
            written[name] = LeasedArray(self.arrays[name], self.lease).write_object(index, result)
        return self._record(StoredTile(index, written))

    def flush(self, tiles: Sequence[StoredTile]) -> None:
        """Wait until these tiles are on the disk. Their records need not be."""
        objects = (
            (self.arrays[name], tile.grid_index, checksum)
            for tile in tiles
            for name, checksum in tile.checksums.items()
        )
        flush_objects(self.lease, objects)

    def recorded(self) -> Iterator[Index]:
        """Yield the tile of each record, whether or not it still matches."""
        for match in filter(None, map(RECORD_NAME.fullmatch, self.records.file_names())):
            if (index := self.grid.index_of(match[1])) is not None:
                yield index

    def read(self, index: Index) -> StoredTile:
        """Return the checksums of what is stored for a tile."""
        found = {name: each.object_location(index).checksum() for name, each in self.arrays.items()}
        return StoredTile(index, found)

    def has_record(self, tile: StoredTile) -> bool:
        return self._record_of(tile).read() is not None

    def adopt(self, tile: StoredTile) -> bool:
        """Record a tile anew if it has a record of format 1, which holds sizes, and it decodes."""
        index, names = tile.grid_index, sorted(self.arrays)
        sizes = [str(self.arrays[name].object_location(index).size()) for name in names]
        if self._record_named(index, sizes).read() is None:
            return False
        try:
            for array in self.arrays.values():
                array[array.object_box(index)]
        except DamagedChunkError:
            return False
        self._record(tile)
        self.lease.remove(self._record_named(index, sizes))
        return True

    def _record(self, tile: StoredTile) -> StoredTile:
        self.lease.write(self._record_of(tile), b"")
        return tile

    def _record_of(self, tile: StoredTile) -> Location:
        # One checksum stands for all, since a file's name can be only so long.
        listed = " ".join(checksums.as_text(tile.checksums[name]) for name in sorted(self.arrays))
        combined = f"{checksums.crc(listed.encode()):08x}"
        return self._record_named(tile.grid_index, [combined, self.job[:16]])

    def _record_named(self, index: Index, parts: Sequence[str]) -> Location:
        return self.records / "_".join([record_name(index), *parts])
