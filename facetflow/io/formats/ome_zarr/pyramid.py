"""Build the levels of an image pyramid, each from squares of 2 x 2 pixels of the one before."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from facetflow.io.checksums import Checksum
from facetflow.io.formats.ome_zarr.value_ranges import ChannelRanges, RangeFinder, ValueRange
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.leased_array import LeasedArray
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index, Shape
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity

SMALLEST_SIDE = 256  # The pyramid ends with a level no larger than this.


def level_shapes(shape: Shape) -> list[Shape]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > SMALLEST_SIDE:
        shapes.append((*shape[:-2], *boxes.cell_counts(shapes[-1][-2:], (2, 2))))
    return shapes


def build_level(
    fine: ArrayChecksums,
    coarse: LeasedArray,
    halve: "Halving",
    map_tasks: MapTasks,
    ranges: ChannelRanges | None = None,
) -> ArrayChecksums:
    """Write a level from the one before it. Where that has no chunks, nothing is written.

    As the tasks read all of the finer level, they can add its values to `ranges` on the way.
    """
    wanted = {(*index[:-2], index[-2] // 2, index[-1] // 2) for index, _ in fine.stored()}
    written = ArrayChecksums(coarse.array)
    task = functools.partial(_write, fine.array, coarse, halve, ranges.finder if ranges else None)
    for index, checksum, found in map_tasks(task, sorted(wanted)):
        written.values[index] = checksum
        if ranges:
            ranges.add(found)
    return written


def _write(
    fine: ZarrArray, coarse: LeasedArray, halve: "Halving", finder: RangeFinder | None, index: Index
) -> tuple[Index, Checksum, list[ValueRange]]:
    """Write one tile of the coarse level. It is computed in quarters, to bound the memory."""
    tile, found = coarse.array.object_box(index), []
    result = np.empty(boxes.shape_of(tile), coarse.array.dtype)
    quarter = boxes.shape_of(boxes.coarsened(boxes.whole(coarse.array.object_shape), 2))
    for part in boxes.split(tile, quarter):
        stored = fine[box := boxes.intersect(boxes.zoomed(part, 2), boxes.whole(fine.shape))]
        result[boxes.relative_to(part, tile)] = halve(stored)
        found += finder(box, stored) if finder else []
    return index, coarse.write_durably(index, result), found


@dataclass(frozen=True)
class Halving:
    """Makes one stored number of each 2 x 2 square, from its valid pixels."""

    packing: Packing
    quantity: Quantity

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        packing, period = self.packing, self.quantity.period
        padding = [(0, 0)] * (stored.ndim - 2) + [(0, size % 2) for size in stored.shape[-2:]]
        values = _corners(np.pad(packing.unpack(stored), padding, constant_values=np.nan))
        if self.quantity.can_be_averaged:
            halved = _mean(values)
        elif period:
            radians = [each * (math.tau / period) for each in values]
            sine, cosine = (_mean(list(map(part, radians))) for part in (np.sin, np.cos))
            halved = np.arctan2(sine, cosine) * (period / math.tau)
            is_signed = np.any([each < 0 for each in values], axis=0)
            halved = np.where(is_signed, halved, halved % period % period)
        else:  # The commonest valid code; NaN equals nothing.
            votes = [sum(each == other for other in values) for each in values]
            return np.choose(np.argmax(votes, axis=0), _corners(np.pad(stored, padding)))
        if stored.dtype.kind == "f":
            return halved
        numbers = np.floor((halved - packing.offset) / packing.scale + 0.5)
        return np.nan_to_num(numbers, nan=next(iter(packing.nodata), 0))


def _corners(values: np.ndarray) -> list[np.ndarray]:
    return [values[..., row::2, column::2] for row, column in np.ndindex(2, 2)]


def _mean(corners: list[FloatArray]) -> FloatArray:
    """Return the mean of those that are valid; NaN where there are none."""
    count = sum(np.isfinite(each).astype(each.dtype) for each in corners)
    return sum(np.nan_to_num(each) / 4 for each in corners) * (4 / np.where(count, count, np.nan))
