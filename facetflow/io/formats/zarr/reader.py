"""Read Zarr v2 and v3: bare arrays, groups as xarray or GDAL write them, GeoZarr and OME-Zarr."""

import warnings
from dataclasses import replace

import zarr

from facetflow.errors import InputError, unknown_name
from facetflow.io.formats import cf
from facetflow.io.formats.ome_zarr import labels, metadata, plates
from facetflow.io.formats.ome_zarr.plates import Plate, WholePlateError
from facetflow.io.formats.zarr import ome_levels
from facetflow.io.formats.zarr.arrays import (
    GdalRepairStore,
    read_array,
    result_attributes,
)
from facetflow.io.formats.zarr.hierarchy import (
    Hierarchy,
    as_variable,
    dimension_names,
    is_zarr,
)
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.raster.dimensions import choose_variable


def read(location: Location, options: ReadOptions) -> Source:
    """Describe an array, one variable of a group, or one level of an OME image."""
    store = GdalRepairStore(location.store())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        node = location.with_retries(lambda: zarr.open(store, mode="r"))
        if isinstance(node, zarr.Group):
            return _read_group(location, node, options)
    options.check_no_variable(location)
    if level := ome_levels.read_if_level(location):
        return level
    if dimension_names(node) and location.parent != location and is_zarr(location.parent):
        parent = zarr.open_group(GdalRepairStore(location.parent.store()), mode="r")
        if not _is_ome(parent):
            # The parent's consolidated metadata may be older than the array.
            arrays = dict(sorted(parent.arrays())) | {location.name: node}
            return _read_variable(location.parent, parent, arrays, location.name)
    return read_array(location, "", node)


def _read_group(location: Location, group: zarr.Group, options: ReadOptions) -> Source:
    """Find the image that was asked for in a group, or in the groups below it."""
    variable, where = options.variable, str(location)
    if plates.is_plate(group.attrs):
        return _read_field(location, group, options)
    if _is_ome(group):
        result_attrs = result_attributes(location, group)
        # A result keeps its first variable at the root, and the others in groups below.
        names = result_attrs.get(provenance.VARIABLES, ["image"])
        is_path = variable and (not result_attrs or variable.startswith(f"{labels.GROUP}/"))
        name = str(variable) if is_path else choose_variable(names, variable, where)
        at_root = name == names[0]
        inner = (
            ome_levels.read_level(location, group, options.level)
            if at_root
            else _read_subgroup(location, name, options)
        )
        return replace(inner, name=name, variables=names, result_attrs=result_attrs)
    if well := metadata.metadata_in(group.attrs).get("well"):
        fields = [each["path"] for each in well["images"]]
        field = variable or choose_variable(fields, None, where)
        if field.strip("/").partition("/")[0] not in fields:
            raise unknown_name("variable", field, fields)
        return _read_subgroup(location, field.strip("/"), options)
    if variable and "/" in variable.strip("/"):
        path, _, name = variable.strip("/").rpartition("/")
        if not _is_ome(group[variable]):
            return _read_subgroup(location, path, options, name)
    if (levels := _geozarr_levels(group)) and not (variable and variable in group):
        options.check_level(location, len(levels))
        return _read_level(location, group, levels, options)
    arrays = dict(sorted(group.arrays()))
    if not arrays or (variable and variable not in arrays and variable in group):
        # The series of bioformats2raw, a row of a plate, or any nested group.
        groups = sorted(name for name, _ in group.groups() if name != "OME")
        nested = variable and variable in group
        below = str(variable) if nested else choose_variable(groups, variable, where)
        return replace(_read_subgroup(location, below, options), variables=groups)
    return _read_variable(location, group, arrays, variable)


def _read_field(location: Location, group: zarr.Group, options: ReadOptions) -> Source:
    """Read the field of a plate that `variable` leads to, or else its only one."""
    path = (options.variable or "").strip("/")
    rows = [each["name"] for each in plates.layout_in(group.attrs)["rows"]]
    is_path = "/" in path or path in rows  # Anything else names a variable of every field.
    if is_path and is_zarr(location / path):
        return _read_subgroup(location, path, options)
    result_attributes(location, group)
    plate = Plate.at(location)
    if is_path:
        raise InputError(f"{location} has no field {path}; it has {plates.abridged(plate.fields)}")
    if len(plate.fields) > 1:
        raise WholePlateError.of(plate)
    return read(location / plate.fields[0], options)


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
    if not is_zarr(location / path):
        raise InputError(f"{location} holds no {path!r}; check the variable option")
    return read(location / path, replace(options, variable=variable))


def _read_variable(
    location: Location, group: zarr.Group, arrays: dict[str, zarr.Array], variable: str | None
) -> Source:
    hierarchy, result_attrs = Hierarchy.around(location), result_attributes(location, group)
    members = {name: as_variable(location / name, array) for name, array in arrays.items()}
    variables = cf.Group(hierarchy, f"/{location.path_from(hierarchy.root)}", members)
    images = variables.images()
    name = choose_variable(images, variable, str(location))
    # The group may hold only one level of an OME image.
    if level := ome_levels.read_if_level(location / name, depth=2):
        return replace(level, name=name, variables=images)
    source = read_array(location, name, arrays[name], in_result=bool(result_attrs))
    source = variables.labelled(source)
    return replace(source, variables=images, result_attrs=result_attrs)
