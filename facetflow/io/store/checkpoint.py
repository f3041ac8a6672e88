"""Record which tiles of a result are stored, so that an interrupted job can skip them."""

from collections.abc import Mapping
from dataclasses import dataclass

from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays
from facetflow.raster.boxes import Box, Index


@dataclass(frozen=True)
class TileCheckpoint:
    """Writes the outputs of a tile, and then a record that it is done.

    An absent chunk proves nothing, as Zarr leaves out empty ones. A record is an empty file that is
    named for the tile and for the sizes of its stored objects. So one listing finds all that is
    done, and an object that a crash cut short no longer matches its record.
    """

    records: Location
    arrays: Mapping[str, ZarrArray]  # The result's variables. A tile is one object of each.
    lease: Lease

    def index_of(self, tile: Box) -> Index:
        """Return a tile's position in the result's grid of chunks or shards."""
        return boxes.cell_index(tile, next(iter(self.arrays.values())).object_shape)

    def commit(self, tile: Box, results: Arrays) -> None:
        """Store a tile's results and record it. Empty `results` stand for all missing."""
        self.lease.check()
        index = self.index_of(tile)
        objects = {name: array.object_location(index) for name, array in self.arrays.items()}
        for name, result in results.items():
            if self.arrays[name].is_sharded:  # Zarr would read the old shard, which may be cut.
                objects[name].remove()
            self.arrays[name][tile] = result
        sizes = {name: each.size() if results else 0 for name, each in objects.items()}
        (self.records / _record_name(index, sizes)).write(b"")

    def finished_tiles(self) -> set[Index]:
        """Return the tiles whose records match what is stored."""
        sizes = {
            name: {key: size for key, size, _ in array.location.walk()}
            for name, array in self.arrays.items()
        }
        records = {name for name, _, _ in self.records.walk() if not name.endswith(".partial")}
        recorded = {tuple(map(int, name.partition("_")[0].split("/"))) for name in records}

        def expected_record(index: Index) -> str:
            stored = {name: sizes[name].get(a.key(index), 0) for name, a in self.arrays.items()}
            return _record_name(index, stored)

        return {index for index in recorded if expected_record(index) in records}


def _record_name(index: Index, sizes: Mapping[str, int]) -> str:
    return "_".join(["/".join(map(str, index)), *(str(sizes[name]) for name in sorted(sizes))])
