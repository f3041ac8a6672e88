"""The `fill` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Real, Whole, option
from facetflow.operations.whole_image import Solution, SolvingOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.tiling.blocks import Arrays, TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class Fill(SolvingOperation):
    """Fill voids of any size with the thin plate that passes through the valid pixels.

    Valid pixels keep their very bits. By default a void that reaches the image's border, such as
    the collar around a survey, stays missing. The plate is solved when the function is called;
    for a Dask array it is kept under Dask's `temporary-directory`.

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
        "filled": Output("1 where a value was made up, else 0", "1", dtype="uint8", missing=255),
    }
    fills, copies, stored_bytes = True, 4, 9

    tension: float = option(
        0.0, Real(0, 1), "The share of membrane energy; it limits overshoot beside cliffs."
    )
    voids: str = option("enclosed", Choice("enclosed", "all"), "Which voids to fill.")
    max_size: int | None = option(
        None, Whole(1, 2**62), "The most pixels in a void that is filled."
    )

    def survey(self, image: xr.DataArray, whole: ImageContext) -> Solution:
        from facetflow.outofcore import fill, voids

        choice = voids.Choice(self.voids == "all", self.max_size or math.inf)
        return Solution(*fill.fill(whole, choice, self.tension, self.tolerance))

    def block(self, plane: Plane, place: TileOrigin, survey: Solution) -> Arrays:
        import numpy as np

        missing, image = ~np.isfinite(plane), plane.copy()
        filled = np.zeros(plane.shape, np.uint8)
        if missing.any():
            chosen = survey.read("chosen", place, plane.shape) > 0
            solved = survey.read("values", place, plane.shape) if chosen.any() else np.nan
            np.copyto(image, np.where(chosen, solved, np.nan), where=missing, casting="same_kind")
            filled[missing] = np.where(chosen[missing], 1, 255)
        return {"image": image, "filled": filled}
