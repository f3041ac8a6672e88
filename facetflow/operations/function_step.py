"""The operation that `step` makes of a user's function."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from facetflow.errors import InputError, JobError
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import where_option

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, Attributes, FloatArray
    from facetflow.raster.boxes import Box
    from facetflow.raster.occupancy import Occupancy
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


class Holes(NamedTuple):
    """What a function does with missing pixels."""

    spread: bool  # Beyond its halo.
    stay_empty: bool  # Where a block has no others.


@dataclass(frozen=True, kw_only=True)
class FunctionStep(Operation):
    """Each step is a subclass, which sets `name`, `halo`, `function` and `units`."""

    function: ClassVar[Callable[[FloatArray], ArrayLike]]
    units: ClassVar[str | None]
    variables = {"image": Output("the function's result", default=True)}
    copies = 8
    fills = True  # It may. `occupancy_after` finds out how far.

    where: RasterLike | None = where_option()

    @property
    def mixes_pixels(self) -> bool:
        return any(self.halos)

    @property
    def is_bitwise_tileable(self) -> bool:
        return not self.mixes_pixels  # Running sums and FFTs round otherwise in another tile.

    def image_attributes(self, attrs: Attributes) -> Attributes:
        return {**attrs, "units": self.units} if self.units else attrs

    def recorded_settings(self) -> dict[str, object]:
        return {**super().recorded_settings(), "halo": self.halo}

    def occupancy_after(self, occupancy: Occupancy) -> Occupancy:
        from scipy import ndimage

        from facetflow.raster import boxes
        from facetflow.raster.occupancy import Occupancy

        if occupancy.exists is None or not (occupancy.absent_is_missing and self._keeps_empty()):
            return Occupancy()
        halo = boxes.padded(self.halos, occupancy.exists.ndim, 0)
        sizes = [2 * each + 1 for each in boxes.cell_counts(halo, occupancy.object_shape)]
        return replace(occupancy, exists=ndimage.maximum_filter(occupancy.exists, sizes))

    def _keeps_empty(self) -> bool:
        """Return whether a block without any value stays so. It is then never computed."""
        import numpy as np

        empty = np.full([2 * each + 8 for each in self.halos], np.nan, np.float32)
        try:
            with warnings.catch_warnings(action="ignore"):
                return bool(np.isnan(self.apply(empty, ())).all())
        except JobError:
            return True

    def prepare(self, image: xr.DataArray, context: ImageContext) -> Holes:
        from facetflow.operations.halo_check import check_halo

        return Holes(check_halo(self.name, self.apply, self.halos, context), self._keeps_empty())

    def block(self, plane: FloatArray, origin: TileOrigin, holes: Holes) -> Arrays:
        import numpy as np

        is_valid = np.isfinite(plane)
        if holes.stay_empty and not is_valid.any():
            return {"image": np.full_like(plane, np.nan)}
        if holes.spread and not is_valid.all():
            raise InputError(
                f"the step {self.name} spreads a missing pixel beyond its halo, as running sums, "
                "FFTs and means of the whole plane do; have it replace NaN, or fill all voids first"
            )
        return {"image": self.apply(plane, origin.tile or origin.box(plane.shape))}

    def apply(self, block: FloatArray, place: Box) -> FloatArray:
        """Call the function on a copy of a block, and check what it returns."""
        import numpy as np

        from facetflow.raster import boxes

        try:
            result = np.asanyarray(type(self).function(np.where(np.isinf(block), np.nan, block)))
            if result.shape != block.shape or result.dtype.kind not in "biuf":
                raise ValueError(
                    f"it must return real numbers of the shape {block.shape}, and gave "
                    f"{result.dtype} of the shape {result.shape}"
                )
        except Exception as error:  # The user's code may fail in any way.
            failure = f"{type(error).__name__}: {error}"
            raise JobError(
                f"the step {self.name} failed in the tile {boxes.as_text(place)} ({failure})"
            ) from error
        return np.ma.filled(result.astype(block.dtype), np.nan)
