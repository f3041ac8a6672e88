"""The `rescale` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from facetflow.errors import InputError
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Name, Real, option, where_option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, Attributes, FloatArray
    from facetflow.tiling.blocks import TileOrigin

ANY_NUMBER = Real(-math.inf)
OPPOSITES = {"up": "down", "down": "up"}


@dataclass(frozen=True, kw_only=True)
class Rescale(Operation):
    """Multiply the values by a scale, add an offset, and name their new unit.

    With `units` alone, a length or an angle is converted from the image's own unit, and an image
    that has no unit only gets the name. A negative scale turns depths into heights.

    Examples
    --------
    >>> ff.rescale(np.full((2, 2), 100.0), scale=0.3048, units="m")["image"].item(0, 0)
    30.48
    """

    name = "rescale"
    variables = {"image": Output("the image times the scale, plus the offset", default=True)}
    copies = 3
    is_cheap = True

    scale: float | None = option(
        None, ANY_NUMBER, "The factor; by default 1, or that from the image's unit to `units`."
    )
    offset: float = option(0.0, ANY_NUMBER, "What is added after that, in the new unit.")
    units: str | None = option(None, Name(), "The unit of the result; by default the image's.")
    where: RasterLike | None = where_option()

    @property
    def halo(self) -> int:
        return 0

    @property
    def mixes_pixels(self) -> bool:
        return False

    def for_image(self, image: xr.DataArray) -> Self:
        from facetflow.raster.description import RasterDescription
        from facetflow.raster.units import degrees_in, metres_in

        own = self.units and self.scale is None and RasterDescription.of(image).height_units
        if not own or own == self.units:
            return self
        for size_of in (metres_in, degrees_in):
            if (before := size_of(own)) and (after := size_of(self.units)):
                return self._copy_with({"scale": before / after})
        if self.offset:
            return self
        raise InputError(f"rescale cannot convert {own!r} to {self.units!r}; give the scale")

    def image_attributes(self, attrs: Attributes) -> Attributes:
        changed = {"units": self.units} if self.units else {}
        if (self.scale or 0) < 0 and (sign := str(attrs.get("positive")).lower()) in OPPOSITES:
            changed["positive"] = OPPOSITES[sign]
        return {**attrs, **changed}

    def block(self, plane: FloatArray, origin: TileOrigin, state: None) -> Arrays:
        import numpy as np

        values = np.where(np.isfinite(plane), plane, np.float64(np.nan))
        values *= 1.0 if self.scale is None else self.scale
        values += self.offset
        return {"image": values.astype(plane.dtype)}
