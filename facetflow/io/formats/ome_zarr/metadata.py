"""The metadata of an OME-Zarr image: read from versions 0.1 to 0.6, written as 0.4 or 0.5."""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.ome_axes import evident_kinds
from facetflow.io.formats.ome_zarr import channels
from facetflow.io.formats.ome_zarr.placement import Placement
from facetflow.io.locations import Location
from facetflow.io.store import status
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.raster.axes import KINDS, regular_coordinate, step_of
from facetflow.raster.dimensions import Coordinates, Dims, map_axis, numeric_axis
from facetflow.raster.grid.coordinates import is_evenly_spaced, unwrapped
from facetflow.raster.ome_units import ome_unit
from facetflow.raster.quantity import Quantity

VERSIONS = {2: "0.4", 3: "0.5"}  # Those that are written, by the version of Zarr.
LATEST_READ = (0, 6)
ORDER = ("t", "c", "z", "y", "x")
TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
BASE_UNITS = {"space": "meter", "time": "second"}


def metadata_in(attrs: Attributes) -> JsonObject:
    """Return a group's OME metadata, which from version 0.5 on lies under a key of its own."""
    return dict(attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs)


def metadata_at(group: Location) -> JsonObject:
    """Return the OME metadata of a group; empty if none can be read there."""
    return metadata_in(status.group_attributes(group))


def as_attributes(ome: JsonObject, version: str) -> JsonObject:
    return ome if version == "0.4" else {"ome": {"version": version, **ome}}


def versioned(part: JsonObject, version: str) -> JsonObject:
    """Return a part of the metadata with its own version, which it has only in 0.4."""
    plain = {key: value for key, value in part.items() if key != "version"}
    return plain | ({"version": version} if version == "0.4" else {})


def read_coordinates(
    ome: JsonObject, placement: Placement, shape: Sequence[int], with_coordinates: Collection[str]
) -> tuple[Dims, Coordinates]:
    """Return the dimensions and coordinates of a pyramid level.

    An axis with no unit, scale or offset gets coordinates only if it is in `with_coordinates`.
    """
    coords: Coordinates = {}
    depth = _depth_axis(placement)
    along_axes = zip(placement.axes, shape, placement.scale, placement.offset, strict=True)
    for axis, size, step, start in along_axes:
        name, unit = axis["name"], axis.get("unit")
        kind = {"channel": "c", "time": "t"}.get(axis.get("type") or TYPES.get(name, ""))
        kind = "z" if name == depth else kind
        if kind == "c":
            coords |= channels.read_coordinates(ome, name, size)
        elif (step or size == 1) and (unit or step != 1 or start or name in with_coordinates):
            coords[name] = regular_coordinate(name, size, step, unit, start)
        if kind and KINDS.get(name.lower()) != kind:  # Its name does not tell what it is.
            coords.setdefault(name, xr.Variable(name, np.arange(size))).attrs["axis"] = kind.upper()
    return tuple(axis["name"] for axis in placement.axes), coords


def _depth_axis(placement: Placement) -> str | None:
    """Return the one of three axes of space that is not in the plane."""
    names = [axis["name"] for axis in placement.axes if axis.get("type") == "space"]
    others = [name for name in names if not map_axis(name, {})]
    return others[0] if len(names) == 3 and len(others) in (1, 3) else None


def caveats(ome: JsonObject, placement: Placement, shape: Sequence[int]) -> Iterator[str]:
    """Yield what is not honoured of a level's metadata, in words that follow the image's name."""
    version = str(ome.get("version", ""))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > LATEST_READ:
        yield f"is OME-Zarr {version}, and is read as if it were 0.6; check its axes and scale"
    if systems := ", ".join(placement.unused_systems):
        yield f"is read in its intrinsic coordinates; its transformation to {systems} is left out"
    for axis, size, step in zip(placement.axes, shape, placement.scale, strict=True):
        if size > 1 and not step:
            yield f"has a scale of 0 along {axis['name']}, which is taken for unknown"


