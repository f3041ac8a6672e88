"""`open`: choose the reader for a path or URL by the content that is there, not by its name."""

import dataclasses
import functools
import re
import struct
import zlib
from collections.abc import Callable, Sequence

import xarray as xr

from facetflow.errors import InputError, SourceNotFoundError, redact
from facetflow.io.chunking import ChunkRequest
from facetflow.io.formats.tile_names import ESRI_HEADER
from facetflow.io.formats.zarr.hierarchy import is_zarr
from facetflow.io.locations import FileInfo, Location, Place, StorageOptions
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.report import unfinished
from facetflow.io.store.targets import WORK_FOLDER, staging_location
from facetflow.raster import provenance
from facetflow.raster.grid import exact

# What the libraries raise when a header makes no sense.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
    OSError,
    RuntimeError,
    MemoryError,
    AttributeError,
    AssertionError,
    EOFError,
    struct.error,
    zlib.error,
)


def open(
    source: Place,
    variable: str | None = None,
    level: int = 0,
    nodata: float | None = None,
    chunks: ChunkRequest | None = None,
    *,
    axes: str | None = None,
    values: str | None = None,
    resolution: str | float | None = None,
    storage_options: StorageOptions | None = None,
) -> xr.DataArray:
    """Open an image lazily, as floats with NaN for missing and with its plane last.

    Parameters
    ----------
    source : path, URL or Zarr store
        Zarr, OME-Zarr, GeoTIFF or another raster that GDAL reads, also in a zip or gzip archive; a
        folder or glob of map tiles, camera positions or numbered slices; microscopy TIFF, MRC,
        NetCDF, HDF5, ND2, CZI, LIF, NIfTI, PNG, JPEG or NPY.
    variable : str, optional
        The array, series or scene to open, if there are several and none is named `image`.
    level : int
        The level of a pyramid; 0 is full resolution.
    nodata : float, optional
        A stored value that means missing, besides those that the file declares.
    chunks : int, tuple or dict, optional
        The side of a tile in pixels, or sizes for the last dimensions, or sizes by name. By
        default a tile is about 2048 by 2048 pixels and made of whole stored chunks.
    axes : str, optional
        Names for the stored axes, such as "yxc" or "time,y,x".
    values : str, optional
        For complex numbers "amplitude", "phase", "real" or "imaginary"; "codes" to filter class
        codes as if they were measurements.
    resolution : str or float, optional
        For a mosaic whose tiles differ in pixel size or grid: "finest", "coarsest", or a pixel
        size in the map's units. Tiles that are not on that grid are resampled, and finer ones lie
        on top.
    storage_options : dict, optional
        fsspec's options for a URL, such as `anon` or `endpoint_url` for S3.

    Returns
    -------
    xarray.DataArray
        Backed by Dask, with the file's coordinates, CRS, units and channel names. Its values are
        in physical units: any scale and offset are applied. The attributes of a result also
        hold what its job has found, such as `facetflow_noise`.

    Examples
    --------
    >>> np.save("depth.npy", np.array([[5, 0], [7, 8]], "uint16"))
    >>> ff.open("depth.npy", nodata=0).values
    array([[ 5., nan],
           [ 7.,  8.]], dtype=float32)
    """
    options = ReadOptions(variable, level, nodata, axes, values, resolution)
    found = find_source(Location.of(source, storage_options), options)
    (image := found.lazy(chunks)).attrs |= provenance.estimates(found.result_attrs)
    return image


def find_source(location: Location, options: ReadOptions | None = None) -> Source:
    """Describe the image at a location. Only a last pixel may be read, to detect truncation."""
    options = options or ReadOptions()
    try:
        found = _reader_for(location)(location, options)
        options.check_level(location, found.levels)
        found = dataclasses.replace(found, files=found.files or (location,)).with_options(options)
        if exact.ATTRIBUTE not in found.result_attrs:
            return found
        coords = {**found.coords, **exact.restored(found.template, found.result_attrs)}
        return dataclasses.replace(found, coords=coords)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(redact(f"{location} is not a readable image: {error}")) from None


def _reader_for(location: Location) -> Callable[[Location, ReadOptions], Source]:
    """Choose a reader. They are imported late, so that a job loads few besides its own."""
    if is_zarr(location):
        from facetflow.io.formats.zarr import reader as zarr

        return zarr.read
    from facetflow.io.formats import archives
    from facetflow.io.formats.gdal import reader as gdal

    if zipped := archives.split(location):
        return lambda _, options: archives.read_zip(zipped[0], options, zipped[1])
    info = location.info()
    children = location.children() if info and not info.is_file else []
    if is_begun(location, info, children):
        raise unfinished(location)
    is_glob = not location.is_http and any(each in location.url for each in "*?[")
    if info is None and not is_glob:
        if mark := re.search(r"\{(output|name)\}", location.url):
            raise SourceNotFoundError(
                f"{location} stands for several files; name one of them, by filling in {mark[0]}"
            )
        is_part = re.search(r"\b(NETCDF|HDF5|GPKG|ZARR):", location.url)
        remedy = "name the file, and the variable apart" if is_part else "check the source's path"
        raise SourceNotFoundError(f"{location} does not exist; {remedy}")
    if ESRI_HEADER in children:
        return lambda _, options: gdal.read(location / ESRI_HEADER, options)
    if info is None or not info.is_file:
        from facetflow.io.formats import folders

        return functools.partial(folders.read, find_source=find_source)
    from facetflow.io import readers

    return readers.read


def is_begun(location: Location, info: FileInfo | None, children: Sequence[str]) -> bool:
    """Return whether a job has begun to write here, even if it has stored no metadata yet."""
    is_staged = (
        info is None
        and not (location.is_http or location.mount)
        and staging_location(location).exists()
    )
    return is_staged or WORK_FOLDER in children
