"""`save`: write a dataset to a target."""

import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.gdal.cog import CogStore
from facetflow.io.formats.ome_zarr.writer import OmeStore
from facetflow.io.formats.zarr.writer import Layout, image_names
from facetflow.io.locations import Location
from facetflow.io.rounding import Rounding
from facetflow.io.store import targets
from facetflow.io.store.result import ResultStore, digest
from facetflow.raster import conventions
from facetflow.raster.grid.geotransform import realigned

FORMATS = {".ome.zarr": OmeStore, ".zarr": ResultStore, ".tif": CogStore, ".tiff": CogStore}


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dtype: str | None = None,
    clip: bool = False,
    zarr_format: int = 3,
    chunks: int | tuple[int, ...] | None = None,
    shards: int | tuple[int, ...] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a dataset on the current Dask scheduler, and write it.

    Parameters
    ----------
    dataset : Dataset or DataArray
        What to write. An unnamed array is stored as `image`.
    target : path or URL
        A name that ends in `.zarr`, `.ome.zarr` or `.tif`, which picks the format.
    overwrite : bool
        Whether to replace an earlier result. Nothing else is ever replaced, nor is a store that
        the dataset was opened from.
    dtype : str, optional
        "source", or an integer type, to store `image` rounded. What does not fit is refused.
    clip : bool
        Whether a value that does not fit `dtype` becomes the nearest one that does.
    zarr_format : 2 or 3
        GDAL 3.10, and so QGIS, reads only version 2.
    chunks, shards : int or tuple, optional
        The side of a stored chunk or shard, or sizes for the last dimensions. By default the
        chunks are the dataset's own, without shards.
    storage_options : dict, optional
        fsspec's options for an S3 target.
    """
    if isinstance(dataset, xr.DataArray):
        # xarray calls an unnamed Dask array by its task name.
        unnamed = dataset.name in (None, getattr(dataset.data, "name", None))
        dataset = dataset.to_dataset(name="image" if unnamed else dataset.name)
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes an xarray Dataset or DataArray, not {type(dataset).__name__}")
    dataset = dataset if dtype is None else Rounding.of(dataset, dtype, clip).applied_to(dataset)
    sources = targets.sources_of(dataset)
    shapes = {str(name): each.shape for name, each in dataset.data_vars.items()}
    job = digest(sources, conventions.recorded_steps(dataset.attrs), shapes)
    location = Location.of(target, storage_options)
    store = store_type(location)(location, sources, job, overwrite)
    if names := image_names(dataset):
        like = dataset[names[0]]
        dims = conventions.plane_last(like.dims, like.coords)
        dataset = dataset.assign_coords(realigned(like.transpose(*dims)))
    if type(store) is not ResultStore:  # The other formats hold images only, with the plane last.
        if not names:
            raise InputError("the dataset holds no image; use a .zarr target")
        dataset = dataset.transpose(*store.arrange(dims), ...)
    files = store.describe(dataset, Layout(zarr_format, chunks, shards))
    with store.claimed():
        store.create(files)
        if arrays := {name: store.array(name) for name in image_names(dataset)}:
            # One task per stored object: tasks that shared one would overwrite each other's pixels.
            blocks = [da.asarray(dataset[name].data).rechunk(a.unit) for name, a in arrays.items()]
            da.store(blocks, list(arrays.values()), lock=False)
        store.finish(map)


def store_type(target: Location) -> type[ResultStore]:
    """Return the format that a target's name picks."""
    if target.name.lower().endswith((".ome.tif", ".ome.tiff")):
        raise InputError("OME-TIFF is read but not written; end the target in .ome.zarr")
    for ending, kind in FORMATS.items():
        if target.name.lower().endswith(ending):
            return kind
    raise InputError(f"cannot tell the format of {target}; end it in .zarr, .ome.zarr or .tif")
