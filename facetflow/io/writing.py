"""`save`: write a dataset to a target, in the format that the target's name picks."""

import functools
import os
import pkgutil
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from facetflow import events
from facetflow.errors import InputError
from facetflow.io import delivery
from facetflow.io.datasets import standardised_dataset
from facetflow.io.delivery import Delivery
from facetflow.io.formats.ome_axes import spare_axes
from facetflow.io.formats.ome_zarr import labels
from facetflow.io.locations import Location, Place, StorageOptions
from facetflow.io.output_options import EACH_OUTPUT, OutputOptions
from facetflow.io.rounding import Rounding, Spread
from facetflow.io.source_files import sources_of
from facetflow.io.store.batch import advise_on_placeholders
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

if TYPE_CHECKING:
    import dask.array as da

# For each ending, a class in `io.formats`. Only the one that a target needs is imported.
FORMATS = {
    ".ome.zarr": "ome_zarr.writer:OmeZarrStore",
    ".zarr": "zarr.writer:ZarrStore",
    ".ome.tif": "ome_tiff.writer:OmeTiffStore",
    ".ome.tiff": "ome_tiff.writer:OmeTiffStore",
    ".tif": "gdal.cog:CogStore",
    ".tiff": "gdal.cog:CogStore",
}
SEPARATE_FORMATS = dict.fromkeys((".ome.tif", ".ome.tiff"), "separate_files:SeparateOmeTiffs")
SEPARATE_FORMATS |= dict.fromkeys((".tif", ".tiff"), "separate_files:SeparateCogs")


def save(
    dataset: xr.Dataset | xr.DataArray,
    target: Place,
    *,
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
    clip: bool = False,
    target_scale: float | None = None,
    target_offset: float | None = None,
    target_range: Sequence[float] | np.ndarray | None = None,
    target_nodata: float | None = None,
    compression: str | None = None,
    predictor: bool | None = None,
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
        With `{output}` in a TIFF's name, each variable gets a file of its own.
    overwrite : bool
        Whether to replace an earlier result. It stays until the new one is finished. Nothing else
        is ever replaced, nor is a store that the dataset is known to be opened from.
    dtype : str or NumPy type, optional
        The number type of `image`, or of the only variable; "source" is the source's type, packing
        and nodata value. What does not fit is refused. A hillshade takes an integer type's range.
    clip : bool
        Whether a value that does not fit `dtype` becomes the nearest one that does.
    target_scale, target_offset : float, optional
        For an integer `dtype`: a value is its number times the scale, plus the offset.
    target_range : pair of float, optional
        In place of those: the values that the type's first and last numbers stand for.
    target_nodata : float, optional
        The number that marks missing pixels.
    compression : {"none", "lzw", "deflate", "zstd"}, optional
        By default deflate in a TIFF, and LZ4 in Zarr.
    predictor : bool, optional
        Whether to compress differences between pixels; in Zarr, whether to shuffle their bytes.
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
    advise_on_placeholders(location)
    if kind.has_own_order and (names := image_names(dataset)):
        dataset = dataset.squeeze(spare_axes(dataset[names[0]]))
    numbers: dict[str, object] = {
        "scale": target_scale,
        "offset": target_offset,
        "range": target_range,
    }
    numbers |= {"nodata": target_nodata}
    coding = {
        "dtype": dtype,
        "clip": clip or None,
        "compression": compression,
        "predictor": predictor,
    }
    options, images = OutputOptions.checked(numbers | coding), image_names(dataset)
    is_rounded = options.dtype or options.is_scaled or target_nodata is not None
    unpacked = ["image", *images[: len(images) == 1]] if is_rounded else []
    unrounded = standardised_dataset(dataset, unpacked, keeps_ranges=not kind.holds_only_images)
    settled = Delivery.of(unrounded, kind, options)
    events.advise(delivery.caveats(dataset := settled.applied_to(unrounded)))
    request = _write_request(dataset, kind.earlier_attributes(location), overwrite)
    store = kind(location, replace(request, outputs=kind.outputs_of(dataset)))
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
        pieces = _pieces(dataset, arrays := writable.arrays(names), writable.folder.lease)
        written = _write_images(pieces, arrays, writable.folder.lease, unrounded, settled)
        writable.finish(written, executor)


def _pieces(
    dataset: xr.Dataset, arrays: Mapping[str, ZarrArray], lease: Lease
) -> dict[str, "da.Array"]:
    """Return lazy checksums of the images, with a task for each that stores one object."""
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
    return lazy


def _spreads(image: xr.DataArray, rounding: Rounding) -> "da.Array":
    """Return the `Spread` of each chunk, along a further axis."""
    import dask.array as da

    def of_chunk(values: np.ndarray) -> np.ndarray:
        return np.reshape(rounding.spread(values), (1,) * values.ndim + (-1,))

    chunks, meta = (1,) * image.ndim + (len(Spread()),), np.empty((0,) * (image.ndim + 1))
    return da.asarray(image.data).map_blocks(
        of_chunk, chunks=chunks, new_axis=image.ndim, meta=meta
    )


def _write_images(
    pieces: Mapping[str, "da.Array"],
    arrays: Mapping[str, ZarrArray],
    lease: Lease,
    unrounded: xr.Dataset,
    settled: Delivery,
) -> dict[str, ArrayChecksums]:
    """Compute and store the images, and return their checksums."""
    import dask

    lazy = {name: _spreads(unrounded[name], each) for name, each in settled.roundings.items()}
    checksums, spreads = dask.compute(pieces, lazy)
    for name, each in spreads.items():
        spread = Spread.of_all(each.reshape(-1, each.shape[-1]))
        events.advise(settled.roundings[name].advice(name, spread))
    written = {name: ArrayChecksums(each) for name, each in arrays.items()}
    for name, values in checksums.items():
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
    if EACH_OUTPUT in target.parent.url:
        raise InputError(f"{EACH_OUTPUT} must be in the name of the file, and not of a folder")
    for ending in filter(target.name.lower().endswith, FORMATS):
        if EACH_OUTPUT not in target.name:
            return _format(ending)
        if ending not in SEPARATE_FORMATS:
            raise InputError(f"{EACH_OUTPUT} is for TIFFs; Zarr has an array for each variable")
        return _format(ending, SEPARATE_FORMATS)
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


def _format(ending: str, formats: Mapping[str, str] = FORMATS) -> type[ResultStore]:
    return pkgutil.resolve_name(f"facetflow.io.formats.{formats[ending]}")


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
