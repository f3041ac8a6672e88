"""An image's coordinate reference system (CRS), which CF keeps in a "grid mapping" coordinate."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from facetflow.errors import import_optional
from facetflow.raster.arrays import Attributes, FloatArray

if TYPE_CHECKING:
    from pyproj import CRS

GRID_MAPPING = "spatial_ref"  # The name that facetflow gives the coordinate, as rioxarray does.
GEOGRAPHIC_NAMES = {"lat", "latitude", "lon", "long", "longitude"}


class Ellipsoid(NamedTuple):
    """The semi-axes of the Earth's figure, in metres."""

    major: float
    minor: float

    def metres_per_degree(self, latitude: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the length of a degree of longitude, and of a degree of latitude."""
        major, minor = self
        angle = np.radians(np.clip(latitude, -89.9999, 89.9999))  # A pole has no east.
        root = np.hypot(major * np.cos(angle), minor * np.sin(angle))
        parallel_radius = major**2 / root * np.cos(angle)
        meridional_radius = (major * minor) ** 2 / root**3
        return np.radians(parallel_radius), np.radians(meridional_radius)


WGS84 = Ellipsoid(6378137.0, 6356752.314245179)


def grid_mapping_name(image: xr.DataArray) -> Hashable | None:
    names = image.attrs.get("grid_mapping"), GRID_MAPPING, "crs"
    return next((name for name in names if name in image.coords), None)


def grid_mapping(image: xr.DataArray) -> Attributes:
    """Return the attributes of an image's grid mapping; they are empty if it has none."""
    name = grid_mapping_name(image)
    return image.coords[name].attrs if name else {}


def _parse(wkt: str) -> "CRS":
    return import_optional("pyproj", "geo", "reading a CRS").CRS.from_user_input(wkt)


def crs_of(image: xr.DataArray) -> "CRS | None":
    mapping = grid_mapping(image)
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    return _parse(wkt) if wkt else None


def crs_name(crs: "CRS") -> str:
    """Return a code such as "EPSG:32633", or else the name. A compound CRS lists its parts."""
    parts = crs.sub_crs_list or [crs]
    return " + ".join(":".join(each.to_authority() or ()) or str(each.name) for each in parts)


def same_horizontal_crs(one: "CRS", other: "CRS") -> bool:
    """Return whether x and y mean the same in two systems, whatever their vertical parts."""
    one, other = (each.to_2d() for each in (one, other))
    one, other = ((each.is_bound and each.source_crs) or each for each in (one, other))
    if one.equals(other, ignore_axis_order=True):
        return True
    return (code := one.to_authority()) is not None and code == other.to_authority()


def cf_attributes(wkt: str) -> tuple[Attributes, dict[str, Attributes]]:
    """Return the CF attributes of a CRS's grid mapping, and those of its axes "X" and "Y"."""
    crs = _parse(wkt)
    with warnings.catch_warnings(action="ignore"):  # What CF cannot express stays in the WKT.
        mapping = crs.to_cf()
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
    return mapping | {"crs_wkt": wkt, "spatial_ref": wkt}, dict(axes)


def numeric_axis(image: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """Return the coordinate along a dimension, if there is one and it holds numbers."""
    return image[dim] if dim in image.coords and image[dim].dtype.kind in "iuf" else None


def geographic_ellipsoid(image: xr.DataArray) -> Ellipsoid | None:
    """Return the ellipsoid if x and y are in degrees, or else None. The default is WGS 84."""
    if crs := crs_of(image):
        shape = crs.ellipsoid if crs.is_geographic else None
        return Ellipsoid(shape.semi_major_metre, shape.semi_minor_metre) if shape else None
    mapping = grid_mapping(image)
    axes = [axis for dim in image.dims[-2:] if (axis := numeric_axis(image, dim)) is not None]
    units = [str(each.attrs["units"]).lower() for each in axes if "units" in each.attrs]
    named = any(str(each.name).lower() in GEOGRAPHIC_NAMES for each in axes)
    in_degrees = any(each.startswith("degree") for each in units) if units else named
    if not in_degrees and mapping.get("grid_mapping_name") != "latitude_longitude":
        return None
    if not (major := float(mapping.get("semi_major_axis", mapping.get("earth_radius", 0)))):
        return WGS84
    flattening = 1 / (float(mapping.get("inverse_flattening", 0)) or np.inf)
    return Ellipsoid(major, float(mapping.get("semi_minor_axis", major * (1 - flattening))))
