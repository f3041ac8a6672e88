"""`save`: write a dataset to a target."""

import hashlib
import json
import os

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
    if isinstance(dataset, xr.DataArray):
        # xarray calls an unnamed Dask array by its task name.
        unnamed = dataset.name in (None, getattr(dataset.data, "name", None))
        dataset = dataset.to_dataset(name="image" if unnamed else dataset.name)
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes an xarray Dataset or DataArray, not {type(dataset).__name__}")
    store = claim(dataset, targets.sources_of(dataset), target, overwrite=overwrite)
    store.create(dataset, Layout(zarr_format, chunks, shards))
    writers = store.arrays(image_names(dataset))
    if writers:
        # One task per stored object: tasks that shared one would overwrite each other's pixels.
        blocks = [
            da.asarray(dataset[name].data).rechunk(each.unit) for name, each in writers.items()
        ]
        da.store(blocks, list(writers.values()), lock=False)
    store.finish()


def claim(
    dataset: xr.Dataset, sources: set[str], target: str | os.PathLike[str], *, overwrite: bool
) -> ResultStore:
    """Return the store for a dataset made from these sources, or refuse the target."""
    shapes = {str(name): each.shape for name, each in dataset.data_vars.items()}
    described = [sorted(sources), conventions.recorded_steps(dataset), shapes]
    job = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
    return ResultStore(targets.check_target(target, sources, job, overwrite=overwrite), job)
