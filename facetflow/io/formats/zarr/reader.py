"""Read Zarr v2 and v3: bare arrays, groups as xarray or GDAL write them, and OME-Zarr."""

import functools
import json
import warnings
from dataclasses import replace
from typing import Any

import xarray as xr
import zarr
from zarr.storage import WrapperStore

from facetflow.errors import UnfinishedWarning
from facetflow.io.formats.ome_zarr import extra_coordinates, metadata
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source, check_chunks
from facetflow.io.store import status
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import conventions
from facetflow.raster.conventions import Packing, choose_variable
from facetflow.raster.grid.crs import GRID_MAPPING, coordinates_of

METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")
GDAL_CODECS = {"transpose", "gzip", "blosc", "zstd"}


def is_zarr(location: Location) -> bool:
    if "?" in location.url and location.scheme:  # A signed link is for a single file.
        return False
    return any((location / name).read() is not None for name in METADATA_FILES)


def read(location: Location, request: Request) -> Source:
    """Describe an array, one variable of a group, or one level of an OME image."""
    store = _Mended(location.store(read_only=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        node = location.with_retries(lambda: zarr.open(store, mode="r"))
        if isinstance(node, zarr.Group):
            return _read_group(location, node, request)
    request.refuse_variable(location)
    if _dims(node) and is_zarr(location.parent):
        parent = zarr.open_group(location.parent.store(read_only=True), mode="r")
        if not _is_ome(parent):
            return read(location.parent, replace(request, variable=location.name))
    return _read_array(location, "", node)


class _Mended(WrapperStore[Any]):
    """GDAL 3.10 leaves the required `bytes` codec out of Zarr v3."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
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
    location: Location, name: str, array: zarr.Array[Any], implied: bool = True
) -> Source:
    attrs = {k: v for k, v in array.attrs.items() if k not in ("_ARRAY_DIMENSIONS", "_CRS")}
    declared = attrs | {"_FillValue": _declared_fill(array)}
    packing = Packing.declared_in(declared, *(_implied_fill(array) if implied else ()))
    tiles = ZarrArray(location / name, array.metadata)
    inventory = functools.partial(inventory_of_zarr, tiles, packing)
    source = Source(location, tiles, array.chunks, _dims(array) or None, packing, attrs=attrs)
    return replace(source, name=name or "image", inventory=inventory)


def _read_group(location: Location, group: zarr.Group, request: Request) -> Source:
    found = status.read(group.attrs, str(location))
    if found and not found.finished:
        message = f"{location} is unfinished; run the command that made it again to finish it"
        warnings.warn(message, UnfinishedWarning, stacklevel=2)
    notes = dict(group.attrs) if found else {}
    variable, where = request.variable, str(location)
    if _is_ome(group):
        # A result keeps its first variable at the root, and the others in groups below.
        names: Any = notes.get("facetflow_variables", ["image"])
        name = variable if variable and not notes else choose_variable(names, variable, where)
        at_root = name == names[0]
        inner = _read_ome(location, group, request) if at_root else _below(location, name, request)
        return replace(inner, name=name, siblings=names, notes=notes)
    if variable and "/" in variable.strip("/"):
        path, _, name = variable.strip("/").rpartition("/")
        if not _is_ome(group[variable]):
            return _below(location, path, request, name)
    arrays = dict(sorted(group.arrays()))
    if not arrays or (variable and variable not in arrays and variable in group):
        # The series of bioformats2raw, the wells of a plate, or any nested group.
        groups = sorted(name for name, _ in group.groups() if name != "OME")
        nested = variable and variable in group
        below = str(variable) if nested else choose_variable(groups, variable, where)
        return replace(_below(location, below, request), siblings=groups)
    return replace(_read_variable(location, group, arrays, variable), notes=notes)


def _is_ome(node: Any) -> bool:
    return "multiscales" in metadata.metadata_in(node.attrs)


def _below(location: Location, path: str, request: Request, variable: str | None = None) -> Source:
    return read(location / path, replace(request, variable=variable))


def _read_ome(location: Location, group: zarr.Group, request: Request) -> Source:
    layout = metadata.metadata_in(group.attrs)
    levels = layout["multiscales"][0]["datasets"]
    if request.level >= len(levels):
        raise request.no_level(location, len(levels))
    array: Any = group[levels[request.level]["path"]]
    conventions.check_shape(array.shape)
    # OME's fill value is a background, not a hole.
    source = _read_array(location, levels[request.level]["path"], array, implied=False)
    attrs = dict(source.attrs)
    extras = attrs.pop(extra_coordinates.ATTRIBUTE, None)
    placed = [*extras["axes"], *extras["negated"]] if extras else ()
    dims, coords = metadata.read_labels(layout, request.level, array.shape, placed)
    if extras:
        dims, coords = extra_coordinates.restore((dims, coords), extras)
        attrs |= {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
    return replace(source, dims=dims, coords=coords, attrs=attrs, levels=len(levels))


def _read_variable(
    location: Location, group: zarr.Group, arrays: dict[str, Any], variable: str | None
) -> Source:
    if any(array.ndim and not _dims(array) for array in arrays.values()):
        # xarray refuses such a group, so there are no coordinates to be had.
        images = [name for name, array in arrays.items() if array.ndim >= 2]
        name = choose_variable(images, variable, str(location))
        return replace(_read_array(location, name, arrays[name]), siblings=images)
    for array in arrays.values():
        check_chunks(location, array.chunks, array.shape)
    consolidated = group.metadata.consolidated_metadata is not None
    dataset = xr.open_zarr(
        group.store, chunks=None, consolidated=consolidated, decode_timedelta=False
    )
    images = conventions.images_in(dataset)
    name = choose_variable(images, variable, str(location))
    source = _read_array(location, name, arrays[name])
    coords, mapping = coordinates_of(dataset, name)
    attrs = {k: v for k, v in source.attrs.items() if k != "grid_mapping"} | mapping
    return replace(source, coords=coords, attrs=attrs, siblings=images)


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
