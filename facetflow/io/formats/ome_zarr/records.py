"""Record what each object of a pyramid was made from, so that an interrupted job can keep it."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from facetflow.io import checksums
from facetflow.io.checksums import Checksum
from facetflow.io.formats.ome_zarr.value_ranges import ValueRange
from facetflow.io.locations import Location
from facetflow.io.store.checkpoint import record_name
from facetflow.io.store.damage import Item
from facetflow.io.store.leased_array import LeasedArray, flush_objects
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.boxes import Index

# A task that has begun is not interrupted, so these keep it short.
PIXELS_PER_TASK, MOST_OBJECTS_PER_TASK = 2**18, 16


class StoredObject(NamedTuple):
    grid_index: Index
    checksum: Checksum
    ranges: Sequence[ValueRange] = ()  # Of the values that it was made from.


@dataclass(frozen=True)
class RecordedArray:
    """Writes an object, and then a record of it.

    A record holds the object's ranges. It begins with one checksum of those, of the object, of what
    that was made from, and of the recipe. So it matches only while all of them are as they were.
    """

    target: LeasedArray
    records: Location | None  # None for a writer that cannot resume.
    recipe: str  # All else that decides the objects' bytes.

    @property
    def array(self) -> ZarrArray:
        return self.target.array

    def in_groups(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        """Share out one item for each object. Small objects share a task, and so a flush."""
        size = PIXELS_PER_TASK // prod(self.array.object_shape)
        queue = iter(items)
        while group := list(islice(queue, min(max(size, 1), MOST_OBJECTS_PER_TASK))):
            yield group

    def find(self, index: Index, made_from: Sequence[Checksum]) -> StoredObject | None:
        """Return an object if it is intact, and was made from the same."""
        if not (self.records and (record := (self.records / record_name(index)).read())):
            return None
        checksum, ranges = self.array.object_location(index).checksum(), record.partition(b" ")[2]
        if record != self._record(checksum, made_from, ranges):
            return None
        return StoredObject(index, checksum, [ValueRange(*each) for each in json.loads(ranges)])

    def write(
        self,
        index: Index,
        block: np.ndarray,
        made_from: Sequence[Checksum],
        ranges: Sequence[ValueRange] = (),
    ) -> StoredObject:
        checksum = self.target.write_object(index, block)
        if self.records:
            record = self._record(checksum, made_from, json.dumps(ranges).encode())
            self.target.lease.write(self.records / record_name(index), record)
        return StoredObject(index, checksum, ranges)

    def flushed(self, objects: list[StoredObject]) -> list[StoredObject]:
        """Return these objects once they are on the disk. Their records need not be."""
        written = ((self.array, each.grid_index, each.checksum) for each in objects)
        flush_objects(self.target.lease, written)
        return objects

    def _record(self, checksum: Checksum, made_from: Sequence[Checksum], ranges: bytes) -> bytes:
        described = " ".join([self.recipe, *map(checksums.as_text, [checksum, *made_from])])
        return b"%08x %b" % (checksums.crc(described.encode() + ranges), ranges)
