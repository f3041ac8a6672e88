"""The `terrain` operation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Real, Whole, option
from facetflow.operations.thin_plate import MAX_SIGMA, PlateOperation, with_holes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

LEVEL_RADIUS = 6  # In sigmas: ground of one height this far around a pixel has no aspect.
STRIP_PIXELS = 2**16  # Horn's method works on about so many at once, which stay in the cache.
LEAST_STRIP_ROWS = 8
ROUGHNESS_COPIES = 32  # Of a block in float32, for the sums of its facets in float64.
CURVATURES = {"profile_curvature", "plan_curvature", "mean_curvature"}
ROUGHNESS, POSITION = "roughness", "topographic_position"  # These take no derivatives.
METHOD_OF_OPTION = {"sigma": "plate", "stiffness": "plate", "tolerance": "plate", "window": "facet"}


@dataclass(frozen=True)
class TerrainState:
    spacing: Spacing  # With x towards east, and y towards north.
    z_factor: float  # Negative for depths.

    def on_the_ground(self, per_pixel: Arrays, names: Sequence[str], origin: TileOrigin) -> Arrays:
        """Return the named derivatives of height, with heights and distances in one unit."""
        derivatives = self.spacing.physical_derivatives(per_pixel, names, origin.row, origin.column)
        for each in derivatives.values():
            each *= self.z_factor
        return derivatives


@dataclass(frozen=True, kw_only=True)
class Terrain(PlateOperation):
    """Derive slope, aspect, hillshade, curvature, roughness and position from heights.

    The method `plate` uses the filters of `smooth`. It is the most accurate on smooth ground, but
    rings beside walls. `facet` uses the fits of `robust`, which keep to one side of a wall: planes,
    and quadrics for curvatures. `horn` is the fastest, and uses Horn's 3x3 gradient as `gdaldem`
    does; its curvatures take their second derivatives from Evans's 3x3 least-squares quadratic.
    Roughness and topographic position follow `scale`, whatever the method, and are in the unit of
    the heights.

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
    is_cheap = True
    references = (papers.MINIMAL_CURVATURE, papers.ROBUST_FACETS)
    revision = 2  # Revision 1 gave an aspect to level ground, and rounded angles otherwise.
    variables = {
        "slope": Output("angle from the horizontal", "degree", default=True),
        "slope_percent": Output("rise over a horizontal run of 100", "percent"),
        "aspect": Output(
            "downhill direction, clockwise from grid north; missing if level", "degree"
        ),
        "hillshade": Output("brightness under the sun, from 0 to 1", "1"),
        "multidirectional_hillshade": Output("brightness under four suns, from 0 to 1", "1"),
        "profile_curvature": Output("curvature down the slope, positive if convex", "1/({length})"),
        "plan_curvature": Output("curvature of the contour, positive on spurs", "1/({length})"),
        "mean_curvature": Output("mean curvature, positive if convex", "1/({length})"),
        "roughness": Output("RMS distance of the heights around from their plane"),
        "topographic_position": Output("height above the smoothed surface, positive on ridges"),
    }

    method: str = option(
        "plate",
        Choice("plate", "facet", "horn"),
        "How derivatives are found; sigma, stiffness and tolerance are for plate alone.",
    )
    window: int = option(
        5, Whole(3, 11, odd=True), "The side of a facet in pixels, for the method facet."
    )
    z_factor: float | None = option(
        None,
        Real(above=True),
        "Map units (metres, on a grid in degrees) per unit of height, in place of the conversion.",
    )
    azimuth: float = option(
        315.0, Real(0, 360), "The sun's direction, in degrees clockwise from north."
    )
    altitude: float = option(45.0, Real(0, 90), "The sun's angle above the horizon, in degrees.")
    scale: int = option(
        2, Whole(1, 2 * MAX_SIGMA), "The radius, in pixels, of roughness and topographic position."
    )

    def check(self) -> None:
        defaults = self.defaults()
        for name, method in METHOD_OF_OPTION.items():
            if method != self.method and getattr(self, name) != defaults[name]:
                raise InputError(f"{name} is an option of the method {method}, not {self.method}")
        super().check()

    @property
    def halo(self) -> int:
        halo = self.window - 1 if self.method == "facet" else 1
        plates = (each.extension.halo for each in self._plates)
        return max(halo, self.scale * (ROUGHNESS in self.wanted), *plates)

    @property
    def _of_derivatives(self) -> list[str]:
        return [name for name in self.wanted if name not in (ROUGHNESS, POSITION)]

    @property
    def _surroundings(self) -> Terrain:
        """The plate that weighs a pixel about as the mean within `scale` of it does."""
        return Terrain(sigma=self.scale / 2)

    @property
    def _plates(self) -> list[Terrain]:
        """Those whose filters are applied."""
        own = [self] if self.method == "plate" and self._of_derivatives else []
        return [*own, self._surroundings] if POSITION in self.wanted else own

    @property
    def is_bitwise_tileable(self) -> bool:
        return all(super(Terrain, each).is_bitwise_tileable for each in self._plates)

    def working_values(self, rows: int, columns: int) -> float:
        of_roughness = ROUGHNESS_COPIES * rows * columns * (ROUGHNESS in self.wanted)
        if self._plates:
            return of_roughness + super().working_values(rows, columns)
        results, padded = len(self.wanted) * rows * columns + of_roughness, columns + 64
        if self.method == "facet":
            return results + 20 * (rows + self.window) * padded
        return results + 64 * (min(rows, _strip_rows(columns)) + 2) * padded

    @property
    def prepares_from_pixels(self) -> bool:
        return False

    def prepare(self, image: xr.DataArray, context: ImageContext) -> TerrainState:
        from facetflow.raster.description import RasterDescription
        from facetflow.raster.grid import caveats
        from facetflow.raster.grid.spacing import Spacing

        raster = RasterDescription.of(image)
        events.advise(raster.colour_caveats())
        events.advise(caveats.length_caveats(raster.grid))
        events.advise(() if self.z_factor else raster.height_caveats())
        events.advise(caveats.direction_caveats(raster.grid) if "aspect" in self.wanted else ())
        z_factor = (self.z_factor or raster.height_factor) * (-1 if raster.is_depth else 1)
        return TerrainState(Spacing.by_compass(raster.grid), z_factor)

    def block(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        methods = {"plate": self._by_plate, "facet": self._by_facets, "horn": self._by_horn}
        results = methods[self.method](plane, origin, state) if self._of_derivatives else {}
        return results | self._relief(plane, origin, state)

    def _relief(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        results: Arrays = {}
        if ROUGHNESS in self.wanted:
            from facetflow.kernels.terrain.relief import roughness

            results[ROUGHNESS] = roughness(plane, self.scale)
        if POSITION in self.wanted:
            smooth = self._surroundings.apply_filters(plane, origin, state.spacing, ["value"])
            results[POSITION] = (plane - smooth["value"]) * math.copysign(1, state.z_factor)
        return with_holes(plane, results) if results else results

    def _by_plate(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        from facetflow.kernels.terrain.measures import is_level

        names, spacing = _derivatives_for(self.wanted), state.spacing
        per_pixel = self.apply_filters(plane, origin, spacing, spacing.pixel_derivatives_for(names))
        derivatives = state.on_the_ground(per_pixel, names, origin)
        del per_pixel
        results = self._measures(self._of_derivatives, derivatives)
        if "aspect" in results and self.revision >= 2:
            # The filters' tails carry a trace of a shore's slope far out over a lake.
            radius = max(1, round(LEVEL_RADIUS * max(self.smoothing_lengths())))
            results["aspect"][is_level(plane, min(radius, self.halo))] = math.nan
        return with_holes(plane, results)

    def _by_facets(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        from facetflow.kernels.terrain import facets

        curvatures = [name for name in self.wanted if name in CURVATURES]
        others = [name for name in self._of_derivatives if name not in CURVATURES]
        results: Arrays = {}
        for outputs, fit in ((curvatures, facets.of_quadrics), (others, facets.of_planes)):
            if outputs:
                names = _derivatives_for(outputs)
                derivatives = state.on_the_ground(fit(plane, self.window), names, origin)
                results |= self._measures(outputs, derivatives)
        return with_holes(plane, results)

    def _by_horn(self, plane: FloatArray, origin: TileOrigin, state: TerrainState) -> Arrays:
        import numpy as np

        from facetflow.kernels.terrain import horn

        names, height = _derivatives_for(self.wanted), _strip_rows(plane.shape[1])
        results = {name: np.empty(plane.shape, plane.dtype) for name in self._of_derivatives}
        for top in range(0, len(plane), height):
            rows = slice(top, top + height)
            per_pixel = horn.gradient(plane, rows)
            if "dxx" in names:
                per_pixel |= horn.second_derivatives(plane, rows)
            derivatives = state.on_the_ground(
                per_pixel, names, replace(origin, row=origin.row + top)
            )
            strips = with_holes(plane[rows], self._measures(self._of_derivatives, derivatives))
            for name, strip in strips.items():
                results[name][rows] = strip
        return results

    def _measures(self, outputs: Sequence[str], derivatives: Arrays) -> Arrays:
        from facetflow.kernels.terrain import angles, measures

        formulas = {name: getattr(measures, name) for name in outputs}
        for name in formulas.keys() & {"hillshade", "multidirectional_hillshade"}:
            formulas[name] = partial(formulas[name], azimuth=self.azimuth, altitude=self.altitude)
        if self.revision >= 2:
            formulas |= {"slope": angles.slope, "aspect": angles.aspect}
        return {name: formulas[name](derivatives) for name in outputs}


def _derivatives_for(outputs: Sequence[str]) -> list[str]:
    return ["dx", "dy"] if CURVATURES.isdisjoint(outputs) else ["dx", "dy", "dxx", "dxy", "dyy"]


def _strip_rows(columns: int) -> int:
    return max(STRIP_PIXELS // columns, LEAST_STRIP_ROWS)
