"""`save`: write a dataset to a target."""

import hashlib
import json
import os
from collections.abc import Callable
from typing import Any

import dask.array as da
import xarray as xr

from facetflow import conventions
from facetflow.errors import InputError
from facetflow.io import targets
from facetflow.io.zarr_writer import Layout, ResultStore, image_names


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    zarr_format: int = 3,
    chunks: int | tuple[int, ...] | None = None,
    shards: int | tuple[int, ...] | None = None,
) -> None:
    """Compute a dataset on the current Dask scheduler, and write it as a Zarr store.

    Parameters
    ----------
    dataset : Dataset or DataArray
        What to write. An unnamed array is stored as `image`.
    target : path
        A name that ends in `.zarr`.
    overwrite : bool
        Whether to replace an earlier result. Nothing else is ever replaced, nor is a store that
        the dataset was opened from.
    zarr_format : 2 or 3
        GDAL 3.10, and so QGIS, reads only version 2.
    chunks, shards : int or tuple, optional
        The side of a stored chunk or shard, or sizes for the last dimensions. By default the
        chunks are the dataset's own, without shards.
    """
    write(dataset, target, Layout(zarr_format, chunks, shards), da.compute, overwrite=overwrite)


def write(
    dataset: xr.Dataset | xr.DataArray,
    target: str | os.PathLike[str],
    layout: Layout,
    compute: Callable[..., Any],
    *,
    overwrite: bool,
) -> None:
    """Do what `save` does, with `compute` to run the Dask arrays that store the pixels."""
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "image")
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes an xarray Dataset or DataArray, not {type(dataset).__name__}")
    sources = targets.sources_of(dataset)
    job = _digest(dataset, sources)
    store = ResultStore(targets.check_target(target, sources, job, overwrite=overwrite), job)
    store.create(dataset, layout)
    writers = store.arrays(image_names(dataset))
    if writers:
        # One task per stored object: tasks that shared one would overwrite each other's pixels.
        blocks = [
            da.asarray(dataset[name].data).rechunk(each.unit) for name, each in writers.items()
        ]
        stores = da.store(blocks, list(writers.values()), lock=False, compute=False)
        compute(*(stores if isinstance(stores, tuple) else (stores,)))
    store.finish()


def _digest(dataset: xr.Dataset, sources: set[str]) -> str:
    shapes = {str(name): each.shape for name, each in dataset.data_vars.items()}
    described = [sorted(sources), conventions.recorded_steps(dataset), shapes]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
