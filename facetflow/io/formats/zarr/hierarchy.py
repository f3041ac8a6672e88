"""A Zarr store's arrays as lazy xarray variables, for `formats.cf` to search."""

import contextlib
from dataclasses import dataclass

import numpy as np
import xarray as xr
import zarr

from facetflow import strict_json
from facetflow.errors import DeniedError
from facetflow.io.lazy_variables import lazy_variable
from facetflow.io.locations import Location
from facetflow.io.source import check_chunks
from facetflow.io.store.status import group_attributes
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import ArrayView, Attributes
from facetflow.raster.boxes import Box
from facetflow.tiling.read_ahead import map_ahead

METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(location: Location) -> bool:
    def exists(name: str) -> bool:
        with contextlib.suppress(DeniedError):  # Some servers answer so for an absent file.
            return (location / name).read() is not None
        return False

    ahead = len(METADATA_FILES) if location.requests_at_once > 1 else 0
    return not location.is_signed_link and any(map_ahead(exists, METADATA_FILES, ahead))


def dimension_names(array: zarr.Array) -> tuple[str, ...]:
    """Return the names of the dimensions, or none unless all have one."""
    attrs: Attributes = array.attrs
    names = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def declared_attributes(array: zarr.Array) -> Attributes:
    """Return the attributes. xarray writes `_FillValue` in base64 for floats in Zarr v3."""
    attrs = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
    if isinstance(fill := attrs.get("_FillValue"), str) and fill.endswith("="):
        attrs["_FillValue"] = xr.backends.zarr.FillValueCoder.decode(fill, array.dtype)
    return strict_json.decoded(attrs)


def as_variable(location: Location, array: zarr.Array) -> xr.Variable:
    """Return the array at a location, unread. Unnamed dimensions get names that no other has."""
    dims = dimension_names(array) or [f"{location.name}_{axis}" for axis in range(array.ndim)]
    attrs, fill = dict(declared_attributes(array)), array.metadata.fill_value
    if array.metadata.zarr_format == 2 and array.dtype.kind in "iuf" and fill:
        attrs.setdefault("_FillValue", fill)
    return lazy_variable(dims, _CheckedArray(ZarrArray(location, array.metadata)), attrs)


@dataclass(frozen=True)
class Hierarchy:
    """The groups from a root down, which is the last of the groups around a location."""

    root: Location

    @classmethod
    def around(cls, location: Location) -> "Hierarchy":
        while location.parent != location and is_zarr(location.parent):
            location = location.parent
        return cls(location)

    def variable(self, path: str) -> xr.Variable | None:
        location = self.root / path.strip("/")
        node = zarr.open(location.store(), mode="r") if is_zarr(location) else None
        return as_variable(location, node) if isinstance(node, zarr.Array) else None

    def attributes(self, group: str) -> Attributes:
        return group_attributes(self.root / group.strip("/"))


@dataclass(frozen=True)
class _CheckedArray(ArrayView):
    """An array whose chunk size is checked only if it is read. Its texts are Python objects."""

    array: ZarrArray

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(object) if self.array.dtype.kind == "T" else self.array.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        check_chunks(self.array.location, self.array.chunks, self.shape)
        return self.array[box].astype(self.dtype, copy=False)
