"""Turn whatever array a user holds into an image: labelled floats, with the image plane last."""

import os
from collections.abc import Hashable, Mapping
from typing import TypeAlias, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from facetflow import events
from facetflow.errors import AmbiguousError, InputError
from facetflow.raster import boxes, dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.grid.conventions import with_grid_mapping
from facetflow.raster.packing import (
    RANGE_ATTRIBUTES,
    Packing,
    has_limits,
    source_packing,
    without_storage_attributes,
)
from facetflow.raster.placeholder import Placeholder

ImageLike: TypeAlias = xr.DataArray | xr.Dataset | ArrayLike  # ArrayLike includes Dask's arrays.
SAMPLES, SAMPLE_SIDE = 8, 512  # The squares that show whether a valid range suits an image.
FEW_MARKS = 8  # So many different values outside a valid range may all mark missing pixels.
# What to pass in place of an object, by an attribute of its class.
ARRAYS_IN = {
    "xarray_dask_data": "its xarray_dask_data",
    "read_masks": "what its read(masked=True) returns",
    "get_fdata": "what its get_fdata() returns",
    "asarray": "what its asarray() returns",
    "ReadAsArray": "what its ReadAsArray() returns",
    "keys": "one of its arrays",
    "variables": "one of its variables",
}


def as_labelled(source: ImageLike) -> xr.DataArray:
    """Return the input as a DataArray, with its dimensions in their own order."""
    if isinstance(source, str | os.PathLike):
        raise InputError(f"pass an image, not a path: facetflow.open({os.fspath(source)!r})")
    if isinstance(source, xr.Dataset):
        source = only_image(source)
    is_lazy_or_labelled = isinstance(source, xr.DataArray) or is_dask_array(source)
    array = cast(xr.DataArray, source) if is_lazy_or_labelled else as_numpy(source)
    check_array(array)
    if isinstance(array, xr.DataArray):
        return array
    if array.ndim > 2 and array.shape[-1] in (3, 4) and min(array.shape[-3:-1]) > 16:
        advice = (
            f"the plane of this {array.shape} array is its last two axes; if the last holds "
            "colours, pass xarray.DataArray(image, dims=('y', 'x', 'c'))"
        )
        events.emit(events.Advice(advice))
    if isinstance(array, np.ma.MaskedArray):
        array = Packing().unpack(array)
    return xr.DataArray(array, dims=dimensions.default_dims(array.ndim))


def only_image(dataset: xr.Dataset) -> xr.DataArray:
    """Return a dataset's only image, or the one named `image`."""
    if len(names := dimensions.images_in(dataset)) > 1 and "image" not in names:
        raise AmbiguousError(
            f"the dataset holds several images ({', '.join(names)}); pass one, such as "
            f"dataset[{names[0]!r}], or all as bands, with dataset.to_dataarray('band')",
            names,
        )
    name = dimensions.choose_variable(names, None, "the dataset")
    return with_grid_mapping(dataset[name], dataset.variables, dataset.attrs)


def check_array(array: xr.DataArray | np.ndarray) -> None:
    """Raise an error unless the array has a known shape that an image can have."""
    if any(np.isnan(array.shape)):
        raise InputError("the image's chunk sizes are unknown; call compute_chunk_sizes() first")
    dimensions.check_shape(array.shape)


def as_numpy(source: object) -> np.ndarray:
    """Convert to a NumPy array. Masks are kept, also those of the items of a list."""
    if isinstance(source, list | tuple) and _holds_masked_array(source):
        return np.ma.stack([as_numpy(each) for each in source])
    if _is_no_array(source):
        kind = type(source)
        library = kind.__module__.partition(".")[0].lstrip("_")
        name = kind.__name__ if library == "builtins" else f"{kind.__name__} of {library}"
        remedy = next((text for sign, text in ARRAYS_IN.items() if hasattr(kind, sign)), "an array")
        raise InputError(f"this {name} is not an image; pass {remedy}, or facetflow.open(path)")
    return np.asanyarray(source.compute() if is_dask_array(source) else source)


def _is_no_array(value: object) -> bool:
    """Return whether NumPy would make nothing of an object, or an array of its keys."""
    if isinstance(value, Mapping) or hasattr(value, "array_keys"):  # The second is a Zarr group.
        return True
    is_usual = isinstance(value, list | tuple | np.ndarray) or hasattr(value, "__array__")
    return not is_usual and np.asanyarray(value).dtype == object


