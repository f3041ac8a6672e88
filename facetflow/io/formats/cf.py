"""Find an image's coordinates and grid mapping among the variables of NetCDF or Zarr groups.

xarray decodes the values. It is not asked to open the group, as it would read every axis before its
size is checked, refuse a group for one odd variable, and not look into the groups above.
"""

import contextlib
import posixpath
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import xarray as xr

from facetflow.io.source import Source
from facetflow.raster import dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.grid import conventions
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.grid.grid import LATITUDE_NAMES, LONGITUDE_NAMES
from facetflow.raster.units import degrees_in, metres_in

# These state the size of pixels, so a group does not hand them on to the groups below it.
NOT_INHERITED = (*conventions.TRANSFORM_NAMES, "GeoTransform", "spatial:shape", "proj:shape")
SWATH_GROUPS = ("navigation_data", "geolocation_data", "geolocation")  # As NASA names them.


class Hierarchy(Protocol):
    """The groups of a file. Paths start with a slash, at its root."""

    def variable(self, path: str) -> xr.Variable | None:
        """Return a variable as it is stored, without reading it."""

    def attributes(self, group: str) -> Attributes: ...


@dataclass(frozen=True)
class Group:
    hierarchy: Hierarchy
    path: str
    members: Mapping[str, xr.Variable]

    def images(self) -> list[str]:
        """Return the sorted names of the variables that are images, and no coordinates."""
        bounds = {each.attrs.get("bounds") for each in self.members.values()}
        others = {*bounds, *self._listed_coordinates()}
        return sorted(
            name
            for name, each in self.members.items()
            if each.ndim >= 2 and each.dtype.kind not in "SUOT" and name not in others
        )

    def labelled(self, source: Source) -> Source:
        """Return the source of one of the images, with all that the file says of its place."""
        image = self.members[source.name]
        dimensions.check_shape(image.shape)
        declared = conventions.mapping_names(image.attrs.get("grid_mapping"))
        mappings: dict[Hashable, xr.Variable] = {
            name: xr.Variable((), 0, found.attrs)
            for name in declared or (GRID_MAPPING, "crs")
            if (found := self._find(name)) is not None
        }
        coords = self._coordinates(source.name, [n for each in declared.values() for n in each])
        coords |= {name: each for name, each in mappings.items() if name in coords}
        inherited: dict[Hashable, object] = {}
        for group in reversed(list(self._lineage())):
            inherited = {k: v for k, v in inherited.items() if k not in NOT_INHERITED}
            inherited |= self.hierarchy.attributes(group)
        is_implied = not {*coords, *mappings} <= set(self.members)
        source = replace(source, coords=coords, grid_is_implied=is_implied)
        return replace(source, neighbours=mappings, inherited=inherited)

    def _lineage(self) -> Iterator[str]:
        """Yield this group's path, and then those of the groups above it."""
        yield (path := self.path)
        while path != "/":
            yield (path := posixpath.dirname(path))

    def _find(self, reference: str) -> xr.Variable | None:
        """Return the variable at a path, or else the nearest one of that name (CF 2.7)."""
        if reference in self.members:
            return self.members[reference]
        groups = [self.path] if "/" in reference else list(self._lineage())[1:]
        paths = (posixpath.normpath(posixpath.join(group, reference)) for group in groups)
        return next((v for v in map(self.hierarchy.variable, paths) if v is not None), None)

    def _listed_coordinates(self) -> list[str]:
        owners = [self.hierarchy.attributes(self.path), *(v.attrs for v in self.members.values())]
        return [name for attrs in owners for name in str(attrs.get("coordinates", "")).split()]

    def _unlisted_geolocation(self, image: xr.Variable) -> list[str]:
        """Return what may be the latitude and longitude of an image that nothing else places."""
        axes = (self._find(str(dim)) for dim in image.dims[-2:])
        units = [each.attrs.get("units") for each in axes if each is not None]
        if "grid_mapping" in image.attrs or any(metres_in(u) or degrees_in(u) for u in units):
            return []
        found = [
            name
            for name, each in self.members.items()
            if name.lower() in LATITUDE_NAMES | LONGITUDE_NAMES
            or re.fullmatch("degrees?_(north|east)", str(each.attrs.get("units")))
        ]
        beside = [f"../{group}/{n}" for group in SWATH_GROUPS for n in ("latitude", "longitude")]
        return found or (beside if self.path != "/" else [])

    def _coordinates(self, name: str, of_mappings: list[str]) -> Coordinates:
        image, coords = self.members[name], Coordinates()
        references = [*map(str, image.dims), *self._listed_coordinates(), *of_mappings]
        references += self._unlisted_geolocation(image)
        for reference in dict.fromkeys(each for each in references if each != name):
            if (found := self._find(reference)) is None:
                continue
            dims = found.dims[:-1] if found.dtype == "S1" else found.dims  # Text, by characters.
            if all(image.sizes.get(dim) == found.sizes[dim] for dim in dims):
                coords[posixpath.basename(reference)] = _decoded(found)
        return coords


def _decoded(stored: xr.Variable) -> xr.Variable:
    """Return a coordinate's values. One as large as the image stays lazy."""
    stored = stored.copy(deep=False)
    stored.attrs = {k: v for k, v in stored.attrs.items() if k not in ("bounds", "coordinates")}

    def decode(as_dates: bool) -> xr.Variable:
        alone = xr.Dataset({"": stored})
        found = xr.decode_cf(alone, decode_times=as_dates, decode_timedelta=False).variables[""]
        return found if found.ndim > 1 else found.load()

    with contextlib.suppress(ValueError, OverflowError, ImportError):
        return decode(as_dates=True)
    return decode(as_dates=False)  # Such as "months since", which gives no exact dates.
