"""Read NetCDF through xarray, and NumPy's own files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.errors import InputError, require
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source
from facetflow.raster import conventions
from facetflow.raster.boxes import Box
from facetflow.raster.conventions import Packing
from facetflow.raster.grid.crs import coordinates_of

UNWRITTEN = 9.969209968386869e36  # What NetCDF holds by default in floats that were never written.


def _local(location: Location) -> str:
    if location.scheme:
        raise InputError(f"this format cannot be read from {location}; download it first")
    return location.url


def _by_rows(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the chunks of an array that is stored plain, and can be cut anywhere."""
    return (1,) * len(shape)


def read_netcdf(location: Location, request: Request) -> Source:
    require("netCDF4", "netcdf", f"reading {location}")
    group, _, variable = (request.variable or "").rpartition("/")
    options: Any = {"engine": "netcdf4", "group": group or None, "decode_timedelta": False}
    with xr.open_dataset(_local(location), **options) as decoded:
        images = conventions.images_in(decoded)
        name = conventions.choose_variable(images, variable or None, str(location))
        coords, mapping = coordinates_of(decoded, name)
    raw = xr.open_dataset(location.url, **options, decode_cf=False, cache=False)[name].variable
    chunks = raw.encoding.get("chunksizes") or _by_rows(raw.shape)
    attrs = {k: v for k, v in raw.attrs.items() if k != "grid_mapping"} | mapping
    packing = Packing.declared_in(raw.attrs, *[UNWRITTEN] * (raw.dtype.kind == "f"))
    stored = _Variable(raw, raw.shape, raw.dtype)
    return Source(
        location, stored, tuple(chunks), raw.dims, packing, coords, attrs, name, siblings=images
    )


@dataclass(frozen=True)
class _Variable:
    """xarray's lazy variables pickle as paths, and take the lock that HDF5 needs."""

    variable: xr.Variable
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, window: Box) -> NDArray[Any]:
        return self.variable[window].values


def read_npy(location: Location, request: Request) -> Source:
    request.refuse_variable(location)
    mapped = np.load(_local(location), mmap_mode="r", allow_pickle=False)
    stored = _Mapped(location.url, mapped.shape, mapped.dtype)
    return Source(location, stored, _by_rows(mapped.shape), None)


@dataclass(frozen=True)
class _Mapped:
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, window: Box) -> NDArray[Any]:
        return np.array(np.load(self.path, mmap_mode="r", allow_pickle=False)[window])
