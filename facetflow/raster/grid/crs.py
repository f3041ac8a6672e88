"""Coordinate reference systems (CRS), which CF keeps in a "grid mapping" coordinate."""

import contextlib
import functools
import importlib.util
import json
import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError, import_optional
from facetflow.raster.arrays import Attributes, FloatArray

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

GRID_MAPPING = "spatial_ref"  # The name that facetflow gives the coordinate, as rioxarray does.
WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")


def grid_mapping_name(image: xr.DataArray) -> Hashable | None:
    names = image.attrs.get("grid_mapping"), GRID_MAPPING, "crs"
    return next((name for name in names if name in image.coords), None)


def grid_mapping(image: xr.DataArray) -> Attributes:
    """Return the attributes of an image's grid mapping; they are empty if it has none."""
    name = grid_mapping_name(image)
    return image.coords[name].attrs if name else {}


def _pyproj() -> ModuleType:
    return import_optional("pyproj", "geo", "reading a CRS")


def parse_crs(given: object) -> "CRS":
    """Return the CRS for a code, WKT, PROJJSON, a PROJ string, or another library's object."""
    if hasattr(given, "to_wkt"):
        return _parse(given.to_wkt())
    return _parse(json.dumps(given, default=str) if isinstance(given, dict) else str(given))


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> "CRS":
    pyproj = _pyproj()
    try:
        with warnings.catch_warnings(action="ignore"):  # Of the old syntax "+init=".
            return pyproj.CRS.from_user_input(int(text) if text.isdecimal() else text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"the CRS {text!r:.60} is not understood") from None


def crs_of_mapping(mapping: Attributes) -> "CRS | None":
    """Return the CRS that a grid mapping gives as WKT, or else by CF's parameters.

    None is returned for parameters that pyproj does not know, or if it is not installed.
    """
    if wkt := next(filter(None, map(mapping.get, WKT_ATTRIBUTES)), None):
        return parse_crs(wkt)
    if "grid_mapping_name" not in mapping or not importlib.util.find_spec("pyproj"):
        return None
    return _from_cf(
        json.dumps({k: np.asarray(v).tolist() for k, v in mapping.items()}, default=str)
    )


@functools.lru_cache(maxsize=64)
def _from_cf(parameters: str) -> "CRS | None":
    pyproj = _pyproj()
    try:
        return parse_crs(pyproj.CRS.from_cf(json.loads(parameters)))  # As a plain CRS, no subclass.
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return None


@functools.lru_cache(maxsize=64)
def cf_attributes(wkt: str) -> tuple[Attributes, dict[str, Attributes]]:
    """Return the CF attributes of a CRS's grid mapping, and those of its axes "X" and "Y"."""
    crs = parse_crs(wkt)
    mapping = {}  # What CF cannot express stays in the WKT.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(KeyError):
        mapping = crs.to_cf()
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
    if crs.is_geographic and (unit := crs.axis_info[0].unit_name).lower().startswith(("gr", "rad")):
        axes = {name: attrs | {"units": unit} for name, attrs in axes.items() if name != "Z"}
    return mapping | dict.fromkeys(WKT_ATTRIBUTES, wkt), dict(axes)


def crs_name(crs: "CRS") -> str:
    """Return a code such as "EPSG:32633", or else the name. A compound CRS lists its parts."""
    parts = crs.sub_crs_list or [crs]
    return " + ".join(":".join(each.to_authority() or ()) or str(each.name) for each in parts)


def horizontal_part(crs: "CRS") -> "CRS":
    """Return a CRS without its vertical part, and without a transformation that is bound to it."""
    flat = crs.to_2d()
    return (flat.is_bound and flat.source_crs) or flat


def same_horizontal_crs(one: "CRS", other: "CRS") -> bool:
    """Return whether x and y mean the same in two systems, whatever their vertical parts."""
    if one is other:
        return True
    one, other = horizontal_part(one), horizontal_part(other)
    if one.equals(other, ignore_axis_order=True):
        return True
    return (code := one.to_authority()) is not None and code == other.to_authority()


def transform_points(
    source_wkt: str, target_wkt: str, x: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return x and y in another CRS, with NaN where it has none. PROJ may download no grid."""
    network, (x, y) = _pyproj().network, np.broadcast_arrays(x, y)
    if was_enabled := network.is_network_enabled():
        network.set_network_enabled(False)
    try:
        found = _transformer(source_wkt, target_wkt).transform(x.flatten(), y.flatten())
    finally:
        if was_enabled:
            network.set_network_enabled(True)
    x, y = np.where(np.isfinite(found).all(axis=0), found, np.nan).reshape(2, *x.shape)
    return x, y


@functools.lru_cache(maxsize=64)
def _transformer(source_wkt: str, target_wkt: str) -> "Transformer":
    pyproj, source, target = _pyproj(), parse_crs(source_wkt), parse_crs(target_wkt)
    try:
        return pyproj.Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"no transformation is known from {crs_name(source)} to {crs_name(target)}"
        ) from None
