"""Read NetCDF through xarray."""

import functools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.errors import import_optional
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.grid.coordinates import coordinates_of
from facetflow.raster.packing import Packing

DEFAULT_FLOAT_FILL = 9.969209968386869e36  # What NetCDF holds in floats that were never written.


def read(location: Location, options: ReadOptions) -> Source:
    import_optional("netCDF4", "netcdf", f"reading {location}")
    group, _, variable = (options.variable or "").rpartition("/")
    open_group = functools.partial(
        xr.open_dataset,
        location.local_path(),
        engine="netcdf4",
        group=group or None,
        decode_timedelta=False,
    )
    with open_group() as decoded:
        images = dimensions.images_in(decoded)
        name = dimensions.choose_variable(images, variable or None, str(location))
        coords, mapping = coordinates_of(decoded, name)
    raw = open_group(decode_cf=False, cache=False)[name].variable
    unwritten = [DEFAULT_FLOAT_FILL] if raw.dtype.kind == "f" else []
    return Source(
        location,
        _LazyVariable(raw, raw.shape, raw.dtype),
        chunks=tuple(raw.encoding.get("chunksizes") or (1,) * raw.ndim),
        dims=raw.dims,
        packing=Packing.from_attributes(raw.attrs, *unwritten),
        coords=coords,
        attrs={k: v for k, v in raw.attrs.items() if k != "grid_mapping"} | mapping,
        name=name,
        variables=images,
    )


@dataclass(frozen=True)
class _LazyVariable:
    """xarray's lazy variables pickle as paths, and take the lock that HDF5 needs."""

    variable: xr.Variable
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.variable[box].values
