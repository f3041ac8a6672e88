"""`save`: write a dataset to a target, in the format that the target's name picks."""

import itertools
import os
import pkgutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Generic

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.datasets import standardised_dataset
from facetflow.io.formats.ome_zarr import labels
from facetflow.io.locations import Location, Place, StorageOptions
from facetflow.io.rounding import Rounding
from facetflow.io.source_files import sources_of
from facetflow.io.store.damage import Item, Result
from facetflow.io.store.layout import Layout, Sizes, image_names
from facetflow.io.store.leased_array import LeasedArray
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import ResultStore, WriteRequest, job_digest
from facetflow.raster import dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Index
from facetflow.raster.provenance import recorded_steps

# For each ending, a class in `io.formats`. Only the one that a target needs is imported.
FORMATS = {
    ".ome.zarr": "ome_zarr.writer:OmeZarrStore",
    ".zarr": "zarr.writer:ZarrStore",
    ".ome.tif": "ome_tiff.writer:OmeTiffStore",
    ".ome.tiff": "ome_tiff.writer:OmeTiffStore",
    ".tif": "gdal.cog:CogStore",
    ".tiff": "gdal.cog:CogStore",
}
TASKS_PER_GRAPH = 1024


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: Place,
    *,
    overwrite: bool = False,
    dtype: str | None = None,
    clip: bool = False,
    zarr_format: int = 3,
    chunks: Sizes | None = None,
    shards: Sizes | None = None,
    storage_options: StorageOptions | None = None,
) -> None:
    """Compute a dataset on the current Dask scheduler, and write it.

    Parameters
    ----------
    dataset : Dataset or DataArray
        What to write. An unnamed array is stored as `image`.
    target : path, URL or Zarr store
        A name that ends in `.zarr`, `.ome.zarr`, `.tif` or `.ome.tif`, which picks the format.
    overwrite : bool
        Whether to replace an earlier result. Nothing else is ever replaced, nor is a store that
        the dataset was opened from.
    dtype : str, optional
        An integer type to store `image` rounded, or "source" for the source's type and packing.
        What does not fit is refused.
    clip : bool
        Whether a value that does not fit `dtype` becomes the nearest one that does.
    zarr_format : 2 or 3
        GDAL 3.10, and so QGIS, reads only version 2.
    chunks, shards : int or tuple, optional
        The side of a stored chunk or shard in pixels, or sizes for the last dimensions. By
        default the chunks are the dataset's own, without shards.
    storage_options : dict, optional
        fsspec's options for a URL.

    Examples
    --------
    >>> ff.save(ff.terrain(np.eye(8), outputs=["slope", "aspect"]), "terrain.zarr")
    >>> ff.open("terrain.zarr", "slope").attrs["units"]
    'degree'
    """
    dataset, location = _as_dataset(dataset), Location.of(target, storage_options)
    kind = store_type(location, target)
    dataset = standardised_dataset(
        dataset, ["image"] if dtype else [], keeps_ranges=not kind.holds_only_images
    )
    if dtype is not None:
        rounding = Rounding.of(dataset, dtype, clip)
        dataset = (rounding.with_mask() if kind.holds_masks else rounding).applied_to(dataset)
    store = kind(location, _write_request(dataset, kind.unfinished_attributes(location), overwrite))
    names = image_names(dataset)
    if store.holds_only_images:
        _check_images_only(dataset, names)
        dims = dimensions.plane_last(dataset[names[0]].dims, dataset.coords.variables)
        order = store.dimension_order(dataset[names[0]].transpose(*dims))
        dataset = dataset.transpose(*order, ...)
    files = store.metadata_files(dataset, Layout(zarr_format, chunks, shards))
    labels.advise_left_out(store.request.sources, "only `run` copies them")
    with store.locked():
        store.begin(files)
        arrays = {n: LeasedArray(each, store.lease) for n, each in store.arrays(names).items()}
        store.finish(_write_images(dataset, arrays), _map_with_dask)


