"""`RasterDescription`: all that operations and writers need to know of an image but its pixels.

Readers and users hand over labelled arrays in many conventions. `images.standardised` brings the
labels into one form, and this reads that form. Nothing else interprets them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from facetflow.raster.axes import LeadingAxis
from facetflow.raster.bands import Bands
from facetflow.raster.dimensions import RGB
from facetflow.raster.grid.grid import Grid
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity
from facetflow.raster.units import metres_in


@dataclass(frozen=True)
class RasterDescription:
    grid: Grid  # Where the pixels lie: the CRS, the coordinates and their units.
    quantity: Quantity  # What the values are.
    packing: Packing  # How the array's numbers give those values, and which are missing.
    bands: Bands
    leading_axes: tuple[LeadingAxis, ...]  # Depth, time, channels and any others.

    @classmethod
    def of(cls, image: xr.DataArray) -> "RasterDescription":
        """Describe a standardised image whose plane is last."""
        packing = Packing.from_attributes(image.attrs)
        bands, leading_axes = Bands.of(image), LeadingAxis.all_of(image)
        return cls(Grid.of(image), Quantity.of(image), packing, bands, leading_axes)

    @property
    def height_units(self) -> str | None:
        """The values' own unit, or else that of the CRS's vertical axis."""
        vertical, of_bands = self.grid.vertical_axis, self.bands.units
        of_only_band = of_bands[0] if len(self.bands.tags) == 1 and of_bands else None
        return self.quantity.units or of_only_band or (vertical and vertical.unit_name) or None

    @property
    def is_depth(self) -> bool:
        if self.quantity.positive_down is not None:
            return self.quantity.positive_down
        return bool((vertical := self.grid.vertical_axis) and vertical.direction == "down")

    @property
    def height_factor(self) -> float:
        """The grid's units of length in one of height. Heights without one are in the CRS's."""
        height = metres_in(self.height_units or self.grid.crs_length_units)
        length = metres_in(self.grid.length_units)
        return height / length if height and length else 1.0

    def colour_caveats(self) -> Iterator[str]:
        """Yield a warning if the image holds colours, for an operation that needs heights."""
        if set(RGB) <= {each.lower() for each in self.bands.colours}:
            yield (
                "this is a colour image, and each colour is taken for a height; if the colours "
                "encode heights, as in Terrain-RGB, decode them first"
            )

    def height_caveats(self) -> Iterator[str]:
        """Yield the reasons why `height_factor` may be wrong."""
        height, length = self.height_units, self.grid.length_units
        remedy = "so heights are taken to be in the map's unit; if they are not, give z_factor"
        if len(self.bands.units) > 1:
            yield f"the bands differ in units ({', '.join(self.bands.units)}), {remedy}"
        elif height and length and self.grid.has_coordinates and height != length:
            for of, unit in (("heights", height), ("coordinates", length)):
                if not metres_in(unit):
                    yield f"the unit {unit!r} of the {of} is no known length, {remedy}"
