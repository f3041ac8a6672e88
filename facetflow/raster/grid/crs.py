"""A CRS and a geotransform as CF coordinates, in the form that rioxarray and GDAL read."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from facetflow.errors import require

GRID_MAPPING = "spatial_ref"


def map_coordinates(
    wkt: str | None, transform: Sequence[float] | None, shape: Sequence[int]
) -> dict[str, xr.Variable]:
    """Return the grid mapping and, unless the grid is rotated, the pixel centres `y` and `x`.

    `transform` is in GDAL's order: x, its steps per column and per row, then the same for y.
    """
    if not wkt and transform is None:
        return {}
    mapping, axes = _describe(wkt) if wkt else ({}, {})
    coords = {}
    if transform is not None:
        mapping["GeoTransform"] = " ".join(repr(float(each)) for each in transform)
        x, x_step, x_shear, y, y_shear, y_step = transform
        if x_shear == y_shear == 0:
            for name, start, step, size in (
                ("y", y, y_step, shape[-2]),
                ("x", x, x_step, shape[-1]),
            ):
                centres = start + step * (np.arange(size) + 0.5)
                attrs = axes.get(name.upper(), {"axis": name.upper()})
                coords[name] = xr.Variable(name, centres, attrs)
    return coords | {GRID_MAPPING: xr.Variable((), 0, mapping)}


def _describe(wkt: str) -> tuple[dict[str, Any], dict[str, Any]]:
    crs = require("pyproj", "geo", "reading a CRS").CRS.from_wkt(wkt)
    with warnings.catch_warnings(action="ignore"):  # What CF cannot express stays in the WKT.
        mapping = crs.to_cf()
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
    return mapping | {"crs_wkt": wkt, "spatial_ref": wkt}, axes


def coordinates_of(dataset: xr.Dataset, name: Any) -> tuple[dict[Any, xr.Variable], dict[str, str]]:
    """Return a variable's coordinates, its CRS among them, and the attribute that names that."""
    image = dataset[name]
    coords = {key: each.variable.load() for key, each in image.coords.items()}
    for coord in coords.values():
        coord.attrs.pop("bounds", None)
    mapping = str(image.attrs.get("grid_mapping", "")).partition(":")[0].strip()
    if mapping in dataset.variables:
        coords[mapping] = xr.Variable((), 0, dataset[mapping].attrs)
        return coords, {"grid_mapping": mapping}
    if wkt := image.attrs.get("_CRS", {}).get("wkt"):  # As GDAL writes Zarr.
        return coords | map_coordinates(wkt, None, image.shape), {"grid_mapping": GRID_MAPPING}
    return coords, {}
