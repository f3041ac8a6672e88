"""`open`: find the right reader for a path."""

import dataclasses
import numbers
import os
from pathlib import Path
from typing import Any

import xarray as xr

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import gdal_reader, zarr_reader
from facetflow.io.source import Source


def open(
    source: str | os.PathLike[str],
    variable: str | None = None,
    level: int = 0,
    nodata: float | None = None,
    chunks: Any = None,
) -> xr.DataArray:
    """Open an image lazily, as floats with NaN for missing and with its plane last.

    Parameters
    ----------
    source : path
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
    """
    return find_source(source, variable, level, nodata).lazy(chunks)


def find_source(
    source: str | os.PathLike[str], variable: str | None, level: int, nodata: float | None
) -> Source:
    """Describe the image at a path."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path, not {type(source).__name__}")
    if not isinstance(level, numbers.Integral) or level < 0:
        raise InputError(f"level must be a whole number from 0 up, not {level!r}")
    if not isinstance(nodata, numbers.Real | None):
        raise InputError(f"nodata must be a number, not {nodata!r}")
    path = Path(source).expanduser().resolve()  # Workers have other working directories.
    if not path.exists():
        raise SourceNotFoundError(f"{os.fspath(source)} does not exist; check the source's path")
    reader = zarr_reader if path.is_dir() else gdal_reader
    found = reader.read(str(path), variable, level)
    if nodata is None:
        return found
    packing = dataclasses.replace(found.packing, nodata=(*found.packing.nodata, nodata))
    return dataclasses.replace(found, packing=packing)
