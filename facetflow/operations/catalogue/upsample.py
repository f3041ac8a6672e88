"""The `upsample` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.derivative_outputs import spacing_for
from facetflow.operations.options import Whole, option
from facetflow.operations.thin_plate import PlateOperation, with_holes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class Upsample(PlateOperation):
    """Make pixels smaller, by evaluating the smooth bicubic surface of `smooth` between them.

    Each pixel becomes `factor` by `factor` pixels on the same ground, all missing if it was.
    The default `sigma` smooths a little; with 0 the surface passes through the pixels' values,
    which is more accurate on data without noise.

    Examples
    --------
    >>> ff.upsample(np.array([[0.0, 4, 8], [0, 4, 8]]))["image"].values[0].round(6)
    array([-1.,  1.,  3.,  5.,  7.,  9.])
    """

    name = "upsample"
    is_cheap = True
    references = (papers.MINIMAL_CURVATURE,)
    variables = {"image": Output("the surface on the finer grid", default=True)}

    factor: int = option(2, Whole(1, 16), "How many times finer the grid becomes.")

    @property
    def zoom(self) -> int:
        return self.factor

    @property
    def margin(self) -> int:
        return 1

    def prepare(self, image: xr.DataArray, context: ImageContext) -> Spacing:
        return spacing_for(image, self.wanted)

    def block(self, plane: FloatArray, origin: TileOrigin, spacing: Spacing) -> Arrays:
        from facetflow.kernels.plate.hermite import refine

        nodes = self.apply_filters(plane, origin, spacing, ["value", "r", "c", "rc"])
        return with_holes(plane, {"image": refine(nodes, self.factor)}, self.factor)
