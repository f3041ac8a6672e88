"""The `terrain` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow.operations.catalogue.smooth import PlateOperation, with_holes
from facetflow.operations.declaration import Output
from facetflow.operations.options import Real, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.raster.grid.spacing import Grid
    from facetflow.tiling.blocks import Arrays, TileOrigin
    from facetflow.tiling.context import ImageContext

LEVEL_RADIUS = 6  # In sigmas: ground of one height this far around a pixel has no aspect.


@dataclass(frozen=True, kw_only=True)
class Terrain(PlateOperation):
    """Derive slope, aspect, hillshade and curvature from heights, with the filters of `smooth`.

    Heights are converted to the units of the ground where both are known, and otherwise taken to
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
        None, Real(above=True), "Ground units per unit of height, in place of the conversion."
    )
    azimuth: float = option(315.0, Real(0, 360), "The sun's direction, clockwise from north.")
    altitude: float = option(45.0, Real(0, 90), "The sun's angle above the horizon.")

    def survey(self, image: xr.DataArray, whole: ImageContext) -> tuple[Grid, float]:
        from facetflow.raster.grid.spacing import metres_in

        ground = super().survey(image, whole)
        if not ground.mapped:
            ground = replace(ground, y_by_row=-ground.y_by_row, y_by_column=-ground.y_by_column)
        height, length = metres_in(image.attrs.get("units")), metres_in(ground.units)
        return ground, self.z_factor or (height / length if height and length else 1.0)

    def block(self, plane: Plane, place: TileOrigin, survey: tuple[Grid, float]) -> Arrays:
        from facetflow.kernels.plate import terrain

        ground, z_factor = survey
        curved = any(name.endswith("curvature") for name in self.wanted)
        names = ["dx", "dy", "dxx", "dxy", "dyy"][: 5 if curved else 2]
        plate = self.plate(plane, place, ground, ground.needs(names))
        derivatives = ground.derivatives(plate, names, place.row, place.column)
        del plate
        for each in derivatives.values():
            each *= z_factor
        options = {"hillshade": (self.azimuth, self.altitude)}
        results = {
            name: getattr(terrain, name)(derivatives, *options.get(name, ()))
            for name in self.wanted
        }
        if "aspect" in results and self.revision >= 2:
            # The filters' tails carry a trace of the shore far out over a lake.
            radius = max(1, round(LEVEL_RADIUS * (max(self.bending()[::2]) / 4) ** 0.25))
            results["aspect"][terrain.is_level(plane, min(radius, self.halo))] = math.nan
        return with_holes(plane, results)
