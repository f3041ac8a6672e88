"""Read Zarr v2 and v3: bare arrays, groups as xarray or GDAL write them, and OME-Zarr."""

import functools
import json
import warnings
from dataclasses import replace
from typing import cast

import xarray as xr
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from facetflow.errors import UnfinishedWarning
from facetflow.io.formats.ome_zarr import extra_coordinates, metadata
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source, check_chunks
from facetflow.io.store.status import ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import dimensions, provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.dimensions import choose_variable
from facetflow.raster.grid.coordinates import coordinates_of
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.packing import Packing

METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")
GDAL_CODECS = {"transpose", "gzip", "blosc", "zstd"}


def is_zarr(location: Location) -> bool:
    if location.is_signed_link:
        return False
    return any((location / name).read() is not None for name in METADATA_FILES)


def read(location: Location, options: ReadOptions) -> Source:
    """Describe an array, one variable of a group, or one level of an OME image."""
    store = _GdalRepairStore(location.store())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        node = location.with_retries(lambda: zarr.open(store, mode="r"))
        if isinstance(node, zarr.Group):
            return _read_group(location, node, options)
    options.check_no_variable(location)
    if _dims(node) and location.parent != location and is_zarr(location.parent):
        parent = zarr.open_group(location.parent.store(), mode="r")
        if not _is_ome(parent):
            return read(location.parent, replace(options, variable=location.name))
    return _read_array(location, "", node)


