"""Find an image's CRS and transform in whichever convention they come, and restate them as CF's.

Besides CF's grid mappings these are GeoZarr, GDAL's Zarr, and the attributes of STAC cubes.
"""

import contextlib
import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes
from facetflow.raster.dimensions import Coordinates, numeric_axis, y_and_x
from facetflow.raster.grid import crs
from facetflow.raster.grid.coordinates import grid_mapping_for, map_coordinates
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.slicing import GCPS, RPCS, realigned

CRS_NAMES = (
    *("proj:wkt2", "proj:projjson", "proj:code", "proj:epsg", "_CRS", "crs", "crs_wkt"),
    *("esri_pe_string", "epsg", "epsg_code", "spatial_epsg", "proj4", "proj4text", "proj4_params"),
)
# These often hold free text, which is passed over.
LOOSE_CRS_NAMES = ("spatial_ref", "projection", "proj", "proj4string", "pyproj_srs", "srs")
CRS_SYNTAX = re.compile(r"\s*(\+(proj|init)=|epsg:\d+\s*$|\w+\[)", re.IGNORECASE)
MAPPING_ATTRIBUTES = {*CRS_NAMES, "spatial_ref", "grid_mapping_name", "GeoTransform", RPCS, GCPS}
TRANSFORM_NAMES = ("spatial:transform", "proj:transform", "transform")
# What states a place or a size, and so would be wrong after a crop. The grid mapping replaces it.
SUPERSEDED = re.compile(r"(spatial|proj):.*|zarr_conventions|_CRS|GeoTransform")
OF_STAC_CUBE = ("transform", "spec", "res", "resolution", "resolution_xy")


def with_grid_mapping(
    image: xr.DataArray, variables: Mapping[Hashable, xr.Variable], inherited: Attributes
) -> xr.DataArray:
    """Return the image with one grid mapping as a coordinate, if anything places it.

    `variables` are the others of its dataset, and `inherited` are that dataset's attributes.
    """
    scalars = {k: v for k, v in image.coords.variables.items() if k in CRS_NAMES and not v.ndim}
    codes = {k: code for k, v in scalars.items() if not v.attrs and (code := v.values.item())}
    name, declared = _declared_mapping(image, variables)
    given = {**inherited, **codes, **image.attrs}
    mapping = dict(declared)
    if not any(map(declared.get, crs.WKT_ATTRIBUTES)):
        # Beside CF's parameters, only a code in the mapping itself is sure to mean the same.
        others = () if "grid_mapping_name" in declared else _nearest_first(image, codes, inherited)
        wkt = next(filter(None, map(_find_wkt, (declared, *others))), None)
        mapping |= grid_mapping_for(wkt, None)
    dims = _plane(image, given)
    if not GeoTransform.of(mapping) and (mapping or "spatial:dimensions" in given):
        mapping |= grid_mapping_for(None, _find_transform(image, dims, given))
    if name is None and not mapping:
        if lost := image.attrs.get("grid_mapping"):
            advice = f"the grid mapping {lost!r} is not there, so the image has no CRS"
            events.emit(events.Advice(f"{advice}; with xarray, pass decode_coords='all'"))
        return image
    name = name or crs.GRID_MAPPING
    coords: Coordinates = {}
    if name not in image.coords or mapping.keys() != declared.keys():
        coords[name] = xr.Variable((), 0, mapping)
    if not any(each.ndim == 1 and each.dims[0] in dims for each in image.coords.variables.values()):
        placed = map_coordinates(mapping, [image.sizes[dim] for dim in dims], dims)
        coords |= {dim: placed[dim] for dim in dims if dim in placed}
    stale = [key for key in image.coords if re.match("proj:(transform|shape|bbox)", str(key))]
    image = image.drop_vars(stale).assign_coords(coords)
    image.attrs = {**without_superseded(image.attrs), "grid_mapping": name}
    image.encoding = {k: v for k, v in image.encoding.items() if k != "grid_mapping"}
    return image.assign_coords(realigned(image))


def without_superseded(attrs: Attributes) -> Attributes:
    is_cube = _as_transform(attrs.get("transform")) is not None
    stale = OF_STAC_CUBE if is_cube else ()
    return {k: v for k, v in attrs.items() if k not in stale and not SUPERSEDED.fullmatch(str(k))}


def _as_transform(attribute: object) -> GeoTransform | None:
    """Return the transform with these six or nine coefficients, or None for anything else."""
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(attribute, Iterable) and len(numbers := list(attribute)) in (6, 9):
            return None if isinstance(attribute, str) else GeoTransform.from_affine(numbers)
    return None


def mapping_names(attribute: object) -> dict[str, list[str]]:
    """Return each mapping's coordinates, from "crs" or from "wgs: lat lon utm: x y"."""
    first, *parts = re.split(r"(\S+?)\s*:", str(attribute or ""))
    if not parts:
        return {first.strip(): []} if first.strip() else {}
    return {name: listed.split() for name, listed in zip(parts[::2], parts[1::2], strict=True)}


