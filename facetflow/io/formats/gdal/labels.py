"""Turn what GDAL knows of a raster into an image's grid mapping, bands and attributes."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.io.formats.gdal import sidecars
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.io.formats.gdal.tags import FILE_TAGS, LENGTH_UNITS, OUR_DOMAIN
from facetflow.raster.arrays import Attributes
from facetflow.raster.bands import Bands
from facetflow.raster.boxes import Shape
from facetflow.raster.dimensions import RGB, Coordinates
from facetflow.raster.grid import slicing
from facetflow.raster.grid.coordinates import grid_mapping_for, map_coordinates
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.packing import STORAGE_ATTRIBUTES
from facetflow.raster.quantity import CODE_ATTRIBUTES

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Tags of the whole file that describe its values. rioxarray puts an array's attributes there.
DESCRIBE_VALUES = ("units", "positive", "standard_name", *CODE_ATTRIBUTES)
NOT_KEPT = ("facetflow_", "solver_", "STATISTICS_", "NETCDF_", "NODATA_VALUES", "OVR_RESAMPLING")


def plane_coordinates(raster: "DatasetReader", file: GdalFile, shape: Shape) -> Coordinates:
    """Return the grid mapping and the pixel centres of a level of the raster with this shape."""
    is_placed = not raster.transform.is_identity
    transform = (
        GeoTransform(*raster.transform.to_gdal()) if is_placed else sidecars.world_file(file)
    )
    points, their_crs = ([], None) if transform else raster.gcps
    crs = raster.crs or their_crs or (sidecars.projection_file(file) if transform else None)
    mapping = dict(grid_mapping_for(crs.to_wkt() if crs else None, transform))
    if raster.rpcs:
        mapping[slicing.RPCS] = json.dumps(raster.rpcs.to_dict())
    if points:
        features = [
            {
                "type": "Feature",
                "properties": {"id": each.id, "info": each.info, "row": each.row, "col": each.col},
                "geometry": {"type": "Point", "coordinates": [each.x, each.y, each.z or 0.0]},
            }
            for each in points
        ]
        mapping[slicing.GCPS] = json.dumps({"type": "FeatureCollection", "features": features})
    if mapping and shape != raster.shape:
        down, across = np.divide(raster.shape, shape)
        coarser = GeoTransform(x_per_column=across, y_per_row=down)
        mapping = dict(slicing.resampled_mapping(mapping, coarser))
    coords = map_coordinates(mapping, shape)
    if units := raster.tags(ns=OUR_DOMAIN).get(LENGTH_UNITS):
        for dim in {"y", "x"} & set(coords):
            coords[dim].attrs["units"] = units
    return coords


def band_labels(
    raster: "DatasetReader", bands: Sequence[int], variable: str
) -> tuple[Coordinates, Attributes]:
    """Return the coordinates along the bands, and the attributes that they all share.

    In a result, a band's name may start with that of its `variable`.
    """
    of_file = _kept(raster.tags())
    fallback = {name: of_file.pop(name) for name in DESCRIBE_VALUES if name in of_file}
    units, descriptions, interpretations = raster.units, raster.descriptions, raster.colorinterp
    tags = [
        fallback | _kept(raster.tags(band)) | ({"units": unit} if (unit := units[band - 1]) else {})
        for band in bands
    ]
    attrs = {k: v for k, v in tags[0].items() if all(each.get(k) == v for each in tags)}
    names = tuple(descriptions[band - 1] or "" for band in bands)
    own = tuple({k: v for k, v in each.items() if k not in attrs} for each in tags)
    if of_file:
        attrs[FILE_TAGS] = json.dumps(of_file)
    if len(bands) == 1:
        return {}, ({"long_name": names[0]} if names[0] not in ("", variable) else {}) | attrs
    if variable:
        names = tuple("" if n == variable else n.removeprefix(f"{variable} ") for n in names)
    colours = tuple(interpretations[band - 1].name for band in bands)
    if not any(names) and sorted(colours) == sorted(RGB):
        names = colours
    numbers: Coordinates = {"band": xr.Variable("band", np.arange(1, len(bands) + 1))}
    return numbers | Bands(names, colours, own).coordinates("band"), attrs


def _kept(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags that still hold for a result. GDAL's own fields state the packing."""
    stale = {*STORAGE_ATTRIBUTES, "grid_mapping"}
    return {
        name: value
        for name, value in tags.items()
        if not (name in stale or name.startswith(NOT_KEPT) or value == "Area")
    }
