"""The `terrain` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Output
from facetflow.operations.options import Real, option
from facetflow.operations.thin_plate import PlateOperation, with_holes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.grid.spacing import Grid
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

LEVEL_RADIUS = 6  # In sigmas: ground of one height this far around a pixel has no aspect.


@dataclass(frozen=True)
class TerrainState:
    grid: Grid  # With y towards north.
    z_factor: float


@dataclass(frozen=True, kw_only=True)
class Terrain(PlateOperation):
    """Derive slope, aspect, hillshade and curvature from heights, with the filters of `smooth`.

    Heights are converted to the map's units where both are known, and otherwise taken to
    be in them: in metres on a grid in degrees. Without coordinates, pixels are one unit wide and
    north is towards the first row.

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
        "aspect": Output("downhill direction, clockwise from north; missing if level", "degree"),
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
        from facetflow.raster.grid.spacing import Grid
        from facetflow.raster.grid.units import metres_in

        grid = Grid.of(image)
        if not grid.has_coordinates:  # North is then towards the first row.
            grid = replace(grid, y_per_row=-grid.y_per_row, y_per_column=-grid.y_per_column)
        height, length = metres_in(image.attrs.get("units")), metres_in(grid.units)
        return TerrainState(grid, self.z_factor or (height / length if height and length else 1.0))

    def block(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        from facetflow.kernels.plate import terrain

        names, grid = ["dx", "dy"], state.grid
        if any(name.endswith("curvature") for name in self.wanted):
            names += ["dxx", "dxy", "dyy"]
        per_pixel = self.apply_filters(plane, origin, grid, grid.pixel_derivatives_for(names))
        derivatives = grid.physical_derivatives(per_pixel, names, origin.row, origin.column)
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
