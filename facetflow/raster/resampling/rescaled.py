"""`Rescaled`: one file of a mosaic, read on a grid with another pixel size or origin."""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.resampling.pixel_map import FROM_CENTRES, Pair, PixelMap, Placement
from facetflow.raster.resampling.resampler import BlockAxis, Resampler

WINDOW = 2**20  # The most values of the file that are held at once.
HALF = 0.5 + 1e-6  # A centre between two of its pixels lies on the second, whatever the rounding.


@dataclass(frozen=True)
class Rescaled:
    """It has a value wherever the file has one under a pixel's centre, out to the file's edges."""

    stored: ReadableArray  # Floats, with the plane last.
    plane: Shape
    to_stored: GeoTransform  # From columns and rows to the file's, both from the outer corner.
    can_be_averaged: bool  # If not, each pixel takes the value under its centre.

    @property
    def shape(self) -> Shape:
        return (*self.stored.shape[:-2], *self.plane)

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def __getitem__(self, box: Box) -> FloatArray:
        ours = Placement(self.plane, self.to_stored.after(FROM_CENTRES))
        pixel_map = _WithinEdges(ours, Placement(self.stored.shape[-2:], FROM_CENTRES), None, 1.0)
        corner = pixel_map(np.zeros(1), np.zeros(1))
        scales = abs(self.to_stored.y_per_row), abs(self.to_stored.x_per_column)
        axes = (BlockAxis.of(pixel_map, k, scales[k], corner[k].item()) for k in (0, 1))
        return self._read(Resampler(pixel_map, tuple(axes)), box)

    def _read(self, resampler: Resampler, box: Box) -> FloatArray:
        planes, area, shape = box[:-2], box[-2:], boxes.shape_of(box)
        footprint = resampler.footprint(area)
        pixels = boxes.intersect(resampler.pixels_of(footprint), resampler.readable)
        if boxes.size_of((*planes, *pixels)) > WINDOW and max(shape[-2:]) > 1:
            axis = len(planes) + int(np.argmax(shape[-2:]))
            return np.concatenate([self._read(resampler, e) for e in boxes.halves(box, axis)], axis)
        window = self.stored[(*planes, *pixels)]
        rows, columns = (
            np.floor(at + HALF).astype(int).clip(span.start, span.stop - 1) - span.start
            for at, span in zip(resampler.pixel_map(*np.ogrid[area]), pixels, strict=True)
        )
        values: FloatArray = window[..., rows, columns]
        if not self.can_be_averaged:
            return values
        whole = tuple(BlockAxis(0, size) for size in self.stored.shape[-2:])
        for index in np.ndindex(shape[:-2]):
            nearest, own = values[index], window[index]
            found = resampler.interpolate(area, footprint, resampler.average(footprint, own))
            # A block at an edge or a hole may have no mean. Its own pixels then serve.
            is_lost = np.isnan(found) & ~np.isnan(nearest)
            if math.prod(resampler.block) > 1 and is_lost.any():
                unblocked = Resampler(resampler.pixel_map, whole).interpolate(area, pixels, own)
                found = np.where(is_lost, unblocked, found)
            np.copyto(nearest, found, where=~np.isnan(found))
        return values


class _WithinEdges(PixelMap):
    """Rounding does not put a centre that lies on the file's edge beyond it."""

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        (height, width), (down, across) = self.surface.shape, super().__call__(rows, columns)
        return down.clip(-0.5, height - 0.5), across.clip(-0.5, width - 0.5)
