"""The options `bounds` and `cutline`: the part of a map that a job is asked to deliver."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.geojson_raster import GeoJsonRaster
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, Window
from facetflow.raster.boxes import Box
from facetflow.raster.grid.grid import Grid
from facetflow.raster.placing import Placing
from facetflow.tiling.blocks import BlockFunction

FORM = "four numbers in the image's own coordinates: west, south, east and north"
SLACK = 1e-3  # In pixels. A bound that is as near to the edge of a pixel lies on it.


class OutsideError(InputError):
    """The area has no pixel of the image."""


def checked_bounds(bounds: object) -> tuple[float, ...]:
    try:
        parts = bounds.split(",") if isinstance(bounds, str) else list(bounds)  # type: ignore[call-overload]
        values = tuple(float(each) for each in parts if isinstance(each, str | numbers.Real))
    except (TypeError, ValueError):
        values = ()
    if len(values) != 4 or not all(map(math.isfinite, values)):
        raise InputError(f"bounds must be {FORM}, not {bounds!r}")
    if values[0] >= values[2] or values[1] >= values[3]:
        raise InputError(
            f"bounds must be {FORM}; here west is not below east, or south not below north"
        )
    return values


def box_in_bounds(bounds: tuple[float, ...], image: xr.DataArray) -> Box:
    """Return the rows and columns of all the pixels that reach into some bounds."""
    if not (grid := Grid.of(image)).has_coordinates or grid.latitude_and_longitude:
        raise InputError("bounds needs an image with map coordinates along its axes; use region")
    placing, whole, (west, south, east, north) = (
        Placing.on(grid),
        boxes.whole(image.shape[-2:]),
        bounds,
    )
    x, y = np.array([west, west, east, east]), np.array([south, north] * 2)
    found = []
    for shift in (0, -placing.turn, placing.turn) if placing.turn else (0,):
        corners = placing.positions(x + shift, y) + 0.5
        ends = zip(np.floor(corners.min(0) + SLACK), np.ceil(corners.max(0) - SLACK), strict=True)
        box = boxes.intersect(tuple(slice(int(a), int(b)) for a, b in ends), whole)
        found += [box] if boxes.size_of(box) else []
    if not found:
        centres = np.concatenate(grid.border_positions())
        extent = ",".join(f"{each:.10g}" for each in (*centres.min(0), *centres.max(0)))
        raise OutsideError(f"the bounds lie outside the image, which spans about {extent}")
    return boxes.bounding_box(found)


@dataclass(frozen=True)
class Cutline:
    """Polygons on the grid of a job's whole result, outside which all is missing."""

    raster: GeoJsonRaster
    zoom: int  # How many times smaller the result's pixels are than the source's.

    @property
    def box(self) -> Box:
        """The rows and columns of the source that they need."""
        shapes = self.raster.shapes
        if not (shapes.has_polygons and shapes.meets(boxes.whole(self.raster.shape))):
            raise OutsideError(f"no polygon of {self.raster.location} lies on the image")
        return boxes.coarsened(shapes.bounds, self.zoom)

    def meets(self, box: Box) -> bool:
        """Return False if a box of the source lies wholly outside."""
        return self.raster.shapes.meets(boxes.zoomed(box[-2:], self.zoom))

    def around(self, function: BlockFunction, result: xr.Dataset) -> BlockFunction:
        """Return a job's function with missing pixels outside."""
        missing = {name: result[name].attrs.get("_FillValue", np.nan) for name in function.dtypes}
        return replace(function, compute=_Inside(self, function, missing))


@dataclass(frozen=True)
class _Inside:
    cutline: Cutline
    function: BlockFunction
    missing: Mapping[str, float]

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        results = self.function.compute(image, tile, rasters)
        if (inside := self.cutline.raster[boxes.zoomed(tile[-2:], self.cutline.zoom)]).all():
            return results
        return {
            name: np.where(inside, each, each.dtype.type(self.missing[name]))
            for name, each in results.items()
        }
