"""`save`: write a dataset to a target, in the format that the target's name picks."""

import functools
from collections.abc import Callable

import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.gdal.cog import CogStore
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location, PathOrUrl, StorageOptions
from facetflow.io.rounding import Rounding
from facetflow.io.source_files import sources_of
from facetflow.io.store.layout import Layout, Sizes, fill_value, image_names
from facetflow.io.store.result import ResultStore, WriteRequest, job_digest
from facetflow.raster import dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.grid.geotransform import realigned
from facetflow.raster.packing import Packing
from facetflow.raster.provenance import recorded_steps

FORMATS: dict[str, type[ResultStore]] = {
    ".ome.zarr": OmeZarrStore,
    ".zarr": ZarrStore,
    ".tif": CogStore,
    ".tiff": CogStore,
}


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: PathOrUrl,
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
    dataset = _without_masks(_as_dataset(dataset))
    if dtype is not None:
        dataset = Rounding.of(dataset, dtype, clip).applied_to(dataset)
    location = Location.of(target, storage_options)
    kind = store_type(location)
    store = kind(location, _write_request(dataset, kind.unfinished_attributes(location), overwrite))
    if names := image_names(dataset):
        first = dataset[names[0]]
        dims = dimensions.plane_last(first.dims, first.coords)
        dataset = dataset.assign_coords(realigned(first.transpose(*dims)))
    if store.holds_only_images:
        if not names:
            raise InputError("the dataset holds no image; use a .zarr target")
        dataset = dataset.transpose(*store.dimension_order(dims), ...)
    files = store.metadata_files(dataset, Layout(zarr_format, chunks, shards))
    with store.locked():
        store.create(files)
        if arrays := {name: store.array(name) for name in names}:
            # One task per stored object: tasks that shared one would overwrite each other's pixels.
            images = [
                da.asarray(dataset[n].data).rechunk(a.object_shape) for n, a in arrays.items()
            ]
            da.store(images, list(arrays.values()), lock=False)
        store.finish(map)


def store_type(target: Location) -> type[ResultStore]:
    """Return the format that a target's name picks."""
    if target.name.lower().endswith((".ome.tif", ".ome.tiff")):
        raise InputError("OME-TIFF is read but not written; end the target in .ome.zarr")
    for ending, kind in FORMATS.items():
        if target.name.lower().endswith(ending):
            return kind
    raise InputError(f"cannot tell the format of {target}; end it in .zarr, .ome.zarr or .tif")


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        # xarray calls an unnamed Dask array by its task name.
        unnamed = data.name in (None, getattr(data.data, "name", None))
        return data.to_dataset(name="image" if unnamed else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"save takes an xarray Dataset or DataArray, not {type(data).__name__}")
    return data


def _without_masks(dataset: xr.Dataset) -> xr.Dataset:
    """Make the masked pixels of any masked Dask chunks missing, as xarray does for NumPy arrays."""
    dataset = dataset.copy()
    for name in image_names(dataset):
        image = dataset.variables[name]
        if isinstance(image.data, da.Array):
            convert: Callable[[np.ndarray], np.ndarray]
            convert = functools.partial(_fill_masked, fill=fill_value(image))
            meta = np.empty((0,) * image.ndim, image.dtype)
            if fill_value(image) is None and np.ma.isMaskedArray(image.data._meta):
                convert, meta = Packing().unpack, Packing().unpack(meta)
            image.data = image.data.map_blocks(convert, meta=meta)
    return dataset


def _fill_masked(chunk: np.ndarray, fill: float | None) -> np.ndarray:
    if fill is None and np.ma.is_masked(chunk):
        raise InputError(
            "an integer image has masked pixels and no value for them; give it the attribute "
            "_FillValue, or convert it to floats"
        )
    return np.ma.filled(chunk, fill)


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
