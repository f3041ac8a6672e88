"""The coordinates that OME-Zarr has no place for, kept in an attribute of each pyramid level.

OME knows only axes that rise evenly, in the order y, x. It has no CRS, no degrees and no dates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from facetflow.io.attributes import json_attributes
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.ome_zarr.metadata import TYPES
from facetflow.raster import bands
from facetflow.raster.arrays import JsonObject
from facetflow.raster.axes import STEP
from facetflow.raster.dimensions import Coordinates, Dims
from facetflow.raster.grid.crs import GRID_MAPPING, grid_mapping_name
from facetflow.raster.grid.grid import Grid
from facetflow.raster.grid.slicing import pixel_number_name

ATTRIBUTE = "facetflow_labels"
DATES = xr.coders.CFDatetimeCoder()


class StoredCoordinate(NamedTuple):
    dims: list[str]
    values: object  # A number, a text, or nested lists of them. Dates are numbers, as in CF.
    attrs: JsonObject


@dataclass(frozen=True)
class ExtraCoordinates:
    """The content of the attribute. Results store these field names, so they must not change."""

    coords: dict[str, StoredCoordinate]  # Uneven axes by OME's names, scalars, the grid mapping.
    axes: dict[str, JsonObject]  # The attributes of y and x, and units that OME lacks for t and z.
    negated: list[str]  # The axes that fall, which OME gets with the opposite sign.
    transposed: bool  # Whether OME's "y" is the image's x.

    @classmethod
    def of(cls, image: xr.DataArray) -> "ExtraCoordinates":
        """Collect them from an image whose dimensions are in OME's order."""
        names, grid = metadata.axis_names(image), Grid.of(image)
        spacings = {
            name: metadata.spacing(image, dim) for dim, name in names.items() if name != "c"
        }
        coords = {}
        for name, each in image.coords.items():
            dims = [names[dim] for dim in each.dims]
            is_uneven = name in image.dims[:-2] and dims != ["c"] and not spacings[dims[0]]
            # Such as wavelengths, where OME has only the names of channels.
            is_measured = name in image.dims and dims == ["c"] and "units" in each.attrs
            is_scalar = not dims and name != grid_mapping_name(image)
            if (
                is_uneven
                or is_measured
                or name in (bands.COLOURS, bands.TAGS)
                or (is_scalar and name not in names.values())
            ):
                coded = DATES.encode(xr.Variable(dims, each.values, each.attrs))
                if coded.dtype.kind in "biufOU":
                    values = coded.values.astype(str) if coded.dtype == object else coded.values
                    stored = StoredCoordinate(dims, values.tolist(), json_attributes(coded.attrs))
                    coords[str(names.get(name, name))] = stored
        if grid.mapping:
            coords[GRID_MAPPING] = StoredCoordinate([], 0, json_attributes(grid.mapping))
        elif grid.is_geographic:
            coords[GRID_MAPPING] = StoredCoordinate(
                [], 0, {"grid_mapping_name": "latitude_longitude"}
            )
        plane = {each.dim: each.centres for each in (grid.y, grid.x)}
        axes = {names[d]: json_attributes(c.attrs) for d, c in plane.items() if c is not None}
        for dim in image.dims[:-2]:
            name, units = names[dim], image[dim].attrs.get("units")
            if units and spacings.get(name) and not metadata.unit_of(image, dim, TYPES[name])[0]:
                axes[name] = json_attributes({"units": units})
        return cls(
            coords,
            axes,
            negated=[name for name, each in spacings.items() if each and each[1] < 0],
            transposed=grid.x_comes_first,
        )

    @classmethod
    def from_json(cls, stored: JsonObject) -> "ExtraCoordinates":
        coords = {name: StoredCoordinate(*each) for name, each in stored["coords"].items()}
        return cls(coords, stored["axes"], stored["negated"], stored["transposed"])

    def restore(self, dims: Dims, from_ome: Coordinates) -> tuple[Dims, Coordinates]:
        """Return the image's own dimensions and coordinates, given those that OME holds."""
        coords = dict(from_ome)
        for dim in set(self.negated) & set(coords):
            axis = coords[dim]
            coords[dim] = xr.Variable([dim], -axis.values, axis.attrs, {STEP: -axis.encoding[STEP]})
        for dim in {"t", "z"} & set(self.axes):
            coords[dim].attrs |= self.axes[dim]
        for name, each in self.coords.items():
            coords[name] = DATES.decode(xr.Variable(*each)).load()
        own_names = dict(zip("yx", "xy" if self.transposed else "yx", strict=True))
        for name, axis in [(name, coords.pop(name)) for name in own_names if name in coords]:
            dim = own_names[name]
            if name in self.axes or GRID_MAPPING not in coords:
                attrs = {k: v for k, v in self.axes.get(name, {}).items() if k != STEP}
                coords[dim] = xr.Variable(dim, axis.values, attrs | axis.attrs, axis.encoding)
            else:  # A rotated grid; OME's scale and offset then count the pixels of level 0.
                coords[pixel_number_name(dim)] = xr.Variable(dim, axis.values)
        return tuple(own_names.get(str(dim), dim) for dim in dims), coords
