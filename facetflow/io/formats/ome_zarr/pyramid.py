"""Build the levels of an image pyramid, each from the means of 2 x 2 pixels of the one before."""

import functools

import numpy as np

from facetflow.io.checksums import ABSENT, Checksum
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.leased_array import LeasedArray
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index, Shape
from facetflow.raster.packing import Packing

SMALLEST_SIDE = 256  # The pyramid ends with a level no larger than this.


def level_shapes(shape: Shape) -> list[Shape]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > SMALLEST_SIDE:
        shapes.append((*shape[:-2], *boxes.cell_counts(shapes[-1][-2:], (2, 2))))
    return shapes


def build_level(
    fine: ArrayChecksums, coarse: LeasedArray, packing: Packing, map_tasks: MapTasks
) -> ArrayChecksums:
    """Write a level from the one before it. Where that has no chunks, nothing is written."""
    wanted = {(*index[:-2], index[-2] // 2, index[-1] // 2) for index, _ in fine.stored()}
    written = ArrayChecksums(coarse.array)
    task = functools.partial(_write, fine.array, coarse, packing)
    for index, checksum in map_tasks(task, sorted(wanted)):
        written.values[index] = checksum
    return written


def _write(
    fine: ZarrArray, coarse: LeasedArray, packing: Packing, index: Index
) -> tuple[Index, Checksum]:
    checksum = coarse.write_object(index, _downsample(fine, coarse.array, packing, index))
    if checksum != ABSENT:
        coarse.lease.flush([coarse.array.object_location(index)])
    return index, checksum


def _downsample(fine: ZarrArray, coarse: ZarrArray, packing: Packing, index: Index) -> np.ndarray:
    """Return one tile of the coarse level. It is computed in quarters, to bound the memory."""
    tile = coarse.object_box(index)
    result = np.empty(boxes.shape_of(tile), coarse.dtype)
    quarter = boxes.shape_of(boxes.coarsened(boxes.whole(coarse.object_shape), 2))
    for part in boxes.split(tile, quarter):
        stored = fine[boxes.intersect(boxes.zoomed(part, 2), boxes.whole(fine.shape))]
        means = _mean_of_fours(packing.unpack(stored))
        if coarse.dtype.kind != "f":
            means = np.nan_to_num(np.floor(means + 0.5), nan=next(iter(packing.nodata), 0))
        result[boxes.relative_to(part, tile)] = means
    return result


def _mean_of_fours(values: FloatArray) -> FloatArray:
    """Return the mean of the valid pixels in each 2 x 2 square; NaN where there are none."""
    padding = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    values = np.pad(values, padding, constant_values=np.nan)
    corners = [values[..., r::2, c::2] for r, c in np.ndindex(2, 2)]
    count = sum(np.isfinite(each).astype(values.dtype) for each in corners)
    return sum(np.nan_to_num(each) / 4 for each in corners) * (4 / np.where(count, count, np.nan))
