"""Write each level of a pyramid from the one before it, as a pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.io.formats.ome_zarr.value_ranges import RangeFinder, ValueRange
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.objects import ObjectPass
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.downsampling.downsampler import Downsampler, level_shapes
from facetflow.tiling.passes import Cells, Checksums, Work


def cells_by_level(first: ArrayChecksums) -> Iterator[Cells]:
    """Yield, for each coarser level, the objects above any that is stored."""
    wanted: BoolArray = first.values.astype(bool)
    for shape in level_shapes(first.array.shape)[1:]:
        for axis in (-2, -1):
            wanted = np.logical_or.reduceat(wanted, range(0, wanted.shape[axis], 2), axis)
        yield Cells(shape, first.array.object_shape, wanted)


def made_from(cells: Cells, fine: ArrayChecksums) -> Cells:
    """Return the cells with the checksums of the finer objects under each."""

    def complete(work: Work) -> Work:
        under = fine.values[boxes.zoomed(boxes.at(work.cell), 2)]
        return work._replace(made_from=tuple(under.ravel().tolist()))

    return replace(cells, complete=complete)


@dataclass(frozen=True, kw_only=True)
class LevelPass(ObjectPass[list[ValueRange]]):
    """As all of the finer level is read, the ranges of its values come on the way."""

    fine: ZarrArray
    downsample: Downsampler
    finder: RangeFinder | None

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[list[ValueRange], Checksums]]:
        return map(self._build, batch)

    def from_json(self, saved: list[list[float]]) -> list[ValueRange]:
        return [ValueRange._make(each) for each in saved]

    def _build(self, work: Work) -> tuple[list[ValueRange], Checksums]:
        (coarse,), shape, ranges = self.arrays, self.fine.shape, list[ValueRange]()
        result = np.empty(boxes.shape_of(work.box), coarse.dtype)
        quarter = boxes.shape_of(boxes.coarsened(boxes.whole(coarse.object_shape), 2))
        for part in boxes.split(work.box, quarter):  # These bound the memory.
            stored = self.fine[under := self.downsample.under(part, shape)]
            result[boxes.relative_to(part, work.box)] = self.downsample(stored, part, shape)
            ranges += self.finder(under, stored) if self.finder else []
        return ranges, self.write(work.cell, [result])
