"""`ResampledRaster`: a surface or a mask on another grid, read as if it were on the image's."""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster, Chunks
from facetflow.raster.arrays import FloatArray, read_chunk
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.resampling.resampler import POINTS_AT_ONCE, Resampler

if TYPE_CHECKING:
    import dask.array as da

Plane: TypeAlias = "np.ndarray | da.Array"  # Lazy if the surface is.
WINDOW = 2**21  # The most pixels, or blocks, of the surface that are held at once.
BYTES_PER_POINT = 400  # Of the positions, taps and samples, while a point is interpolated.


@dataclass(frozen=True)
class ResampledRaster(AlignedRaster):
    """`stored` is on its own grid. Each box is resampled as it is read, in bounded memory."""

    resampler: Resampler

    @property
    def chunks(self) -> Shape:
        """No box of the image is cheaper to read than another."""
        return (1,) * len(self.shape)

    @property
    def _floats(self) -> np.dtype:
        """A mask is averaged as numbers, and is true where most of its pixels are."""
        return np.result_type(self.dtype, np.float32)

    @property
    def working_bytes(self) -> int:
        block, itemsize = math.prod(self.resampler.block), self._floats.itemsize
        pixels = min(max(WINDOW, block), math.prod(self.stored.shape) + 8 * block)
        # A window as it is read and padded, and its means; then two copies in double precision.
        per_pixel = 4 * itemsize + (20 if block > 1 else 0)
        chunks = 2 * itemsize * math.prod(self.stored_chunks)
        return per_pixel * pixels + chunks + BYTES_PER_POINT * POINTS_AT_ONCE

    def __getitem__(self, box: Box) -> np.ndarray:
        if not boxes.size_of(box):
            return np.empty(boxes.shape_of(box), self.dtype)
        return np.broadcast_to(np.asarray(self._planes(box)), boxes.shape_of(box))

    def lazy(self, chunks: Chunks) -> da.Array:
        import dask
        import dask.array as da

        if is_dask_array(self.stored):
            planes = self._planes(boxes.whole(self.shape))
            return da.broadcast_to(planes, self.shape).rechunk(chunks)
        name = f"{self.decoder.name}-{uuid.uuid4().hex}"
        shared = dask.delayed(self, name=f"stored-{name}", traverse=False)
        sizes = da.core.normalize_chunks(chunks, self.shape)
        meta = np.empty((0,) * len(self.shape), self.dtype)
        return da.map_blocks(read_chunk, shared, chunks=sizes, meta=meta, name=name)

    def _planes(self, box: Box) -> np.ndarray | da.Array:
        """Return the values in a box, with length 1 along the axes that the surface lacks."""
        own = [span if k in self.image_axes else slice(0, 1) for k, span in enumerate(box[:-2])]
        planes = boxes.split(tuple(own), (1,) * len(own))
        stack = np.stack([self._resampled(plane, box[-2:]) for plane in planes])
        stack = stack >= 0.5 if self.dtype == bool else stack
        return stack.reshape(boxes.shape_of((*own, *box[-2:])))

    def _resampled(self, plane: Box, box: Box) -> Plane:
        footprint, shape = self.resampler.footprint(box), boxes.shape_of(box)
        if not boxes.size_of(footprint):
            return self._missing(shape)
        if max(boxes.size_of(footprint), boxes.size_of(box)) > WINDOW and max(shape) > 1:
            return _in_halves(functools.partial(self._resampled, plane), box, shape)
        interpolate = functools.partial(self.resampler.interpolate, box, footprint)
        return _applied(interpolate, self._means(plane, footprint), shape)

    def _missing(self, shape: Shape) -> Plane:
        if not is_dask_array(self.stored):
            return np.full(shape, np.nan, self._floats)
        import dask.array as da

        return da.full(shape, np.nan, dtype=self._floats)

    def _means(self, plane: Box, blocks: Box) -> Plane:
        pixels, shape = self.resampler.pixels_of(blocks), boxes.shape_of(blocks)
        if boxes.size_of(pixels) > WINDOW and max(shape) > 1:
            return _in_halves(functools.partial(self._means, plane), blocks, shape)
        readable = boxes.intersect(pixels, self.resampler.readable)
        rows, columns = map(self.resampler.stored_spans, (0, 1), readable)
        values = np.block([[self._read((*plane, r, c)) for c in columns] for r in rows])
        return _applied(functools.partial(self.resampler.average, blocks), values, shape)

    def _read(self, box: Box) -> Plane:
        """Return the values in a box of one plane of the surface's own grid."""
        part = self.stored[self._stored_box(box)]
        if is_dask_array(part):
            values = part.map_blocks(self.decoder, meta=np.empty((0,) * part.ndim, self.dtype))
        else:
            values = self.decoder(part)
        return self._along_image_axes(values.astype(self._floats, copy=False))[
            (0,) * (len(box) - 2)
        ]


def _in_halves(compute: Callable[[Box], Plane], box: Box, shape: Shape) -> Plane:
    axis = int(np.argmax(shape))
    return np.concatenate([compute(half) for half in boxes.halves(box, axis)], axis)


def _applied(function: Callable[[FloatArray], FloatArray], values: Plane, shape: Shape) -> Plane:
    """Return a function of all the values, which has this shape. It is lazy if they are."""
    if not is_dask_array(values):
        return function(values)
    name, meta = f"resample-{uuid.uuid4().hex}", np.empty((0, 0), values.dtype)
    return values.rechunk(-1).map_blocks(function, chunks=shape, meta=meta, name=name)
