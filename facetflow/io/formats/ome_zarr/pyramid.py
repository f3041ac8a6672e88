"""Build the levels of an image pyramid, each from the means of 2 x 2 pixels of the one before."""

import functools

import numpy as np

from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.store.result import MapBoxes
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.packing import Packing

SMALLEST_SIDE = 256  # The pyramid ends with a level no larger than this.


def level_shapes(shape: Shape) -> list[Shape]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > SMALLEST_SIDE:
        shapes.append((*shape[:-2], *boxes.cell_counts(shapes[-1][-2:], (2, 2))))
    return shapes


def build_level(fine: ZarrArray, coarse: ZarrArray, packing: Packing, map_boxes: MapBoxes) -> None:
    """Write a level from the one before it. Where that has no chunks, nothing is written."""
    stored = inventory_of_zarr(fine, packing)
    tiles = boxes.split(boxes.whole(coarse.shape), coarse.object_shape)
    wanted = (tile for tile in tiles if stored.may_hold_data(boxes.zoomed(tile, 2)))
    list(map_boxes(functools.partial(_downsample, fine, coarse, packing), wanted))


def _downsample(fine: ZarrArray, coarse: ZarrArray, packing: Packing, tile: Box) -> None:
    """Write one tile of the coarse level. It is computed in quarters, to bound the memory."""
    result = np.empty(boxes.shape_of(tile), coarse.dtype)
    quarter = boxes.shape_of(boxes.coarsened(boxes.whole(coarse.object_shape), 2))
    for part in boxes.split(tile, quarter):
        stored = fine[boxes.intersect(boxes.zoomed(part, 2), boxes.whole(fine.shape))]
        means = _mean_of_fours(packing.unpack(stored))
        if coarse.dtype.kind != "f":
            means = np.nan_to_num(np.floor(means + 0.5), nan=next(iter(packing.nodata), 0))
        result[boxes.relative_to(part, tile)] = means
    coarse.object_location(boxes.cell_index(tile, coarse.object_shape)).remove()
    coarse[tile] = result


def _mean_of_fours(values: FloatArray) -> FloatArray:
    """Return the mean of the valid pixels in each 2 x 2 square; NaN where there are none."""
    padding = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    values = np.pad(values, padding, constant_values=np.nan)
    corners = [values[..., r::2, c::2] for r, c in np.ndindex(2, 2)]
    count = sum(np.isfinite(each).astype(values.dtype) for each in corners)
    return sum(np.nan_to_num(each) / 4 for each in corners) * (4 / np.where(count, count, np.nan))
