"""`save`: write a dataset to a target."""

import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import xarray as xr

from facetflow import conventions
from facetflow.errors import InputError
from facetflow.io import targets
from facetflow.io.locations import Location
from facetflow.io.results import ResultStore, digest
from facetflow.io.zarr_writer import Layout, image_names, metadata_files


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    zarr_format: int = 3,
    chunks: int | tuple[int, ...] | None = None,
    shards: int | tuple[int, ...] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a dataset on the current Dask scheduler, and write it as a Zarr store.

    Parameters
    ----------
    dataset : Dataset or DataArray
        What to write. An unnamed array is stored as `image`.
    target : path or URL
        A name that ends in `.zarr`.
    overwrite : bool
        Whether to replace an earlier result. Nothing else is ever replaced, nor is a store that
        the dataset was opened from.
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
    sources = targets.sources_of(dataset)
    shapes = {str(name): each.shape for name, each in dataset.data_vars.items()}
    job = digest(sources, conventions.recorded_steps(dataset), shapes)
    store = ResultStore(Location.of(target, storage_options), sources, job, overwrite)
    files = metadata_files(dataset, Layout(zarr_format, chunks, shards))
    with store.claimed():
        store.create(files)
        if arrays := {name: store.array(name) for name in image_names(dataset)}:
            # One task per stored object: tasks that shared one would overwrite each other's pixels.
            blocks = [da.asarray(dataset[name].data).rechunk(a.unit) for name, a in arrays.items()]
            da.store(blocks, list(arrays.values()), lock=False)
        store.finish()
