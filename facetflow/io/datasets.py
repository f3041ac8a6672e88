"""Bring a user's dataset into the form that every writer takes."""

import functools
from collections.abc import Callable, Collection

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.store.layout import fill_value, image_names
from facetflow.raster import dimensions, scans
from facetflow.raster.grid import conventions
from facetflow.raster.grid.crs import grid_mapping_name
from facetflow.raster.grid.grid import Grid
from facetflow.raster.images import as_image
from facetflow.raster.packing import MISSING_ATTRIBUTES, Packing, has_limits


def standardised_dataset(
    dataset: xr.Dataset, unpacked: Collection[str], keeps_ranges: bool
) -> xr.Dataset:
    """Return the dataset with a CF grid mapping, native number types, and no masked arrays.

    Of packed integers, the numbers stay as they are, unless the variable is among `unpacked`,
    or has a valid range and the target cannot hold one, as `keeps_ranges` says.
    """
    for name, each in dataset.variables.items():
        if each.dtype.kind in "fc" and np.finfo(each.dtype).bits > 64:
            raise InputError(f"{name} holds {each.dtype}, which no format can; use float64")
    dataset = _with_grid_mapping(dataset.copy())
    for name in image_names(dataset):
        image = dataset[name]
        is_marked = Packing.from_attributes(image.attrs) != Packing()
        loses_limits = has_limits({**image.encoding, **image.attrs}) and not keeps_ranges
        needs_values = is_marked and (image.dtype.kind == "f" or name in unpacked)
        if image.size and (needs_values or loses_limits):
            image = as_image(image).transpose(*image.dims)
        dataset[name] = _with_plain_chunks(image.variable)
    return dataset


def warn_of_lost_place(image: xr.DataArray, format_name: str) -> None:
    """Warn if an image is placed by 2-D coordinates, for a format that has none."""
    if Grid.of(image).latitude_and_longitude:
        advice = f"{format_name} has no place for a 2-D latitude and longitude"
        events.emit(events.Advice(f"{advice}; a plain .zarr target keeps them"))


def warn_of_lost_fields(image: xr.DataArray, format_name: str) -> None:
    """Warn if a CT scan has flat or dark fields, for a format that has no place for them."""
    if names := " and ".join(name for name in scans.FIELDS.values() if name in image.coords):
        advice = f"{format_name} has no place for the scan's {names}"
        events.emit(events.Advice(f"{advice}; a plain .zarr target keeps a scan's fields"))


def _with_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """Place the largest image, and the others that share its plane."""
    images = [dataset[name] for name in image_names(dataset) if dataset[name].size]
    if not images:
        return dataset
    largest = max(images, key=lambda each: each.size)
    placed = conventions.with_grid_mapping(largest, dataset.variables, dataset.attrs)
    if not (mapping := grid_mapping_name(placed)):
        return dataset
    replaced = [mapping, *(set(largest.coords) - set(placed.coords))]
    dataset = dataset.drop_vars(replaced, errors="ignore").assign_coords(placed.coords)
    dataset.attrs = dict(conventions.without_superseded(dataset.attrs))
    for variable in (dataset.variables[each.name] for each in images):
        if set(dimensions.y_and_x(largest)) <= set(variable.dims):
            attrs = conventions.without_superseded(variable.attrs)
            variable.attrs = {**attrs, "grid_mapping": mapping}
            variable.encoding.pop("grid_mapping", None)
    return dataset


def _with_plain_chunks(image: xr.Variable) -> xr.Variable:
    """Make the masked pixels of any masked Dask chunks missing, as xarray does for NumPy arrays."""
    image = image.copy(deep=False)
    if not image.dtype.isnative:
        image.data = image.data.astype(image.dtype.newbyteorder("="))
    if image.dtype.kind in "iu" and set(MISSING_ATTRIBUTES) & set(image.attrs):
        if (spare := Packing.from_attributes(image.attrs).spare_number(image.dtype)) is None:
            image.attrs.pop("_FillValue", None)  # Such as NaN, left from an earlier type.
        else:
            image.attrs["_FillValue"] = spare
    if image.chunks is not None:
        import dask.array as da

        convert: Callable[[np.ndarray], np.ndarray]
        convert = functools.partial(_fill_masked, fill=fill_value(image))
        meta = np.empty((0,) * image.ndim, image.dtype)
        if fill_value(image) is None and np.ma.isMaskedArray(image.data._meta):
            convert, meta = Packing().unpack, Packing().unpack(meta)
        image.data = da.map_blocks(convert, image.data, meta=meta)
    return image


def _fill_masked(chunk: np.ndarray, fill: float | None) -> np.ndarray:
    if fill is None and np.ma.is_masked(chunk):
        raise InputError(
            "an integer image has masked pixels and no value for them; give it the attribute "
            "_FillValue, or convert it to floats"
        )
    return np.ma.filled(chunk, fill)