def spacing(image: xr.DataArray, dim: Hashable) -> tuple[float, float] | None:
    """Return the start and the step of an axis, or None if it is not evenly spaced numbers."""
    if (axis := _axis(image, dim)).dtype.kind not in "iuf":
        return None
    values = unwrapped(axis)
    step = step_of(xr.Variable([dim], values) if len(values) > 1 else image[axis.name]) or 1.0
    if is_evenly_spaced(values):
        return float(values[0]), float(step)
    if dim in image.dims[-2:]:
        raise InputError(f"OME-Zarr needs evenly spaced pixels along {dim}; use a .zarr target")
    return None


def unit_of(image: xr.DataArray, dim: Hashable, kind: str) -> tuple[str | None, float]:
    """Return OME-Zarr's unit for an axis of space or time, and how many of it make its own."""
    unit = ome_unit(_axis(image, dim).attrs.get("units"))
    if unit is None or unit.kind != kind:
        return None, 1.0
    return (unit.name, 1.0) if unit.in_ome_zarr else (BASE_UNITS[kind], unit.size)


def _axis(image: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return the coordinate of a dimension, or its indices if it has none."""
    placed = numeric_axis(image, dim) if dim in image.dims[-2:] else None
    return image[dim] if placed is None else placed


def axis_names(image: xr.DataArray) -> dict[Hashable, str]:
    """Return OME's name for each dimension of an image whose plane is last, in OME's order.

    Axes of no evident kind take the free ones of z, c and t, and keep their order.
    """
    if image.ndim > len(ORDER):
        raise InputError(
            f"OME-Zarr holds at most 5 dimensions, not {image.ndim}; use a .zarr target"
        )
    names: dict[Hashable, str] = {**evident_kinds(image), image.dims[-2]: "y", image.dims[-1]: "x"}
    others = [dim for dim in image.dims if dim not in names]
    free = [name for name in "zct" if name not in names.values()][: len(others)]
    names |= zip(others, sorted(free, key=ORDER.index), strict=True)
    return dict(sorted(names.items(), key=lambda item: ORDER.index(item[1])))


def order_by_names(dims: Dims) -> Dims:
    """Return the order that names alone give the dimensions; some unfinished results have it."""
    names: dict[Hashable, str] = {}
    for dim in dims[:-2]:
        if (kind := KINDS.get(str(dim).lower())) and kind not in names.values():
            names[dim] = kind
    free = [name for name in "zct" if name not in names.values()]
    names |= zip([dim for dim in dims[:-2] if dim not in names], free, strict=False)
    return (*sorted(names, key=lambda dim: ORDER.index(names[dim])), *dims[-2:])


def channel_dimension(image: xr.DataArray) -> Hashable | None:
    return next((dim for dim, name in axis_names(image).items() if name == "c"), None)


def downsampling(quantity: Quantity) -> str:
    """Return how a pyramid's pixel follows from four of the level before."""
    return "mean" if quantity.can_be_averaged else "circular mean" if quantity.period else "mode"


def multiscales(image: xr.DataArray, levels: int, version: str) -> list[JsonObject]:
    """Describe an image's pyramid, in which each level halves the one before in the plane."""
    axes, scale, offset = [], [], []
    for dim, name in axis_names(image).items():
        spaced = spacing(image, dim) if name != "c" else None
        start, step = spaced or (0.0, 1.0)
        unit, size = unit_of(image, dim, TYPES[name]) if spaced else (None, 1.0)
        axes.append({"name": name, "type": TYPES[name]} | ({"unit": unit} if unit else {}))
        scale.append(abs(step) * size)  # A falling axis is stored with the opposite sign.
        offset.append((start if step > 0 else -start) * size)
    datasets = []
    for level in range(levels):
        factor = np.array([1] * (image.ndim - 2) + [2**level] * 2)
        changes = [
            {"type": "scale", "scale": (factor * scale).tolist()},
            {"type": "translation", "translation": ((factor - 1) / 2 * scale + offset).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": changes})
    method = downsampling(Quantity.of(image))
    pyramid = {"name": str(image.name), "type": method, "axes": axes, "datasets": datasets}
    return [versioned(pyramid, version)]