class _GdalRepairStore(WrapperStore[Store]):
    """Adds to an array's metadata the `bytes` codec, which GDAL 3.10 leaves out of Zarr v3."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await super().get(key, prototype, byte_range)
        if value is None or not key.endswith("zarr.json"):
            return value
        document = json.loads(value.to_bytes())
        names = [each["name"] for each in document.get("codecs", []) if isinstance(each, dict)]
        if document.get("node_type") != "array" or not set(names) <= GDAL_CODECS:
            return value
        plain = {"name": "bytes", "configuration": {"endian": "little"}}
        document.setdefault("codecs", []).insert(names.count("transpose"), plain)
        return prototype.buffer.from_bytes(json.dumps(document).encode())


def _read_array(
    location: Location, name: str, array: zarr.Array, fill_may_be_missing: bool = True
) -> Source:
    attrs = {k: v for k, v in array.attrs.items() if k not in ("_ARRAY_DIMENSIONS", "_CRS")}
    declared = attrs | {"_FillValue": _declared_fill(array)}
    fill = _fill_as_nodata(array) if fill_may_be_missing else ()
    packing = Packing.from_attributes(declared, *fill)
    assumed = set(packing.nodata) - set(Packing.from_attributes(declared).nodata)
    stored = ZarrArray(location / name, array.metadata)
    list_chunks = functools.partial(inventory_of_zarr, stored, packing)
    source = Source(location, stored, array.chunks, _dims(array), packing, attrs=attrs)
    return replace(
        source,
        name=name or "image",
        list_chunks=list_chunks,
        assumed_nodata=min(assumed, default=None),
    )


def _read_group(location: Location, group: zarr.Group, options: ReadOptions) -> Source:
    """Find the image that was asked for in a group, or in the groups below it."""
    status = ResultStatus.from_attributes(group.attrs, location)
    if status and not status.finished:
        message = f"{location} is unfinished; run the command that made it again to finish it"
        warnings.warn(message, UnfinishedWarning, stacklevel=2)
    result_attrs: Attributes = dict(group.attrs) if status else {}
    variable, where = options.variable, str(location)
    if _is_ome(group):
        # A result keeps its first variable at the root, and the others in groups below.
        names = result_attrs.get(provenance.VARIABLES, ["image"])
        name = (
            variable if variable and not result_attrs else choose_variable(names, variable, where)
        )
        at_root = name == names[0]
        inner = (
            _read_ome(location, group, options)
            if at_root
            else _read_subgroup(location, name, options)
        )
        return replace(inner, name=name, variables=names, result_attrs=result_attrs)
    if variable and "/" in variable.strip("/"):
        path, _, name = variable.strip("/").rpartition("/")
        if not _is_ome(group[variable]):
            return _read_subgroup(location, path, options, name)
    arrays = dict(sorted(group.arrays()))
    if not arrays or (variable and variable not in arrays and variable in group):
        # The series of bioformats2raw, the wells of a plate, or any nested group.
        groups = sorted(name for name, _ in group.groups() if name != "OME")
        nested = variable and variable in group
        below = str(variable) if nested else choose_variable(groups, variable, where)
        return replace(_read_subgroup(location, below, options), variables=groups)
    return replace(_read_variable(location, group, arrays, variable), result_attrs=result_attrs)


def _is_ome(node: zarr.Array | zarr.Group) -> bool:
    return "multiscales" in metadata.metadata_in(node.attrs)


def _read_subgroup(
    location: Location, path: str, options: ReadOptions, variable: str | None = None
) -> Source:
    return read(location / path, replace(options, variable=variable))


def _read_ome(location: Location, group: zarr.Group, options: ReadOptions) -> Source:
    layout = metadata.metadata_in(group.attrs)
    levels = layout["multiscales"][0]["datasets"]
    options.check_level(location, len(levels))
    array = cast(zarr.Array, group[levels[options.level]["path"]])
    dimensions.check_shape(array.shape)
    # OME's fill value is a background, not a hole.
    source = _read_array(location, levels[options.level]["path"], array, fill_may_be_missing=False)
    attrs = dict(source.attrs)
    stored = attrs.pop(extra_coordinates.ATTRIBUTE, None)
    extras = extra_coordinates.ExtraCoordinates.from_json(stored) if stored else None
    with_coordinates = [*extras.axes, *extras.negated] if extras else ()
    dims, coords = metadata.read_coordinates(layout, options.level, array.shape, with_coordinates)
    if extras:
        dims, coords = extras.restore(dims, coords)
        attrs |= {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
    return replace(source, dims=dims, coords=coords, attrs=attrs, levels=len(levels))


def _read_variable(
    location: Location, group: zarr.Group, arrays: dict[str, zarr.Array], variable: str | None
) -> Source:
    if any(array.ndim and not _dims(array) for array in arrays.values()):
        # xarray refuses such a group, so there are no coordinates to be had.
        images = [name for name, array in arrays.items() if array.ndim >= 2]
        name = choose_variable(images, variable, str(location))
        return replace(_read_array(location, name, arrays[name]), variables=images)
    for array in arrays.values():
        check_chunks(location, array.chunks, array.shape)
    consolidated = group.metadata.consolidated_metadata is not None
    dataset = xr.open_zarr(
        group.store, chunks=None, consolidated=consolidated, decode_timedelta=False
    )
    images = dimensions.images_in(dataset)
    name = choose_variable(images, variable, str(location))
    source = _read_array(location, name, arrays[name])
    coords, mapping = coordinates_of(dataset, name)
    attrs = {k: v for k, v in source.attrs.items() if k != "grid_mapping"} | mapping
    return replace(source, coords=coords, attrs=attrs, variables=images)


def _dims(array: zarr.Array) -> tuple[str, ...]:
    """Return the names of the dimensions, or none unless all have one."""
    attrs: Attributes = array.attrs
    names = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def _declared_fill(array: zarr.Array) -> object:
    """Return the `_FillValue` attribute, which xarray writes in base64 for floats in Zarr v3."""
    value = array.attrs.get("_FillValue")
    if isinstance(value, str) and value.endswith("="):
        return xr.backends.zarr.FillValueCoder.decode(value, array.dtype)
    return value


def _fill_as_nodata(array: zarr.Array) -> tuple[float, ...]:
    """Return the array's fill value if it means missing.

    Zero is Zarr's default, and so a real value, except in georeferenced v2 arrays: GDAL and
    rioxarray leave the fill value null there unless it is the nodata value.
    """
    georeferenced = {"grid_mapping", "_CRS"} & set(array.attrs)
    fill = cast(float | None, array.metadata.fill_value)
    zero_is_missing = georeferenced and array.metadata.zarr_format == 2
    return () if fill is None or (fill == 0 and not zero_is_missing) else (fill,)
