"""`save`: write a dataset to a target, in the format that the target's name picks."""

import functools
import os
import pkgutil
import uuid
from collections.abc import Mapping

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.datasets import standardised_dataset
from facetflow.io.formats.ome_zarr import labels
from facetflow.io.locations import Location, Place, StorageOptions
from facetflow.io.rounding import Rounding
from facetflow.io.source_files import sources_of
from facetflow.io.store.layout import Layout, Sizes, image_names
from facetflow.io.store.lease import Lease
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.objects import write_object
from facetflow.io.store.result import ResultStore, WriteRequest, job_digest, keeping_until_replaced
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Index
from facetflow.raster.provenance import recorded_steps
from facetflow.tiling.cluster import current_executor

# For each ending, a class in `io.formats`. Only the one that a target needs is imported.
FORMATS = {
    ".ome.zarr": "ome_zarr.writer:OmeZarrStore",
    ".zarr": "zarr.writer:ZarrStore",
    ".ome.tif": "ome_tiff.writer:OmeTiffStore",
    ".ome.tiff": "ome_tiff.writer:OmeTiffStore",
    ".tif": "gdal.cog:CogStore",
    ".tiff": "gdal.cog:CogStore",
}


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
        Whether to replace an earlier result. It stays until the new one is finished. Nothing else
        is ever replaced, nor is a store that the dataset is known to be opened from.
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
    store = kind(location, _write_request(dataset, kind.earlier_attributes(location), overwrite))
    names, layout = image_names(dataset), Layout(zarr_format, chunks, shards)
    if store.holds_only_images:
        _check_images_only(dataset, names)
        dims = dimensions.plane_last(dataset[names[0]].dims, dataset.coords.variables)
        order = store.dimension_order(dataset[names[0]].transpose(*dims))
        dataset = dataset.transpose(*order, ...)
    files, executor = store.metadata_files(dataset, layout), current_executor()
    labels.advise_left_out(store.request.sources, "only `run` copies them")
    # No search of a graph finds all that it reads, so any earlier result may be among that.
    with store.locked(), keeping_until_replaced(store, executor) as writable:
        writable.begin(files)
        written = _write_images(dataset, writable.arrays(names), writable.folder.lease)
        writable.finish(written, executor)


def _write_images(
    dataset: xr.Dataset, arrays: Mapping[str, ZarrArray], lease: Lease
) -> dict[str, ArrayChecksums]:
    """Compute and store the images with one task for each object, and return their checksums."""
    import dask
    import dask.array as da

    lazy = {}
    for name, target in arrays.items():
        if dataset[name].size:
            pieces = da.asarray(dataset[name].data).rechunk(target.object_shape)
            meta, write = np.empty((0,) * pieces.ndim, np.int64), _ObjectWriter(target, lease)
            task_name = f"save-{uuid.uuid4().hex}"
            lazy[name] = pieces.map_blocks(
                write, chunks=(1,) * pieces.ndim, meta=meta, name=task_name
            )
    written = {name: ArrayChecksums(each) for name, each in arrays.items()}
    for name, values in dask.compute(lazy)[0].items():
        written[name].values = values
        lease.flush(arrays[name].object_location(i) for i, _ in written[name].stored())
    return written


class _ObjectWriter:
    """A plain class, so that Dask neither takes the target apart nor prints its credentials."""

    def __init__(self, target: ZarrArray, lease: Lease) -> None:
        self._write = functools.partial(write_object, target, lease)

    def __call__(self, block: np.ndarray, block_id: Index = ()) -> np.ndarray:
        return np.full((1,) * block.ndim, self._write(block_id, block), np.int64)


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
