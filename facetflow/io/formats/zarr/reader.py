"""Read Zarr v2 and v3: bare arrays, groups as xarray or GDAL write them, GeoZarr and OME-Zarr."""

import functools
import json
import warnings
from dataclasses import replace
from typing import cast

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from facetflow import events
from facetflow.errors import UnfinishedWarning
from facetflow.io.formats import cf
from facetflow.io.formats.ome_zarr import extra_coordinates, metadata
from facetflow.io.formats.zarr.hierarchy import (
    Hierarchy,
    as_variable,
    declared_attributes,
    dimension_names,
    is_zarr,
)
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.status import ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import dimensions, provenance
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.raster.dimensions import choose_variable
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.packing import Packing

GDAL_CODECS = {"transpose", "gzip", "blosc", "zstd"}


def read(location: Location, options: ReadOptions) -> Source:
    """Describe an array, one variable of a group, or one level of an OME image."""
    store = _GdalRepairStore(location.store())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        node = location.with_retries(lambda: zarr.open(store, mode="r"))
        if isinstance(node, zarr.Group):
            return _read_group(location, node, options)
    options.check_no_variable(location)
    if dimension_names(node) and location.parent != location and is_zarr(location.parent):
        parent = zarr.open_group(_GdalRepairStore(location.parent.store()), mode="r")
        if not _is_ome(parent):
            # The parent's consolidated metadata may be older than the array.
            arrays = dict(sorted(parent.arrays())) | {location.name: node}
            return _read_variable(location.parent, parent, arrays, location.name)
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
    stored = ZarrArray(location / name, array.metadata)
    list_chunks = functools.partial(inventory_of_zarr, stored, packing)
    source = Source(location, stored, array.chunks, dimension_names(array), packing, attrs=attrs)
    return replace(
        source,
        name=name or "image",
        list_chunks=list_chunks,
        assumed_nodata=min(assumed, default=None),
    )


def _result_attributes(location: Location, group: zarr.Group) -> Attributes:
    """Return a group's attributes if it is a result, and warn if that is unfinished."""
    status = ResultStatus.from_attributes(group.attrs, location)
    if status and not status.finished:
        message = f"{location} is unfinished; run the command that made it again to finish it"
        warnings.warn(message, UnfinishedWarning, stacklevel=2)
    return dict(group.attrs) if status else {}


def _read_group(location: Location, group: zarr.Group, options: ReadOptions) -> Source:
    """Find the image that was asked for in a group, or in the groups below it."""
    variable, where = options.variable, str(location)
    if _is_ome(group):
        result_attrs = _result_attributes(location, group)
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
    if (levels := _geozarr_levels(group)) and not (variable and variable in group):
        options.check_level(location, len(levels))
        return _read_level(location, group, levels, options)
    arrays = dict(sorted(group.arrays()))
    if not arrays or (variable and variable not in arrays and variable in group):
        # The series of bioformats2raw, the wells of a plate, or any nested group.
        groups = sorted(name for name, _ in group.groups() if name != "OME")
        nested = variable and variable in group
        below = str(variable) if nested else choose_variable(groups, variable, where)
        return replace(_read_subgroup(location, below, options), variables=groups)
    return _read_variable(location, group, arrays, variable)


def _is_ome(node: zarr.Array | zarr.Group) -> bool:
    is_listed = isinstance(metadata.metadata_in(node.attrs).get("multiscales"), list)
    return is_listed and not _geozarr_levels(node)


def _geozarr_levels(node: zarr.Array | zarr.Group) -> list[JsonObject]:
    """Return the layout of a pyramid of maps, as GeoZarr or ndpyramid writes it."""
    attrs: Attributes = node.attrs
    match attrs.get("multiscales"):
        case {"layout": list(layout)}:
            return layout
        case [{"datasets": [{"path": first}, *_] as levels, **rest}, *_] if "axes" not in rest:
            is_of_groups = isinstance(node, zarr.Group) and isinstance(node.get(first), zarr.Group)
            return [{"asset": each["path"]} for each in levels] if is_of_groups else []
    return []


def _read_level(
    location: Location, group: zarr.Group, levels: list[JsonObject], options: ReadOptions
) -> Source:
    level = levels[options.level]
    source = read(location / level["asset"], replace(options, level=0))
    attrs = {**group.attrs, **source.inherited}
    # The group's own transform is that of its first level.
    stale = [k for k in cf.NOT_INHERITED if options.level and attrs.get(k) == group.attrs.get(k)]
    own = {k: v for k, v in level.items() if k.startswith(("spatial:", "proj:"))}
    inherited = {k: v for k, v in attrs.items() if k not in stale} | own
    return replace(source, inherited=inherited, levels=len(levels))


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
    hierarchy, result_attrs = Hierarchy.around(location), _result_attributes(location, group)
    members = {name: as_variable(location / name, array) for name, array in arrays.items()}
    variables = cf.Group(hierarchy, hierarchy.path_of(location), members)
    images = variables.images()
    name = choose_variable(images, variable, str(location))
    source = _read_array(location, name, arrays[name], in_result=bool(result_attrs))
    source = variables.labelled(source)
    return replace(source, variables=images, result_attrs=result_attrs)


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
