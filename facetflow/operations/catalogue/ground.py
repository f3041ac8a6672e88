"""The `ground` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations.declaration import Output
from facetflow.operations.options import Real, option, where_option
from facetflow.operations.scratch_operations import PatchOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.ground import ImageGround
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

TASK_BYTES = 160 * 2**20
SCRATCH_SHARE = 1.6  # The patches with their margins, and the coarser levels.
COARSEST_PIXELS = 8.0  # In metres. Larger ones seldom show the ground between objects.


@dataclass(frozen=True, kw_only=True)
class Ground(PatchOperation):
    """Take buildings, plants and false returns off a surface model, and leave the bare earth.

    It needs no settings. Cliffs, embankments and heaps stay, and so does a forest through which no
    ground shows. Bare pixels keep their bits, and voids stay missing. Under an object the ground is
    a membrane, which leaves no craters. It lies above the surface only at a false return far below
    the ground, where `height` is negative.

    Heights are converted to metres, and are taken to be in the map's unit if they name none. The
    attribute `facetflow_ground` records what was found. All is found when the function is called;
    a Dask array is first stored under Dask's `temporary-directory`.

    Examples
    --------
    >>> surface = np.tile(100 + 0.1 * np.arange(80), (80, 1))
    >>> surface[30:50, 30:50] = 112
    >>> result = ff.ground(surface, pixel_size=1, outputs=["image", "objects"])
    >>> round(result["image"].item(40, 40), 1), int(result["objects"].sum())
    (104.0, 400)
    """

    name = "ground"
    variables = {
        "image": Output("the bare earth", default=True),
        "height": Output("the surface's height above the bare earth", outside_mask=0),
        "objects": Output(
            "1 where an object was removed, else 0", "1", dtype="uint8", missing=255, outside_mask=0
        ),
    }
    copies, overlap_cost = 7, 0.2

    size: float | None = option(
        None,
        Real(1, 10_000),
        "The width of the widest objects, in metres. Whatever is wider stays, such as a mesa.",
    )
    min_height: float = option(
        0.2, Real(0.1, 1000), "The height of the lowest objects, in metres. Lower ones stay."
    )
    pixel_size: float | None = option(
        None, Real(1e-3, 1e4), "The side of a pixel in metres, in place of the coordinates'."
    )
    z_factor: float | None = option(
        None, Real(above=True), "The metres in a unit of height, in place of the conversion."
    )
    where: RasterLike | None = where_option()

    def prepare_bytes(self) -> int:
        return TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return int(SCRATCH_SHARE * image.nbytes)

    def _scales(self, image: xr.DataArray) -> tuple[float, float]:
        """Return the metres in a pixel, and in a unit of the values."""
        from facetflow.raster.description import RasterDescription
        from facetflow.raster.grid import caveats
        from facetflow.raster.grid.spacing import Spacing
        from facetflow.raster.units import metres_in

        raster = RasterDescription.of(image)
        grid, advice = raster.grid, [] if self.z_factor else list(raster.height_caveats())
        if not self.pixel_size:
            advice += caveats.length_caveats(grid)
            if not grid.has_coordinates and not grid.latitude_and_longitude:
                advice += [
                    "ground takes the pixels to be 1 m wide; if they are not, give pixel_size"
                ]
        middle = (length // 2 for length in image.shape[-2:])
        step = self.pixel_size or Spacing.of(grid).side(*middle) * (
            metres_in(grid.length_units) or 1
        )
        if step > COARSEST_PIXELS:
            advice += [f"in pixels of {step:.3g} m, ground can tell few objects from the terrain"]
        events.advise(advice)
        factor = self.z_factor or metres_in(raster.height_units or grid.crs_length_units) or 1.0
        return step, -factor if raster.is_depth else factor

    def prepare(self, image: xr.DataArray, context: ImageContext) -> ImageGround:
        from facetflow.outofcore.ground import find_ground
        from facetflow.solvers.ground.patch import Level

        step, factor = self._scales(image)
        ground = find_ground(context, Level(step, self.min_height, self.size), factor)
        if ground.report and not (ground.report["objects"] or ground.report["false_returns"]):
            events.advise(["ground finds no objects, and changes nothing"])
        return ground

    def block(self, plane: FloatArray, origin: TileOrigin, ground: ImageGround) -> Arrays:
        import numpy as np

        is_valid = np.isfinite(plane)
        metres = ground.heights.read(origin.box(plane.shape), plane.dtype)
        image = np.where(is_valid, plane - metres / plane.dtype.type(ground.factor), np.nan)
        height = plane - image if ground.factor > 0 else image - plane
        objects = np.where(is_valid, height > 0, np.uint8(255))
        return {"image": image, "height": height, "objects": objects}
