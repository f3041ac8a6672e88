"""Halos that go around a global grid, from its last column on to its first."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from facetflow.raster.arrays import Arrays, ReadableArray, Window
from facetflow.raster.boxes import Box
from facetflow.tiling.blocks import Compute, Period

if TYPE_CHECKING:
    import dask.array as da


@dataclass(frozen=True)
class WithWrappedHalo:
    """Completes a window at the image's edge with the pixels from the opposite edge."""

    compute: Compute
    period: Period
    halo: int
    pixels: ReadableArray | None  # The whole image; None if `padded` supplies the halo.

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        axis, length = self.period
        start, stop = tile[axis].start - self.halo, tile[axis].stop + self.halo
        if self.pixels is None or (start >= 0 and stop <= self.pixels.shape[axis]):
            return self.compute(image, tile, rasters)
        size = self.pixels.shape[axis]

        def box(first: int, last: int) -> Box:
            """Return a span of the tile's plane, as wide across the axis as the window is."""
            spans = [*tile[:-2], *image.box[-2:]]
            spans[axis] = slice(first, last)
            return tuple(spans)

        parts = [image[box(max(start, 0), min(stop, size))]]
        if start < 0:
            parts.insert(0, self.pixels[box(start + length, length)])
        if stop > size:
            parts.append(self.pixels[box(size - length, stop - length)])
        return self.compute(Window(box(start, stop), np.concatenate(parts, axis)), tile, rasters)


def padded(array: da.Array, period: Period, halo: int) -> da.Array:
    """Return an array with one more chunk at each end of the axis, which holds the halo."""
    import dask.array as da

    axis, length = period
    beyond = array.shape[axis] - length  # The last pixels may repeat the first.

    def strip(start: int) -> da.Array:
        index = (..., slice(start, start + halo), *[slice(None)] * (-1 - axis))
        return array[index].rechunk({array.ndim + axis: -1})

    return da.concatenate([strip(length - halo), array, strip(beyond)], axis)
