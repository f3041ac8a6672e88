"""The labels that OME-Zarr has no place for, kept in an attribute of each level.

OME knows only axes that rise evenly, in the order y, x. It has no CRS, no degrees and no dates.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.zarr.writer import plain
from facetflow.raster.conventions import x_comes_first
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.grid.geotransform import grid_mapping, numbers_name
from facetflow.raster.grid.spacing import in_degrees

ATTRIBUTE = "facetflow_labels"
DATES = xr.coders.CFDatetimeCoder()
Labels = tuple[tuple[str, ...], dict[str, xr.Variable]]  # Dimensions, and coordinates.


def describe(image: xr.DataArray) -> dict[str, Any]:
    """Return the attribute's value for an image whose dimensions are in OME's order."""
    names = metadata.axis_names(image.dims)
    spacings = {name: metadata.spacing(image, dim) for dim, name in names.items() if name != "c"}
    coords = {}
    for name, each in image.coords.items():
        dims = [names[dim] for dim in each.dims]
        unspaced = name in image.dims[:-2] and dims != ["c"] and not spacings[dims[0]]
        scalar = not dims and not {"crs_wkt", "GeoTransform", "grid_mapping_name"} & set(each.attrs)
        if unspaced or (scalar and name not in names.values()):
            coded = DATES.encode(xr.Variable(dims, each.values, each.attrs))
            if coded.dtype.kind in "biufOU":
                coords[str(names.get(name, name))] = dims, coded.values.tolist(), plain(coded.attrs)
    if mapping := grid_mapping(image):
        coords[GRID_MAPPING] = [], 0, plain(mapping)
    elif in_degrees(image):
        coords[GRID_MAPPING] = [], 0, {"grid_mapping_name": "latitude_longitude"}
    return {
        "coords": coords,
        "axes": {
            names[dim]: plain(image[dim].attrs) for dim in image.dims[-2:] if dim in image.coords
        },
        "negated": [name for name, each in spacings.items() if each and each[1] < 0],
        "transposed": x_comes_first(image),
    }


def restore(labels: Labels, extras: Mapping[str, Any]) -> Labels:
    """Return the labels of a level as they were before `describe`."""
    dims, coords = labels[0], dict(labels[1])
    for dim in set(extras["negated"]) & set(coords):
        coords[dim] = xr.Variable(dim, -coords[dim].values, coords[dim].attrs)
    coords |= {
        name: DATES.decode(xr.Variable(*each)).load() for name, each in extras["coords"].items()
    }
    plane = dict(zip("yx", "xy" if extras["transposed"] else "yx", strict=True))
    for stored, axis in [(dim, coords.pop(dim)) for dim in plane if dim in coords]:
        dim = plane[stored]
        if stored in extras["axes"] or GRID_MAPPING not in coords:
            coords[dim] = xr.Variable(dim, axis.values, extras["axes"].get(stored, {}) | axis.attrs)
        else:  # A rotated grid; scale and offset count the pixels of level 0.
            coords[numbers_name(dim)] = xr.Variable(dim, axis.values)
    return tuple(plane.get(dim, dim) for dim in dims), coords
