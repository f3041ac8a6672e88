"""The `background` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Raster, Real, option, where_option
from facetflow.operations.scratch_operations import PatchOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.background import ImageBackground
    from facetflow.outofcore.flat_field import FlatField
    from facetflow.raster.aligned_raster import AlignedRaster
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

BINS_IN_SIZE = 12  # At most.
TASK_BYTES = 48 * 2**20
SCRATCH_PER_BIN = 1.25  # In values: the bins, and the patches' nodes.


@dataclass(frozen=True, kw_only=True)
class Background(PatchOperation):
    """Subtract an uneven background, or divide it out as shading.

    The background is a thin plate that is fitted between the objects, in each plane. Noise does
    not bias it, and the objects may cover nearly half of the image. It follows smooth hills that
    are wider than `size`, but passes under clusters and sharp-edged objects up to thrice as wide.
    Division keeps a plane at the mean of its background. The attribute `facetflow_background`
    records what was found. All is fitted when the function is called; a Dask array is first
    stored under Dask's `temporary-directory`.

    With `flat`, nothing is fitted: the result is (image - dark) / (flat - dark), times the mean of
    that divisor. With `dark` alone, that is subtracted, and only `method="divide"` fits a plate.

    Examples
    --------
    >>> y, x = np.indices((256, 256))
    >>> cells = 50.0 * (np.hypot(y % 64 - 32, x % 64 - 32) < 12)
    >>> result = ff.background(cells + 100 + 0.2 * x)
    >>> bool(abs(result["image"] - cells).max() < 0.5)
    True
    """

    name = "background"
    variables = {
        "image": Output("the image without its background", default=True),
        "background": Output("the fitted surface, or else the flat or the dark frame"),
        "change": Output("that image less the input", outside_mask=0),
    }
    overlap_cost = -0.45  # A plane's probes cost as much as its first cell, and are taken once.

    size: float = option(48.0, Real(4, 4096), "The width of the widest objects, in pixels.")
    objects: str = option(
        "auto",
        Choice("auto", "bright", "dark"),
        "Whether the objects lie above or below the background; auto finds it for each plane.",
    )
    method: str = option(
        "subtract",
        Choice("subtract", "divide"),
        "Subtract stray light, or divide out shading, which also dims the objects.",
    )
    flat: RasterLike | None = option(
        None, Raster(), "A measured frame of an even scene, to divide by instead of a fit."
    )
    dark: RasterLike | float | None = option(
        None,
        Raster(or_number=Real(-math.inf)),
        "What the camera gives without light, as a frame or one number. It is subtracted first.",
    )
    where: RasterLike | None = where_option()

    def check(self) -> None:
        super().check()
        given = [
            name for name in ("size", "objects") if getattr(self, name) != self.defaults()[name]
        ]
        if given and not self.spans_image:
            frame = "flat" if self.flat is not None else "dark, unless the method is divide"
            raise InputError(
                f"{given[0]} is for a fitted background, and none is fitted with {frame}"
            )

    @property
    def spans_image(self) -> bool:
        return self.flat is None and (self.dark is None or self.method == "divide")

    @property
    def _bin_side(self) -> int:
        return math.ceil(self.size / BINS_IN_SIZE)

    def prepare_bytes(self) -> int:
        return TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return int(SCRATCH_PER_BIN * image.nbytes / self._bin_side**2) if self.spans_image else 0

    def _dark(self, context: ImageContext) -> AlignedRaster | float:
        return context.rasters.get("dark", self.dark if isinstance(self.dark, float) else 0.0)

    def prepare(
        self, image: xr.DataArray, context: ImageContext
    ) -> ImageBackground | FlatField | None:
        if self.flat is not None:
            from facetflow.outofcore.flat_field import measure_flat

            field = measure_flat(context, self._dark(context))
            if count := field.dead_pixels:
                events.advise([f"{count} of the flat frame's pixels are dead, and so are missing"])
            return field
        if not self.spans_image:
            return None
        from facetflow.outofcore.background import Settings, fit_background

        side = self._bin_side
        settings = Settings(self.size / side, side, self.objects, self.method == "divide")
        fitted = fit_background(context, settings, self._dark(context))
        events.advise(fitted.advice)
        return fitted

    def block(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        state: ImageBackground | FlatField | None,
        flat: FloatArray | None = None,
        dark: FloatArray | None = None,
    ) -> Arrays:
        import numpy as np

        from facetflow.outofcore.background import ImageBackground

        offset = np.asarray((self.dark or 0) if dark is None else dark, plane.dtype)
        is_valid = np.isfinite(plane) & np.isfinite(offset)
        plane = plane if is_valid.all() else np.where(is_valid, plane, np.nan)
        image, level = plane - offset, state.level(origin.plane) if state else 0
        if isinstance(state, ImageBackground):
            response = state.departure(origin.box(plane.shape), plane.dtype) + level
        else:
            response = np.zeros_like(plane) if flat is None else flat.astype(plane.dtype) - offset
        if self.method == "divide" or flat is not None:
            image *= level / np.where((response > 0) & np.isfinite(response), response, np.nan)
        else:
            image -= response
        results = {"image": image}
        if "background" in self.wanted:
            results["background"] = np.where(is_valid, response + offset, np.nan)
        return results | ({"change": image - plane} if "change" in self.wanted else {})
