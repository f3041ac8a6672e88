"""`open`: find the right reader for a path."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import gdal_reader, zarr_reader
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.io.targets import WORK


def open(
    source: str | os.PathLike[str],
    variable: str | None = None,
    level: int = 0,
    nodata: float | None = None,
    chunks: Any = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open an image lazily, as floats with NaN for missing and with its plane last.

    Parameters
    ----------
    source : path or URL
        A Zarr store (v2 or v3, an array or a group) or a GeoTIFF.
    variable : str, optional
        The array of a group to open, if it holds several and none is named `image`.
    level : int
        The level of a pyramid; 0 is full resolution.
    nodata : float, optional
        A stored value that means missing, besides those that the file declares.
    chunks : int, tuple or dict, optional
        The side of a tile, or sizes for the last dimensions, or sizes by name. By default a tile
        is about 2048 by 2048 pixels and made of whole stored chunks.
    storage_options : dict, optional
        fsspec's options for a URL, such as `anon` or `endpoint_url` for S3.
    """
    return find_source(Location.of(source, storage_options), variable, level, nodata).lazy(chunks)


def find_source(
    location: Location, variable: str | None, level: int, nodata: float | None
) -> Source:
    """Describe the image at a place."""
    if not isinstance(level, numbers.Integral) or level < 0:
        raise InputError(f"level must be a whole number from 0 up, not {level!r}")
    if not isinstance(nodata, numbers.Real | None):
        raise InputError(f"nodata must be a number, not {nodata!r}")
    found = _reader_for(location)(location, variable, level)
    if nodata is None:
        return found
    packing = dataclasses.replace(found.packing, nodata=(*found.packing.nodata, nodata))
    return dataclasses.replace(found, packing=packing)


def _reader_for(location: Location) -> Callable[..., Source]:
    try:
        if zarr_reader.is_zarr(location):
            return zarr_reader.read
        found = location.describe()
    except OSError as error:
        raise InputError(f"{error}; check the source's address and the rights to it") from None
    if not found:
        raise SourceNotFoundError(f"{location} does not exist; check the source's path")
    if found["type"] == "directory" and WORK in location.children():
        raise InputError(f"{location} is unfinished; run the command that made it again")
    return gdal_reader.read
