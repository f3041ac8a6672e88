"""The `fill` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Real, Whole, option, where_option
from facetflow.operations.whole_image import WholeImageOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.fill import FilledVoids
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class Fill(WholeImageOperation):
    """Fill voids of any size with the thin plate that passes through the valid pixels.

    Valid pixels are not changed. By default a void that reaches the image's border, such as
    the collar around a survey, stays missing. The plate is solved when the function is called;
    for a Dask array it is kept, with a copy of the input, under Dask's `temporary-directory`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(5.0), np.arange(5.0))
    >>> ramp[2, 1:4] = np.nan
    >>> ff.fill(ramp)["image"].values[2].round(4)
    array([2., 3., 4., 5., 6.])
    """

    name = "fill"
    variables = {
        "image": Output("the image with its voids filled", default=True),
        "filled": Output(
            "1 where a value was interpolated, else 0",
            "1",
            dtype="uint8",
            missing=255,
            outside_mask=0,
        ),
    }
    fills = True
    scratch_bytes_per_pixel = 9

    tension: float = option(
        0.0, Real(0, 1), "The share of membrane energy; it limits overshoot beside cliffs."
    )
    voids: str = option("enclosed", Choice("enclosed", "all"), "Which voids to fill.")
    max_size: int | None = option(
        None, Whole(1, 2**62), "The most pixels in a void that is filled."
    )
    where: RasterLike | None = where_option()

    def prepare(self, image: xr.DataArray, context: ImageContext) -> FilledVoids:
        from facetflow.outofcore.fill import fill
        from facetflow.outofcore.voids import VoidSelection

        selection = VoidSelection(at_border=self.voids == "all", max_size=self.max_size or math.inf)
        return fill(context, selection, self.tension, self.tolerance, context.rasters.get("where"))

    def block(self, plane: FloatArray, origin: TileOrigin, solved: FilledVoids) -> Arrays:
        import numpy as np

        from facetflow.raster.arrays import read_plane

        missing, image = ~np.isfinite(plane), plane.copy()
        filled, box = np.zeros(plane.shape, np.uint8), origin.box(plane.shape)
        if missing.any():
            is_filled = read_plane(solved.filled, box) > 0
            values = read_plane(solved.values, box) if is_filled.any() else np.nan
            np.copyto(image, np.where(is_filled, values, np.nan), "same_kind", where=missing)
            filled[missing] = np.where(is_filled[missing], 1, 255)
        return {"image": image, "filled": filled}
