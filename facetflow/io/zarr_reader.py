"""Read Zarr v2 and v3: bare arrays, and groups that follow xarray's conventions."""

import dataclasses
import functools
import warnings
from typing import Any

import xarray as xr
import zarr

from facetflow import conventions
from facetflow.conventions import Packing
from facetflow.errors import InputError, UnfinishedWarning
from facetflow.io import stamp
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.locations import Location, redact
from facetflow.io.source import Source
from facetflow.io.zarr_access import Tiles

METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(location: Location) -> bool:
    if "?" in location.url and location.scheme:  # A signed link is for a single file.
        return False
    return any((location / name).read() is not None for name in METADATA_FILES)


def read(location: Location, variable: str | None, level: int) -> Source:
    """Describe an array, or one variable of a group, without decoding any pixels."""
    if level:
        raise InputError(f"{location} has no level {level}; its last is 0")
    try:
        return location.patiently(lambda: _read(location, variable))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(redact(f"{location} is not a readable Zarr store: {error}")) from None


def _read(location: Location, variable: str | None) -> Source:
    node = zarr.open(location.store(read_only=True), mode="r")
    if isinstance(node, zarr.Group):
        return _read_group(location, node, variable)
    if variable is not None:
        raise InputError(f"{location} is a single array, so it takes no variable")
    if _dims(node) and is_zarr(location.parent):
        return _read(location.parent, location.name)
    return _read_array(location, "", node)


def _read_array(location: Location, name: str, array: zarr.Array[Any]) -> Source:
    attrs = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
    dims = _dims(array) or conventions.default_dims(array.ndim)
    declared = attrs | {"_FillValue": _declared_fill(array)}
    packing = Packing.declared_in(declared, *_implied_fill(array))
    tiles = Tiles(location / name, array.metadata)
    inventory = functools.partial(inventory_of_zarr, tiles, packing)
    return Source(
        location, tiles, array.chunks, dims, packing, {}, attrs, name or "image", inventory
    )


def _read_group(location: Location, group: zarr.Group, variable: str | None) -> Source:
    found = stamp.read(group.attrs, str(location))
    if found and not found.finished:
        message = f"{location} is unfinished; run the command that made it again to finish it"
        warnings.warn(message, UnfinishedWarning, stacklevel=2)
    arrays = dict(sorted(group.arrays()))
    unnamed = [name for name, array in arrays.items() if array.ndim and not _dims(array)]
    if unnamed:  # xarray refuses such a group, so there are no coordinates to be had.
        images = [name for name, array in arrays.items() if array.ndim >= 2]
        name = str(conventions.choose_variable(images, variable, str(location)))
        return _read_array(location, name, arrays[name])

    consolidated = group.metadata.consolidated_metadata is not None
    dataset = xr.open_zarr(
        group.store, chunks=None, consolidated=consolidated, decode_timedelta=False
    )
    dataset = dataset.set_coords(_referenced(dataset, "grid_mapping", "bounds"))
    images = [name for name in arrays if name in dataset.data_vars and dataset[name].ndim >= 2]
    name = str(conventions.choose_variable(images, variable, str(location)))
    coords = {key: each.variable.load() for key, each in dataset[name].coords.items()}
    return dataclasses.replace(_read_array(location, name, arrays[name]), coords=coords)


def _referenced(dataset: xr.Dataset, *attributes: str) -> list[str]:
    """Return the variables that others name in these attributes."""
    names = (each.attrs.get(key) for each in dataset.variables.values() for key in attributes)
    return [name for name in names if isinstance(name, str) and name in dataset.variables]


def _dims(array: zarr.Array[Any]) -> tuple[str, ...]:
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def _declared_fill(array: zarr.Array[Any]) -> Any:
    """Return the `_FillValue` attribute, which xarray writes in base64 for floats in Zarr v3."""
    value = array.attrs.get("_FillValue")
    if isinstance(value, str) and value.endswith("="):
        return xr.backends.zarr.FillValueCoder.decode(value, array.dtype)
    return value


def _implied_fill(array: zarr.Array[Any]) -> tuple[Any, ...]:
    """Return the array's fill value if it means missing.

    Zero is Zarr's default, and so a real value, except in georeferenced v2 arrays: GDAL and
    rioxarray leave the fill value null there unless it is the nodata value.
    """
    georeferenced = {"grid_mapping", "_CRS"} & set(array.attrs)
    fill = array.metadata.fill_value
    zero_is_missing = georeferenced and array.metadata.zarr_format == 2
    return () if fill is None or (fill == 0 and not zero_is_missing) else (fill,)
