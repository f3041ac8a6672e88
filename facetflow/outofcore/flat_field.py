"""The mean of a measured flat frame, which keeps a corrected image at its own brightness."""

import json
from dataclasses import dataclass

import numpy as np

from facetflow.errors import InputError
from facetflow.outofcore.reduction import Summary, added, reduce_planes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.provenance import BACKGROUND
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext


@dataclass(frozen=True)
class FlatField:
    levels: FloatArray  # The mean of each plane. Axes along which it is repeated have length 1.
    dead_pixels: int  # In which the flat frame is no brighter than the dark one.

    def level(self, plane: Index) -> float:
        return float(self.levels[tuple(np.minimum(plane, np.subtract(self.levels.shape, 1)))])

    @property
    def result_attrs(self) -> dict[str, str]:
        return {BACKGROUND: json.dumps([{"flat": float(f"{np.nanmean(self.levels):.6g}")}])}


@dataclass(frozen=True)
class _Response:
    """The flat frame less the dark one. Axes along which both are repeated have length 1."""

    flat: AlignedRaster
    dark: AlignedRaster | float

    @property
    def shape(self) -> Shape:
        own = {*self.flat.image_axes, *getattr(self.dark, "image_axes", ())}
        *leading, rows, columns = self.flat.shape
        return (*(n if axis in own else 1 for axis, n in enumerate(leading)), rows, columns)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)

    def __getitem__(self, box: Box) -> FloatArray:
        dark = self.dark if isinstance(self.dark, float) else self.dark[box]
        return np.subtract(self.flat[box], dark, dtype=float)


def measure_flat(context: ImageContext, dark: AlignedRaster | float) -> FlatField:
    response = _Response(context.rasters["flat"], dark)
    own = ImageContext(response, context.scratch, executor=context.executor)
    levels, dead_pixels = np.full(response.shape[:-2], np.nan), 0
    for plane, sums in reduce_planes(own, "averaging the flat frame", _sums, added):
        if sums["dead"] >= sums["count"]:
            raise InputError("most pixels of flat must be above dark, which is 0 by default")
        levels[plane], dead_pixels = sums["total"] / sums["count"], dead_pixels + int(sums["dead"])
    if np.isnan(levels).any():
        raise InputError("a plane of flat or dark has no valid pixel")
    return FlatField(levels, dead_pixels)


def _sums(plane: FloatArray, origin: TileOrigin) -> Summary:
    live = plane[(plane > 0) & np.isfinite(plane)]
    return {"total": live.sum(), "count": np.array(live.size), "dead": (plane <= 0).sum()}
