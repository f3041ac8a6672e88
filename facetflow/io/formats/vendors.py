"""Read ND2, CZI and LIF through bioio's plugins, and NIfTI through nibabel."""

import functools
import importlib
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats import archives, labelled_arrays
from facetflow.io.formats.labelled_arrays import Images, Opener
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster.axes import regular_coordinate
from facetflow.raster.dask_arrays import computed_here
from facetflow.raster.dimensions import RGB

NIFTI_UNITS = {"micron": "micrometer", "sec": "s", "msec": "ms", "usec": "us", "unknown": None}


class Vendor(NamedTuple):
    name: str
    signature: bytes  # A pattern for its first bytes.
    module: str
    extra: str
    opener: Opener

    def recognises(self, location: Location, head: bytes) -> bool:
        return bool(re.match(self.signature, archives.unpacked_head(head), re.DOTALL))

    def read(self, location: Location, options: ReadOptions) -> Source:
        what, way_on = f"{location} is {self.name}", "or convert it to OME-TIFF with Bio-Formats"
        if location.scheme:
            raise InputError(f"{what}, which is read only from a disk; download it first")
        try:
            importlib.import_module(self.module)
        except ImportError as error:
            raise InputError(
                f"{what}, which needs {self.module}; install facetflow with its [{self.extra}] "
                f"extra, {way_on}"
            ) from error
        return labelled_arrays.read(location, options, self.opener, f"the reader of {self.name}")


def _scenes(module: str, path: str, **settings: object) -> Images:
    """Return the scenes by name, with their numbers if names are shared."""
    new_reader = functools.partial(importlib.import_module(module).Reader, path, **settings)

    def scene(number: int) -> xr.DataArray:
        (reader := new_reader()).set_scene(number)
        is_czi = module == "bioio_czi"  # Only its tiles are put at their true places.
        is_mosaic = is_czi and "M" in reader.dims.order
        image = reader.mosaic_xarray_dask_data if is_mosaic else reader.xarray_dask_data
        steps = {
            d: (size, "micrometer") for d, size in reader.physical_pixel_sizes._asdict().items()
        }
        if interval := reader.time_interval:
            steps["T"] = interval.total_seconds(), "s"
        if is_czi and "S" in image.dims:  # It stores blue first.
            image = image.isel(S=slice(None, None, -1))
        return _labelled(image, steps)

    names = list(map(str, new_reader().scenes))
    if len(set(names)) < len(names):
        names = [f"{name}-{number}" for number, name in enumerate(names)]
    return {name: functools.partial(scene, number) for number, name in enumerate(names)}


def open_nd2(path: str) -> Images:
    return _scenes("bioio_nd2", path)


def open_czi(path: str) -> Images:
    return _scenes("bioio_czi", path, chunk_dims="YXA")  # A is its own name for the colours.


def open_lif(path: str) -> Images:
    return _scenes("bioio_lif", path, chunk_dims="YX")


def open_nifti(path: str) -> xr.DataArray:
    import dask.array as da
    from nibabel import arrayproxy, loadsave

    header, stored = (file := loadsave.load(path)).header, file.dataobj
    dims, shape, dtype = "XYZTCVW"[: stored.ndim][::-1], stored.shape[::-1], stored.dtype
    if dtype.names:
        dims, shape, dtype = f"{dims}S", (*shape, len(dtype.names)), dtype[0]
    layout, is_packed = (shape, dtype, stored.offset), path.lower().endswith(".gz")
    numbers = arrayproxy.ArrayProxy(path, layout, order="C", keep_file_open=is_packed)
    chunks = [-1 if dim in "YXS" else 1 for dim in dims]
    data = da.from_array(numbers, chunks, name=False, meta=np.empty((0,) * len(dims), dtype))
    length, time = (NIFTI_UNITS.get(each, each) for each in header.get_xyzt_units())
    sizes = (float(str(each)) for each in header.get_zooms())  # As the decimals that were meant.
    steps = dict(
        zip("XYZT", zip(sizes, (length, length, length, time), strict=False), strict=False)
    )
    scale = {"scale_factor": float(stored.slope), "add_offset": float(stored.inter)}
    return _labelled(xr.DataArray(data, dims=tuple(dims)), steps).assign_attrs(scale)


def _labelled(image: xr.DataArray, steps: Mapping[str, tuple[float, str | None]]) -> xr.DataArray:
    """Name the axes as in a TIFF, without those of length 1, and read the last pixel as a check."""
    names = image["C"].values.astype(str).astype(object) if "C" in image.coords else ()
    lone = [dim for dim, size in image.sizes.items() if size == 1 and dim not in ("Y", "X")]
    kept = image.variable.squeeze(lone)
    colours = "s" if "C" in kept.dims else "c"
    dims = [colours if dim == "S" else str(dim).lower() for dim in kept.dims]
    image = xr.DataArray(kept.data, dims=dims)
    for dim, (step, unit) in steps.items():
        if step and np.isfinite(step) and (dim := dim.lower()) in dims:
            image.coords[dim] = regular_coordinate(dim, image.sizes[dim], step, unit)
    if "C" in kept.dims and len(names):
        image.coords["c"] = names
    elif len(names) and "S" not in kept.dims:
        image.coords["channel"] = np.array(names[0], object)
    if "S" in kept.dims:
        image.coords[colours] = np.array([*RGB, "alpha"][: kept.sizes["S"]], object)
    computed_here(image.data[(-1,) * image.ndim])
    return image


ND2 = Vendor("Nikon ND2", rb"\xda\xce\xbe\x0a", "bioio_nd2", "vendors", open_nd2)
VENDORS = (
    ND2,
    Vendor("Zeiss CZI", rb"ZISRAWFILE", "bioio_czi", "czi", open_czi),
    Vendor("Leica LIF", rb"\x70\0\0\0.{4}\x2a.{4}<\0", "bioio_lif", "vendors", open_lif),
    Vendor("NIfTI", rb".{344}n\+1\0|.{4}n\+2\0\r\n", "nibabel", "vendors", open_nifti),
)
