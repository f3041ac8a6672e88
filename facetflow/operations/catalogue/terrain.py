"""The `terrain` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations.declaration import Output
from facetflow.operations.options import Real, option
from facetflow.operations.thin_plate import PlateOperation, with_holes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

LEVEL_RADIUS = 6  # In sigmas: ground of one height this far around a pixel has no aspect.


@dataclass(frozen=True)
class TerrainState:
    spacing: Spacing  # With x towards east, and y towards north.
    z_factor: float  # Negative for depths.


@dataclass(frozen=True, kw_only=True)
class Terrain(PlateOperation):
    """Derive slope, aspect, hillshade and curvature from heights, with the filters of `smooth`.

    Heights are converted to the map's units where both are known, and otherwise taken to
    be in them: in metres on a grid in degrees. Depths that are declared positive down are negated.
    Without coordinates, pixels are one unit wide and north is towards the first row.

    Examples
    --------
    >>> rising_east = np.tile(np.arange(6.0), (6, 1))
    >>> result = ff.terrain(rising_east, outputs=["slope", "aspect"])
    >>> round(result["slope"].item(0, 0), 6), round(result["aspect"].item(0, 0), 6)
    (45.0, 270.0)
    """

    name = "terrain"
    revision = 2  # Revision 1 gave an aspect to level ground near a slope.
    variables = {
        "slope": Output("angle from the horizontal", "degree", default=True),
        "aspect": Output(
            "downhill direction, clockwise from grid north; missing if level", "degree"
        ),
        "hillshade": Output("brightness under the sun, from 0 to 1", "1"),
        "profile_curvature": Output("curvature down the slope, positive if convex", "1/({length})"),
        "plan_curvature": Output("curvature of the contour, positive on spurs", "1/({length})"),
        "mean_curvature": Output("mean curvature, positive if convex", "1/({length})"),
    }

    z_factor: float | None = option(
        None, Real(above=True), "Map units per unit of height, in place of the conversion."
    )
    azimuth: float = option(315.0, Real(0, 360), "The sun's direction, clockwise from north.")
    altitude: float = option(45.0, Real(0, 90), "The sun's angle above the horizon.")

    def prepare(self, image: xr.DataArray, context: ImageContext) -> TerrainState:
        from facetflow.raster.description import RasterDescription
        from facetflow.raster.grid import caveats
        from facetflow.raster.grid.spacing import Spacing

        raster = RasterDescription.of(image)
        events.advise(caveats.length_caveats(raster.grid))
        events.advise(() if self.z_factor else raster.height_caveats())
        events.advise(caveats.direction_caveats(raster.grid) if "aspect" in self.wanted else ())
        z_factor = (self.z_factor or raster.height_factor) * (-1 if raster.is_depth else 1)
        return TerrainState(Spacing.by_compass(raster.grid), z_factor)

    def block(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        from facetflow.kernels.plate import terrain

        names, spacing = ["dx", "dy"], state.spacing
        if any(name.endswith("curvature") for name in self.wanted):
            names += ["dxx", "dxy", "dyy"]
        per_pixel = self.apply_filters(plane, origin, spacing, spacing.pixel_derivatives_for(names))
        derivatives = spacing.physical_derivatives(per_pixel, names, origin.row, origin.column)
        del per_pixel
        for each in derivatives.values():
            each *= state.z_factor
        options = {"hillshade": (self.azimuth, self.altitude)}
        results = {
            name: getattr(terrain, name)(derivatives, *options.get(name, ()))
            for name in self.wanted
        }
        if "aspect" in results and self.revision >= 2:
            # The filters' tails carry a trace of a shore's slope far out over a lake.
            radius = max(1, round(LEVEL_RADIUS * max(self.smoothing_lengths())))
            results["aspect"][terrain.is_level(plane, min(radius, self.halo))] = math.nan
        return with_holes(plane, results)
