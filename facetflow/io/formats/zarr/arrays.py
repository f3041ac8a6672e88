"""Describe one array of a Zarr store, apart from what the groups around it say."""

import functools
import json
import warnings
from dataclasses import replace
from typing import cast

import numpy as np
import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from facetflow import events, strict_json
from facetflow.errors import UnfinishedWarning
from facetflow.io.formats.zarr import chunk_keys
from facetflow.io.formats.zarr.hierarchy import (
    declared_attributes,
    dimension_names,
)
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.io.store.report import unfinished
from facetflow.io.store.status import ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.io.zarr_stores import StoreView
from facetflow.raster.arrays import Attributes
from facetflow.raster.packing import Packing

GDAL_CODECS = {"transpose", "gzip", "blosc", "zstd"}


class GdalRepairStore(StoreView):
    """Restates the metadata of GDAL's arrays in Zarr v3.

    GDAL 3.10 leaves out the `bytes` codec. Its fill value is null unless it is the nodata value.
    """

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await super().get(key, prototype, byte_range)
        if value is None or not key.endswith("zarr.json"):
            return value
        document = json.loads(value.to_bytes())
        names = [each["name"] for each in document.get("codecs", []) if isinstance(each, dict)]
        if document.get("node_type") != "array":
            return value
        if lacks_bytes := set(names) <= GDAL_CODECS:
            plain = {"name": "bytes", "configuration": {"endian": "little"}}
            document.setdefault("codecs", []).insert(names.count("transpose"), plain)
        attrs = document.get("attributes") or {}
        # A copy by zarr-python keeps GDAL's attributes, but adds `storage_transformers`.
        is_gdal = lacks_bytes or ("_CRS" in attrs and "storage_transformers" not in document)
        if is_gdal and document.get("fill_value") == 0:
            document["attributes"] = {"_FillValue": 0} | attrs
        if document.get("fill_value") is None:
            document["fill_value"] = 0
        return prototype.buffer.from_bytes(json.dumps(document).encode())


def read_array(
    location: Location,
    name: str,
    array: zarr.Array,
    fill_may_be_missing: bool = True,
    in_result: bool = False,
) -> Source:
    attrs = declared_attributes(array)
    fill = _fill_as_nodata(location / name, array, in_result) if fill_may_be_missing else ()
    packing = Packing.from_attributes(attrs, *fill).with_valid_range(attrs, array.dtype)
    assumed = set(packing.nodata) - set(Packing.from_attributes(attrs).nodata)
    stored = chunk_keys.as_stored(ZarrArray(location / name, array.metadata))
    list_chunks = functools.partial(inventory_of_zarr, stored, packing)
    source = Source(location, stored, array.chunks, dimension_names(array), packing, attrs=attrs)
    return replace(
        source,
        name=name or "image",
        list_chunks=list_chunks,
        assumed_nodata=min(assumed, default=None),
        corrections=() if stored.metadata is array.metadata else ("chunk keys",),
    )


def result_attributes(location: Location, group: zarr.Group) -> Attributes:
    """Return a group's attributes if it is a result, and warn if that is unfinished."""
    status = ResultStatus.from_attributes(group.attrs, location)
    if status and not status.finished:
        warnings.warn(str(unfinished(location)), UnfinishedWarning, stacklevel=2)
    return strict_json.decoded(dict(group.attrs)) if status else {}


def _fill_as_nodata(location: Location, array: zarr.Array, in_result: bool) -> tuple[float, ...]:
    """Return the array's fill value if it means missing.

    Zero is Zarr's default, and so a real value, except in v2 arrays that are georeferenced or in a
    result: GDAL, rioxarray and facetflow leave the fill value null there unless it means missing.
    """
    fill = cast(float | None, array.metadata.fill_value)
    if fill is None or array.dtype.kind not in "biufc":
        return ()
    if fill != 0:
        return (np.real(fill),)
    if array.metadata.zarr_format == 3 or array.dtype.kind == "b":
        return ()
    if in_result or {"grid_mapping", "_CRS"} & set(array.attrs):
        return (np.real(fill),)
    if dimension_names(array):
        advice = f"the fill value 0 of {location} counts as data, though xarray would mask it"
        events.emit(events.Advice(f"{advice}; if it marks holes, set the nodata option to 0"))
    return ()