def _write_images(
    dataset: xr.Dataset, arrays: Mapping[str, LeasedArray]
) -> dict[str, ArrayChecksums]:
    """Compute and store the images with one task for each object, and return their checksums."""
    import dask
    import dask.array as da

    lazy = {}
    for name, target in arrays.items():
        if dataset[name].size:
            pieces = da.asarray(dataset[name].data).rechunk(target.array.object_shape)
            meta, write = np.empty((0,) * pieces.ndim, np.int64), _ObjectWriter(target)
            task_name = f"save-{uuid.uuid4().hex}"
            lazy[name] = pieces.map_blocks(
                write, chunks=(1,) * pieces.ndim, meta=meta, name=task_name
            )
    written = {name: ArrayChecksums(each.array) for name, each in arrays.items()}
    for name, values in dask.compute(lazy)[0].items():
        written[name].values = values
        array = written[name].array
        arrays[name].lease.flush(array.object_location(i) for i, _ in written[name].stored())
    return written


class _ObjectWriter:
    """A plain class, so that Dask neither takes the target apart nor prints its credentials."""

    def __init__(self, target: LeasedArray) -> None:
        self._target = target

    def __call__(self, block: np.ndarray, block_id: Index = ()) -> np.ndarray:
        return np.full((1,) * block.ndim, self._target.write_object(block_id, block), np.int64)


def _map_with_dask(task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]:
    """Run a task for each item on the current Dask scheduler."""
    import dask

    queue = iter(items)
    while batch := list(itertools.islice(queue, TASKS_PER_GRAPH)):
        yield from dask.compute(*(dask.delayed(_Call(task, item))() for item in batch))


class _Call(Generic[Item, Result]):
    """A plain class, so that Dask does not take the task or its item apart."""

    def __init__(self, task: Callable[[Item], Result], item: Item) -> None:
        self._task, self._item = task, item

    def __call__(self) -> Result:
        return self._task(self._item)


def store_type(target: Location, given: Place) -> type[ResultStore]:
    """Return the format that a target's name picks. A store object needs no name."""
    if not isinstance(given, str | os.PathLike):
        if given.read_only:
            raise InputError(f"cannot write to {target}; the store is read-only")
        return _format(".ome.zarr" if target.name.lower().endswith(".ome.zarr") else ".zarr")
    for ending in FORMATS:
        if target.name.lower().endswith(ending):
            return _format(ending)
    raise InputError(
        f"cannot tell the format of {target}; end it in .zarr, .ome.zarr, .tif or .ome.tif"
    )


def type_of_file(result: Location) -> type[ResultStore]:
    """Return the format of a result that is one file, even if it has been renamed."""
    from facetflow.io.formats.ome_tiff import reader as ome_tiff

    head = result.head(2**10)
    if ome_tiff.is_result(head) or result.name.lower().endswith((".ome.tif", ".ome.tiff")):
        return _format(".ome.tif")
    return _format(".tif")


def _format(ending: str) -> type[ResultStore]:
    return pkgutil.resolve_name(f"facetflow.io.formats.{FORMATS[ending]}")


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        # xarray calls an unnamed Dask array by its task name.
        unnamed = data.name in (None, getattr(data.data, "name", None))
        return data.to_dataset(name="image" if unnamed else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"save takes an xarray Dataset or DataArray, not {type(data).__name__}")
    return data


def _check_images_only(dataset: xr.Dataset, names: list[str]) -> None:
    """Refuse or name what a format that holds only images would lose."""
    others = {name: each for name, each in dataset.data_vars.items() if name not in names}
    for name, each in others.items():
        if each.ndim >= 2:
            raise InputError(f"{name} holds {each.dtype}, which needs a plain .zarr target")
    if not names:
        raise InputError("the dataset holds no image; use a .zarr target")
    if others:
        listed = ", ".join(map(str, others))
        events.emit(events.Advice(f"only a plain .zarr target keeps the variables {listed}"))


def _write_request(dataset: xr.Dataset, unfinished: Attributes, overwrite: bool) -> WriteRequest:
    """Identify a save, so that repeating one that failed needs no `overwrite`.

    An earlier version may have recorded fewer options for the same steps.
    """
    sources = sources_of(dataset)
    shapes = {str(name): each.shape for name, each in dataset.data_vars.items()}
    steps, begun = recorded_steps(dataset.attrs), recorded_steps(unfinished)
    same_steps = len(begun) == len(steps) and all(
        earlier.items() <= step.items() for earlier, step in zip(begun, steps, strict=True)
    )
    superseded = job_digest(sources, begun if same_steps else steps, shapes)
    return WriteRequest(job_digest(sources, steps, shapes), sources, overwrite, superseded)