def _declared_mapping(
    image: xr.DataArray, variables: Mapping[Hashable, xr.Variable]
) -> tuple[Hashable | None, Attributes]:
    """Return the name and the attributes of the CF grid mapping of the image's own axes."""
    known = {**variables, **image.coords.variables}
    named = mapping_names(image.attrs.get("grid_mapping", image.encoding.get("grid_mapping")))
    axes = (numeric_axis(image, dim) for dim in y_and_x(image))
    own = {str(axis.name) for axis in axes if axis is not None}
    path = min(named, key=lambda each: own.isdisjoint(named[each]), default="")
    if path in known:
        return path.rpartition("/")[2], known[path].attrs
    for name in (crs.GRID_MAPPING, "crs"):
        attrs = known[name].attrs if name in known else {}
        if MAPPING_ATTRIBUTES & set(attrs):
            return name, attrs
    return next((name for name in named if name in image.coords), None), {}


def _nearest_first(
    image: xr.DataArray, codes: Attributes, inherited: Attributes
) -> tuple[Attributes, ...]:
    """A STAC cube keeps its items' `proj:` properties as coordinates, even if it is warped."""
    own = {name: code for name, code in codes.items() if not str(name).startswith("proj:")}
    return image.attrs, own, codes, inherited


def _find_wkt(attrs: Attributes) -> str | None:
    names = [each for each in CRS_NAMES if str(attrs.get(each)) not in ("None", "")]
    names += [each for each in LOOSE_CRS_NAMES if CRS_SYNTAX.match(str(attrs.get(each)))]
    found = {}
    for name in names:
        given = attrs[name]
        if name == "_CRS" and isinstance(given, Mapping):
            given = given.get("wkt") or given.get("projjson") or given.get("url")
        try:
            found[name] = crs.parse_crs(given)
        except InputError as error:
            if not found:
                events.emit(events.Advice(f"the attribute {name} is ignored: {error}"))
    if not found:
        return None
    (name, chosen), *others = found.items()
    for other_name, other in others:
        # A PROJ string cannot say all that a code does, so it would seem to differ.
        if (
            chosen.to_authority()
            and other.to_authority()
            and not crs.same_horizontal_crs(chosen, other)
        ):
            advice = (
                f"{name} says that the CRS is {crs.crs_name(chosen)}, which is used, and "
                f"{other_name} says {crs.crs_name(other)}; remove the one that is wrong"
            )
            events.emit(events.Advice(advice))
    return chosen.to_wkt()


def _plane(image: xr.DataArray, given: Attributes) -> tuple[Hashable, ...]:
    listed = given.get("spatial:dimensions")
    is_usable = isinstance(listed, list | tuple) and len(set(listed[-2:]) & set(image.dims)) == 2
    return tuple(listed[-2:]) if listed and is_usable else y_and_x(image)


def _find_transform(
    image: xr.DataArray, dims: tuple[Hashable, ...], given: Attributes
) -> GeoTransform | None:
    """Return the transform that the attributes state, unless the image no longer fits it."""
    shape, transform = [image.sizes[dim] for dim in dims], GeoTransform.of(given)
    if (kind := given.get("spatial:transform_type", "affine")) != "affine":
        events.emit(events.Advice(f"the spatial transform of type {kind!r} is ignored"))
        return None
    is_node = given.get("spatial:registration") == "node"  # It then places centres, not corners.
    transform = next(filter(None, map(_as_transform, map(given.get, TRANSFORM_NAMES))), transform)
    if not transform and np.size(box := given.get("spatial:bbox", ())) in (4, 6):
        (west, south), (east, north) = np.reshape(box, (2, -1))[:, :2]
        rows, columns = (max(size - is_node, 1) for size in shape)
        transform = GeoTransform(west, (east - west) / columns, 0, north, 0, (south - north) / rows)
    if transform and is_node:
        transform = transform.after(GeoTransform(x=-0.5, y=-0.5))
    stated = list(given.get("spatial:shape", given.get("proj:shape", shape)))[-2:]
    if transform and (x := numeric_axis(image, dims[1])) is not None:
        _check_centres(x.values, transform)
    elif transform and stated != shape:
        advice = f"the transform is ignored, as it is for {stated} pixels and the image has {shape}"
        events.emit(events.Advice(advice))
        return None
    return transform


def _check_centres(x: np.ndarray, transform: GeoTransform) -> None:
    """Warn of coordinates that are the pixels' corners, as stackstac makes them by default."""
    if len(x) > 1 and not transform.is_rotated and np.isclose(x[1] - x[0], transform.x_per_column):
        column = (x[0] - transform.x) / transform.x_per_column
        if abs(column - round(column)) < 1e-3:
            advice = (
                "by the attribute transform, the coordinates are the corners of pixels, and they "
                "are taken for centres; shift them by half a pixel"
            )
            events.emit(events.Advice(advice))
