"""Read ND2, CZI and LIF through bioio's plugins, and NIfTI through nibabel."""

import functools
import importlib
from collections.abc import Mapping
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import import_optional
from facetflow.io.formats import labelled_arrays
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster.axes import regular_coordinate
from facetflow.raster.dask_arrays import computed_here
from facetflow.raster.dimensions import RGB

NIFTI_UNITS = {"micron": "micrometer", "sec": "s", "msec": "ms", "usec": "us", "unknown": None}


class Vendor(NamedTuple):
    name: str
    module: str
    extra: str
    chunk_dims: str = ""  # For a reader whose chunks would be whole stacks.

    def read(self, location: Location, options: ReadOptions) -> Source:
        import_optional(self.module, self.extra, f"reading {location}, which is {self.name},")
        return labelled_arrays.read(location, options, self)

    def open(self, path: str) -> labelled_arrays.Opened:
        if self == NIFTI:
            return _nifti(path)
        settings = {"chunk_dims": self.chunk_dims} if self.chunk_dims else {}
        reader = importlib.import_module(self.module).Reader(path, **settings)
        if self == CZI:  # It overlooks the scenes that have no names.
            czi = importlib.import_module("aicspylibczi").CziFile(path)
            if len(reader.scenes) < (count := len(czi.get_all_scene_bounding_boxes())):
                reader._implementation._scenes = tuple(map(str, range(count)))

        def scene(number: int) -> xr.DataArray:
            reader.set_scene(number)
            is_mosaic = self == CZI and "M" in reader.dims.order  # LIF's would be misplaced.
            image = reader.mosaic_xarray_dask_data if is_mosaic else reader.xarray_dask_data
            steps = {d: (s, "micrometer") for d, s in reader.physical_pixel_sizes._asdict().items()}
            if interval := reader.time_interval:
                steps["T"] = interval.total_seconds(), "s"
            if self == CZI and "S" in image.dims:  # It stores blue first.
                image = image.isel(S=slice(None, None, -1))
            return _labelled(image, steps)

        if len(set(names := reader.scenes)) < len(names):
            names = [f"{name}-{number}" for number, name in enumerate(names)]
        return {name: functools.partial(scene, number) for number, name in enumerate(names)}


ND2 = Vendor("Nikon ND2", "bioio_nd2", "vendors")
CZI = Vendor("Zeiss CZI", "bioio_czi", "czi", "YXA")  # A is its own name for the colours.
LIF = Vendor("Leica LIF", "bioio_lif", "vendors", "YX")
NIFTI = Vendor("NIfTI", "nibabel", "vendors")


def _nifti(path: str) -> xr.DataArray:
    nibabel = importlib.import_module("nibabel")
    header, stored = (file := nibabel.load(path)).header, file.dataobj
    dims, shape, dtype = "XYZTCVW"[: stored.ndim][::-1], stored.shape[::-1], stored.dtype
    if dtype.names:
        dims, shape, dtype = f"{dims}S", (*shape, len(dtype.names)), dtype[0]
    layout, is_packed = (shape, dtype, stored.offset), path.lower().endswith(".gz")
    numbers = nibabel.arrayproxy.ArrayProxy(path, layout, order="C", keep_file_open=is_packed)
    chunks = [-1 if dim in "YXS" else 1 for dim in dims]
    data = da.from_array(numbers, chunks, name=False, meta=np.empty((0,) * len(dims), dtype))
    length, time = (NIFTI_UNITS.get(each, each) for each in header.get_xyzt_units())
    sizes = zip("XYZT", header.get_zooms(), strict=False)  # Their text is the decimal once meant.
    steps = {dim: (float(str(size)), time if dim == "T" else length) for dim, size in sizes}
    scale = {"scale_factor": float(stored.slope), "add_offset": float(stored.inter)}
    return _labelled(xr.DataArray(data, dims=tuple(dims)), steps).assign_attrs(scale)


def _labelled(given: xr.DataArray, steps: Mapping[str, tuple[float, str | None]]) -> xr.DataArray:
    """Name the axes as in a TIFF, without those of length 1."""
    given = given.squeeze([d for d in given.dims if given.sizes[d] == 1 and d not in ("Y", "X")])
    colours = "s" if "C" in given.dims else "c"
    dims = [colours if dim == "S" else str(dim).lower() for dim in given.dims]
    image = xr.DataArray(given.data, dims=dims)
    for dim, (step, unit) in steps.items():
        if step and np.isfinite(step) and (dim := dim.lower()) in dims:
            image.coords[dim] = regular_coordinate(dim, image.sizes[dim], step, unit)
    if "S" in given.dims:
        image.coords[colours] = np.array([*RGB, "alpha"][: given.sizes["S"]], object)
    if "C" in given.coords and ("C" in given.dims or "S" not in given.dims):
        image.coords["c" if "C" in given.dims else "channel"] = given["C"].values.astype(object)
    computed_here(image.data[(-1,) * image.ndim])  # This fails if the file is cut short.
    return image