def _holds_masked_array(item: object) -> bool:
    if isinstance(item, list | tuple):
        has_only_numbers = set(map(type, item)) <= {bool, int, float}  # Much faster to ask first.
        return not has_only_numbers and any(map(_holds_masked_array, item))
    # The chunks of a Dask array may be masked, whatever the array says of itself.
    return isinstance(item, np.ma.MaskedArray) or is_dask_array(item)


def as_image(source: ImageLike) -> xr.DataArray:
    """Return floats with NaN for missing, and with the image plane in the last two dimensions."""
    image = standardised(as_labelled(source))
    packing = packing_in_memory(image)
    if is_dask_array(image.data):
        # This is done even for floats, since only a computed chunk shows whether it has a mask.
        meta = np.empty((0,) * image.ndim, packing.dtype(image.dtype))
        values = image.data.map_blocks(packing.as_floats, meta=meta)
    elif isinstance(image.data, Placeholder):
        values = Placeholder(image.shape, packing.dtype(image.dtype))
    else:
        values = packing.as_floats(image.data)
    encoding = packing_of_source(image, packing)
    image = image.copy(deep=False, data=values)
    image.encoding, image.attrs = encoding, unpacked_attributes(image)
    return image


def unpacked_attributes(image: xr.DataArray) -> Attributes:
    """Return the attributes that hold for its floats. xarray may have put its scale aside."""
    scale = image.encoding.get("scale_factor", 1.0)
    return without_storage_attributes({"scale_factor": scale, **image.attrs})


def packing_of_source(image: xr.DataArray, packing: Packing) -> dict[Hashable, object]:
    """Return an array's encoding, with a record of how its source's integers were packed."""
    stored = image.dtype
    if stored.kind == "f":  # xarray or rioxarray may have unpacked it.
        packing = Packing.from_attributes(image.encoding)
        stored = image.encoding.get("rasterio_dtype", image.encoding.get("dtype", stored))
    return {**source_packing(np.dtype(stored), packing), **image.encoding}


def standardised(image: xr.DataArray) -> xr.DataArray:
    """Move the image plane to the last dimensions, and bring its georeferencing into CF's form."""
    image = with_grid_mapping(image, {}, {})
    dims = dimensions.plane_last(image.dims, image.coords.variables)
    return image if dims == image.dims else image.transpose(*dims)


def packing_in_memory(image: xr.DataArray) -> Packing:
    """Return the packing of a user's array, which xarray may have unpacked already.

    xarray leaves the valid range in the attributes, unapplied, and arithmetic carries it on. So it
    counts only for numbers that seem to be as they were read.
    """
    attrs, encoding = image.attrs, image.encoding
    packing, limited = Packing.from_attributes(attrs), None
    if image.dtype.kind != "f" or packing != Packing():
        limited = packing.with_valid_range(attrs, image.dtype)
    elif "dtype" in encoding:
        as_stored, stored = Packing.from_attributes(encoding), np.dtype(encoding["dtype"])
        limited = as_stored.with_valid_range({**encoding, **attrs}, stored).for_unpacked(stored)
    if limited and (limited == packing or _seems_unchanged(image, packing, limited)):
        return limited
    if has_limits({**encoding, **attrs}):
        name = next(each for each in (*RANGE_ATTRIBUTES, "flag_values") if each in attrs)
        advice = f"{name} is ignored, as the values may have changed; mask them with where()"
        events.emit(events.Advice(advice))
    return packing


def _seems_unchanged(image: xr.DataArray, plain: Packing, limited: Packing) -> bool:
    """Return whether a valid range suits a sample of the values, be they lazy or in memory."""
    if isinstance(data := image.data, Placeholder):
        return False
    side = boxes.padded((SAMPLE_SIDE, SAMPLE_SIDE), image.ndim, 1)
    counts = boxes.cell_counts(image.shape, side)
    cells = {tuple(k * count // SAMPLES for count in counts) for k in range(SAMPLES)}
    stored = np.ma.concatenate(
        [as_numpy(data[boxes.cell_at(each, side, image.shape)]).ravel() for each in sorted(cells)]
    )
    values, is_valid = plain.unpack(stored), np.isfinite(limited.unpack(stored))
    invalid = values[np.isfinite(values) & ~is_valid]
    if invalid.size >= is_valid.sum() and len(np.unique(invalid)) > FEW_MARKS:
        return False
    if is_valid.any():
        return True
    unpacked = data.map_blocks(limited.unpack) if is_dask_array(data) else limited.unpack(data)
    return bool(np.isfinite(unpacked).any())  # The sample shows only a collar.
