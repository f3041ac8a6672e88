"""`open`: find the right reader for a place, by what is there and not by its name."""

import dataclasses
import os
import struct
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io.formats import netcdf, tiff
from facetflow.io.formats.gdal import mosaic
from facetflow.io.formats.gdal import reader as gdal
from facetflow.io.formats.zarr import reader as zarr
from facetflow.io.locations import Location, redact
from facetflow.io.source import Request, Source
from facetflow.io.store.targets import WORK, staging_of

# What the libraries raise when a header makes no sense.
DAMAGE = (ValueError, LookupError, TypeError, ArithmeticError, OSError, RuntimeError, MemoryError)
DAMAGE += (AttributeError, AssertionError, EOFError, struct.error, zlib.error)  # type: ignore[assignment]


def open(
    source: str | os.PathLike[str],
    variable: str | None = None,
    level: int = 0,
    nodata: float | None = None,
    chunks: Any = None,
    *,
    axes: str | None = None,
    values: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open an image lazily, as floats with NaN for missing and with its plane last.

    Parameters
    ----------
    source : path or URL
        Zarr, OME-Zarr, GeoTIFF or another raster that GDAL reads, a folder or glob of
        georeferenced tiles, microscopy TIFF, NetCDF, PNG, JPEG or NPY.
    variable : str, optional
        The array or series to open, if there are several and none is named `image`.
    level : int
        The level of a pyramid; 0 is full resolution.
    nodata : float, optional
        A stored value that means missing, besides those that the file declares.
    chunks : int, tuple or dict, optional
        The side of a tile, or sizes for the last dimensions, or sizes by name. By default a tile
        is about 2048 by 2048 pixels and made of whole stored chunks.
    axes : str, optional
        Names for the stored axes, such as "yxc" or "time,y,x".
    values : str, optional
        For complex numbers "amplitude", "phase", "real" or "imaginary"; for a palette "codes".
    storage_options : dict, optional
        fsspec's options for a URL, such as `anon` or `endpoint_url` for S3.
    """
    request = Request(variable, level, nodata, axes, values)
    return find_source(Location.of(source, storage_options), request).lazy(chunks)


def find_source(location: Location, request: Request | None = None) -> Source:
    """Describe the image at a place, without decoding its pixels."""
    request = request or Request()
    try:
        found = _reader_for(location)(location, request)
        if request.level >= found.levels:
            raise request.no_level(location, found.levels)
        return dataclasses.replace(found, files=found.files or (location,)).as_asked(request)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(redact(f"{location} is not a readable image: {error}")) from None


def _reader_for(location: Location) -> Callable[[Location, Request], Source]:
    if zarr.is_zarr(location):
        return zarr.read
    found = location.describe()
    begun = not found and not location.scheme and staging_of(location).describe()
    if begun or (found.get("type") == "directory" and WORK in location.children()):
        raise InputError(f"{location} is unfinished; run the command that made it again")
    if not found and (location.scheme or not set("*?[") & set(location.url)):
        raise SourceNotFoundError(f"{location} does not exist; check the source's path")
    if found.get("type") != "file":
        return mosaic.read
    head = location.with_retries(lambda: location.head(8))
    if head.startswith(b"\x93NUMPY"):
        return netcdf.read_npy
    if head.startswith((b"\x89HDF", b"CDF")):
        return netcdf.read_netcdf
    if head[:2] in (b"II", b"MM") and tiff.is_for(location):
        return tiff.read
    return gdal.read
