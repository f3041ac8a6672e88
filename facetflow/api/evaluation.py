"""From whatever array the user holds to an image, and from an operation's arrays to a dataset."""

import dataclasses
import os
import warnings
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.io.store.scratch import MemoryScratch, StoredScratch
from facetflow.operations.declaration import Operation
from facetflow.raster import conventions
from facetflow.raster.conventions import Packing
from facetflow.raster.grid.geotransform import realigned
from facetflow.raster.grid.spacing import Grid, finer_coordinates
from facetflow.tiling.context import ImageContext
from facetflow.tiling.executors import Threads
from facetflow.tiling.overlap import map_tiles


def evaluate(operation: Operation, source: Any) -> xr.Dataset:
    """Apply an operation, and return its variables with the source's layout and metadata."""
    labelled = _labelled(source)
    image = as_image(labelled)
    stencil = operation.stencil(image, context_of(operation, image))
    result = describe(operation, image, map_tiles(stencil, image.data))
    result.attrs.update(stencil.notes)
    for path in operation.other_sources():  # So that `save` does not replace it.
        result.encoding["source"] = str(Location.of(path))
    in_order = operation.whole_planes or image.dims == labelled.dims
    return result if in_order else result.transpose(*labelled.dims)


def context_of(operation: Operation, image: xr.DataArray) -> ImageContext:
    """Return the view of an image outside a job. A lazy one is not brought into memory."""
    if isinstance(image.data, da.Array) and operation.scratch_bytes(image):
        survey = ImageContext.of(image.data, StoredScratch.temporary())
        return dataclasses.replace(survey, executor=Threads(dask.config.get("num_workers", None)))
    return ImageContext.of(image.data, MemoryScratch())


def as_image(source: Any) -> xr.DataArray:
    """Return floats with NaN for missing, and with the plane in the last two dimensions."""
    image = _labelled(source)
    if (dims := conventions.plane_last(image.dims, image.coords)) != image.dims:
        image = image.transpose(*dims)
    packing = Packing.declared_in(image.attrs)
    dtype = packing.dtype(image.dtype)
    data = image.data
    if isinstance(data, da.Array):
        if packing != Packing() or data.dtype != dtype or np.ma.isMaskedArray(data._meta):
            data = data.map_blocks(packing.unpack, meta=np.empty((0,) * data.ndim, dtype))
    elif packing != Packing() or data.dtype != dtype:
        data = packing.unpack(data)
    image = image.copy(deep=False, data=data)
    image.attrs = {
        name: value
        for name, value in image.attrs.items()
        if name not in conventions.STORAGE_ATTRIBUTES
    }
    if "grid_mapping" in image.encoding:
        image.attrs["grid_mapping"] = image.encoding["grid_mapping"]
    return image.assign_coords(changed) if (changed := realigned(image)) else image


def _labelled(source: Any) -> xr.DataArray:
    if isinstance(source, str | os.PathLike):
        raise InputError(f"pass an image, not a path: facetflow.open({os.fspath(source)!r})")
    if isinstance(source, xr.Dataset):
        images = conventions.images_in(source)
        source = source[conventions.choose_variable(images, None, "the dataset")]
    if not isinstance(source, xr.DataArray | da.Array):
        source = np.asanyarray(source)
        if np.ma.isMaskedArray(source):
            source = Packing().unpack(source)
    if any(np.isnan(source.shape)):
        raise InputError("the image's chunk sizes are unknown; call compute_chunk_sizes() first")
    conventions.check_shape(source.shape)
    if isinstance(source, xr.DataArray):
        return source
    if source.ndim > 2 and source.shape[-1] in (3, 4) and min(source.shape[-3:-1]) > 16:
        warnings.warn(
            f"the plane of this {source.shape} array is its last two axes; if the last holds "
            "colours, pass xarray.DataArray(image, dims=('y', 'x', 'c'))",
            stacklevel=4,
        )
    return xr.DataArray(source, dims=conventions.default_dims(source.ndim))


def describe(operation: Operation, image: xr.DataArray, arrays: dict[str, Any]) -> xr.Dataset:
    """Label an operation's arrays with the image's coordinates and the recipe that made them."""
    recipe = conventions.recipe(image.attrs, [operation.settings()], [operation.revision])
    if operation.whole_planes:  # The plane is another one, and keeps none of its labels.
        image = _relabelled(image, operation.result_shape(image.shape))
    variables = {
        name: (image.dims, array, _attributes(operation, name, image) | recipe)
        for name, array in arrays.items()
    }
    return xr.Dataset(variables, finer_coordinates(image, operation.zoom), recipe)


def _relabelled(image: xr.DataArray, shape: tuple[int, ...]) -> xr.DataArray:
    leading = [f"{dim}_slice" if dim in ("y", "x") else dim for dim in image.dims[:-2]]
    names = dict(zip(image.dims, leading, strict=False))
    kept = {
        names.get(name, name): xr.Variable(
            [names[dim] for dim in each.dims], each.values, each.attrs
        )
        for name, each in image.coords.items()
        if each.dims and set(each.dims) <= set(names)
    }
    return xr.DataArray(np.broadcast_to(0, shape), kept, (*leading, "y", "x"))


def _attributes(operation: Operation, name: str, image: xr.DataArray) -> dict[str, Any]:
    if name == "image":
        return dict(image.attrs)
    output = operation.variables[name]
    attrs: dict[str, Any] = {"long_name": output.description}
    length = Grid.of(image).units if "{length}" in output.units else ""
    if length is not None and ("units" in image.attrs or "{value}" not in output.units):
        attrs["units"] = output.units.format(value=image.attrs.get("units"), length=length)
    if output.missing is not None:
        attrs["_FillValue"] = output.missing
    if "grid_mapping" in image.attrs:
        attrs["grid_mapping"] = image.attrs["grid_mapping"]
    return attrs
