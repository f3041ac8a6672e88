"""Write each level of a pyramid from the one before it, and keep what an earlier run has built."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.io.checksums import Checksum
from facetflow.io.formats.ome_zarr.pyramid import Halving, level_shapes
from facetflow.io.formats.ome_zarr.records import RecordedArray, StoredObject
from facetflow.io.formats.ome_zarr.value_ranges import ChannelRanges, RangeFinder, ValueRange
from facetflow.io.locations import Location
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.lease import Lease
from facetflow.io.store.leased_array import LeasedArray
from facetflow.io.store.manifest import ArrayChecksums, Manifest
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, nonzero_indices
from facetflow.raster.boxes import Box, Index


class Wanted(NamedTuple):
    """An object of a coarse level."""

    grid_index: Index
    made_from: list[Checksum]  # Of the finer objects under it.
    earlier: Checksum | None  # Its own in a result that is being repaired, if those were the same.


@dataclass(frozen=True)
class PyramidBuilder:
    """Builds the pyramids of one result."""

    result: Location
    lease: Lease
    records: Location | None  # None for a writer that cannot resume.
    earlier: Manifest | None  # Of a result that is being repaired.
    map_tasks: MapTasks
    advance: Callable[[int], None]  # Is told the pixels of each object that is done.
    confirm: Callable[[ArrayChecksums], None]  # Checks a level, and removes its stray objects.

    def levels_above(
        self, first: ArrayChecksums, halve: Halving, ranges: ChannelRanges | None = None
    ) -> dict[str, ArrayChecksums]:
        """Write the levels that follow the first, and return them by their URLs.

        Nothing is written above objects that are absent. The first level's values go to `ranges`.
        """
        fine, levels = first, dict[str, ArrayChecksums]()
        for number in range(1, len(level_shapes(first.array.shape))):
            coarse = self.open(first.array.location.parent / str(number), halve, fine.array.shape)
            task = LevelTask(fine.array, coarse, halve, ranges.finder if ranges else None)
            earlier = [
                self.earlier.of_array(each, self._path_of(each.location))
                for each in (fine.array, coarse.array)
                if self.earlier
            ]
            groups = self.map_tasks(task, coarse.in_groups(_wanted_objects(fine, earlier)))
            fine = self.gather(coarse, itertools.chain.from_iterable(groups), ranges)
            levels[coarse.array.location.url], ranges = fine, None
        return levels

    def open(self, level: Location, *recipe: object) -> RecordedArray:
        """Open a level for writing. Its records hold only for the same recipe and layout."""
        array, records = ZarrArray.open(level), self.records and self.records / self._path_of(level)
        layout = array.shape, array.object_shape, array.chunks, array.dtype
        return RecordedArray(LeasedArray(array, self.lease), records, repr((recipe, layout)))

    def gather(
        self,
        level: RecordedArray,
        objects: Iterable[StoredObject],
        ranges: ChannelRanges | None = None,
    ) -> ArrayChecksums:
        """Wait for the objects of a level, and return their checksums."""
        written = ArrayChecksums(level.array)
        for each in objects:
            written.values[each.grid_index] = each.checksum
            if ranges:
                ranges.add(each.ranges)
            self.advance(boxes.size_of(level.array.object_box(each.grid_index)))
        self.confirm(written)
        return written

    def _path_of(self, level: Location) -> str:
        return level.url.removeprefix(f"{self.result.url}/")


def _wanted_objects(fine: ArrayChecksums, earlier: Sequence[ArrayChecksums]) -> Iterator[Wanted]:
    """Yield the objects above any that is stored. `earlier` is a manifest's view of both levels."""
    for index in nonzero_indices(_above(fine.values.astype(bool))):
        under = boxes.zoomed(boxes.at(index), 2)
        made_from = fine.values[under]
        is_same = earlier and np.array_equal(earlier[0].values[under], made_from)
        checksum = int(earlier[1].values[index]) if is_same else None
        yield Wanted(index, made_from.ravel().tolist(), checksum)


def pixels_to_build(first: ArrayChecksums) -> int:
    """Return how many pixels the coarser levels have in the objects above any that is stored."""
    total, wanted = 0, first.values.astype(bool)
    for shape in level_shapes(first.array.shape)[1:]:
        wanted = _above(wanted)
        sizes = zip(shape, first.array.object_shape, strict=True)
        lengths = [np.minimum(side, size - np.arange(0, size, side)) for size, side in sizes]
        sides = [each[k] for each, k in zip(lengths, wanted.nonzero(), strict=True)]
        total += int(np.prod(sides, axis=0).sum())
    return total


def _above(objects: BoolArray) -> BoolArray:
    for axis in (-2, -1):
        objects = np.logical_or.reduceat(objects, range(0, objects.shape[axis], 2), axis)
    return objects


@dataclass(frozen=True)
class LevelTask:
    """Makes sure of some objects of a coarse level, and returns them once they are on the disk."""

    fine: ZarrArray
    coarse: RecordedArray
    halve: Halving
    finder: RangeFinder | None  # As all of the finer level is read, its ranges come on the way.

    def __call__(self, group: Sequence[Wanted]) -> list[StoredObject]:
        return self.coarse.flushed([self._kept(each) or self._built(each) for each in group])

    def _kept(self, wanted: Wanted) -> StoredObject | None:
        index, made_from, earlier = wanted
        if (found := self.coarse.find(index, made_from)) or earlier is None:
            return found
        if self.coarse.array.object_location(index).checksum() != earlier:
            return None
        ranges = []
        if self.finder:
            for _, box in self._quarters(index):
                ranges += self.finder(box, self.fine[box])
        return StoredObject(index, earlier, ranges)

    def _built(self, wanted: Wanted) -> StoredObject:
        index, array, ranges = wanted.grid_index, self.coarse.array, list[ValueRange]()
        result = np.empty(boxes.shape_of(array.object_box(index)), array.dtype)
        for part, box in self._quarters(index):
            result[part] = self.halve(stored := self.fine[box])
            ranges += self.finder(box, stored) if self.finder else []
        return self.coarse.write(index, result, wanted.made_from, ranges)

    def _quarters(self, index: Index) -> Iterator[tuple[Box, Box]]:
        """Yield the parts of an object that bound the memory, each with its box of finer pixels."""
        tile = self.coarse.array.object_box(index)
        quarter = boxes.shape_of(boxes.coarsened(boxes.whole(self.coarse.array.object_shape), 2))
        for part in boxes.split(tile, quarter):
            finer = boxes.intersect(boxes.zoomed(part, 2), boxes.whole(self.fine.shape))
            yield boxes.relative_to(part, tile), finer
