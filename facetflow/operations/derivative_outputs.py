"""The physical derivatives, which both `smooth` and `robust` offer as outputs."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations.declaration import Output

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.grid.spacing import Spacing

DERIVATIVES = {
    "dx": Output("derivative along map x", "{value}/({length})"),
    "dy": Output("derivative along map y", "{value}/({length})"),
    "dxx": Output("second derivative along map x", "{value}/({length})^2"),
    "dxy": Output("mixed second derivative", "{value}/({length})^2"),
    "dyy": Output("second derivative along map y", "{value}/({length})^2"),
}
Z_DERIVATIVES = {
    "dz": Output("derivative along z, with ndim=3", "{value}/({depth})"),
    "dzz": Output("second derivative along z, with ndim=3", "{value}/({depth})^2"),
    "dxz": Output("mixed second derivative along map x and z", "{value}/({length})/({depth})"),
    "dyz": Output("mixed second derivative along map y and z", "{value}/({length})/({depth})"),
}
IN_PLANE_PART = {"dxz": "dx", "dyz": "dy"}  # Of which these are the derivatives along z.


def spacing_for(image: xr.DataArray, wanted: Collection[str]) -> Spacing:
    """Return the spacing that these outputs need, and warn if it may not be the ground's."""
    from facetflow.raster.description import RasterDescription
    from facetflow.raster.grid.caveats import length_caveats
    from facetflow.raster.grid.spacing import Spacing

    grid = RasterDescription.of(image).grid
    if {*DERIVATIVES, *IN_PLANE_PART}.isdisjoint(wanted):
        return Spacing.in_pixels(grid)
    events.advise(length_caveats(grid))
    return Spacing.of(grid)
