"""The metadata of OME-Zarr 0.4 and 0.5, read and written."""

import itertools
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster import bands
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.raster.dimensions import RGB, Coordinates, Dims, numeric_axis
from facetflow.raster.grid.coordinates import is_evenly_spaced, unwrapped
from facetflow.raster.quantity import Quantity
from facetflow.raster.units import metres_in

ORDER = ("t", "c", "z", "y", "x")
TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
ALIASES = {"time": "t", "channel": "c", "band": "c", "s": "c", "depth": "z"} | {k: k for k in "tcz"}
COLOUR = "channel_color"  # The coordinate that keeps how a viewer tints each channel.
PRIMARIES = dict(zip(RGB, ("FF0000", "00FF00", "0000FF"), strict=True))
LENGTHS = {1e3: "kilometer", 1.0: "meter", 1e-2: "centimeter", 1e-3: "millimeter"}
LENGTHS |= {1e-6: "micrometer", 1e-9: "nanometer", 1e-10: "angstrom", 1e-12: "picometer"}
LENGTHS |= {0.3048: "foot"}
TIMES = {"s": "second", "second": "second", "ms": "millisecond", "millisecond": "millisecond"}
TIMES |= {"min": "minute", "minute": "minute", "h": "hour", "hour": "hour"}


def metadata_in(attrs: Attributes) -> JsonObject:
    """Return a group's OME metadata, which version 0.5 keeps under a key of its own."""
    return dict(attrs.get("ome", attrs))


def read_coordinates(
    ome: JsonObject, level: int, shape: Sequence[int], with_coordinates: Collection[str]
) -> tuple[Dims, Coordinates]:
    """Return the dimensions and coordinates of a pyramid level.

    An axis with no unit, scale or offset gets coordinates only if it is in `with_coordinates`.
    """
    image = ome["multiscales"][0]
    listed = image.get("axes") or ORDER[-len(shape) :]
    axes = [{"name": each} if isinstance(each, str) else each for each in listed]
    scale, offset = np.ones(len(shape)), np.zeros(len(shape))
    changes = [
        change
        for owner in (image["datasets"][level], image)
        for change in owner.get("coordinateTransformations", [])
    ]
    for change in changes:
        scale, offset = (
            scale * change.get("scale", 1),
            offset * change.get("scale", 1) + change.get("translation", 0),
        )
    coords: Coordinates = {}
    channels = ome.get("omero", {}).get("channels", [])
    for axis, size, step, start in zip(axes, shape, scale, offset, strict=True):
        if axis.get("type", TYPES.get(axis["name"])) == "channel":
            for name, key in ((axis["name"], "label"), (COLOUR, "color")):
                if len(texts := [each.get(key, "") for each in channels]) == size and any(texts):
                    coords[name] = xr.Variable(axis["name"], np.array(texts, object))
        elif "unit" in axis or step != 1 or start or axis["name"] in with_coordinates:
            attrs = {"units": axis["unit"]} if "unit" in axis else {}
            coords[axis["name"]] = xr.Variable(axis["name"], start + step * np.arange(size), attrs)
    return tuple(axis["name"] for axis in axes), coords


def spacing(image: xr.DataArray, dim: Hashable) -> tuple[float, float] | None:
    """Return the start and the step of an axis, or None if it is not evenly spaced numbers."""
    if (axis := _axis(image, dim)).dtype.kind not in "iuf":
        return None
    values = unwrapped(axis)
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
    if is_evenly_spaced(values):
        return float(values[0]), float(step)
    if dim in image.dims[-2:]:
        raise InputError(f"OME-Zarr needs evenly spaced pixels along {dim}; use a .zarr target")
    return None


def _axis(image: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return the coordinate of a dimension, or its indices if it has none."""
    placed = numeric_axis(image, dim) if dim in image.dims[-2:] else None
    return image[dim] if placed is None else placed


def axis_names(dims: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return OME's name for each dimension of an image whose plane is last, in OME's order."""
    names = {dims[-2]: "y", dims[-1]: "x"}
    for known in (True, False):  # First those whose names OME knows, and then the others.
        for dim in (each for each in dims if each not in names):
            wanted = [ALIASES.get(str(dim).lower())] if known else ["z", "c", "t"]
            if free := [name for name in wanted if name and name not in names.values()]:
                names[dim] = free[0]
    if len(names) < len(dims):
        raise InputError(
            f"OME-Zarr holds at most 5 dimensions, not {len(dims)}; use a .zarr target"
        )
    return dict(sorted(names.items(), key=lambda item: ORDER.index(item[1])))


def display_window(low: float, high: float) -> dict[str, float]:
    """Return the range of values that a viewer first shows for a channel."""
    return {"min": low, "max": high, "start": low, "end": high}


def downsampling(quantity: Quantity) -> str:
    """Return how a pyramid's pixel follows from four of the level before."""
    return "mean" if quantity.can_be_averaged else "circular mean" if quantity.period else "mode"


def group_attributes(image: xr.DataArray, levels: int, version: str) -> JsonObject:
    """Return the attributes of an image's group; each level halves the one before in the plane."""
    axes, scale, offset = [], [], []
    for dim, name in axis_names(image.dims).items():
        axes.append({"name": name, "type": TYPES[name]})
        spaced = spacing(image, dim) if name != "c" else None
        start, step = spaced or (0.0, 1.0)
        scale.append(abs(step))  # A falling axis is stored with the opposite sign.
        offset.append(start if step > 0 else -start)
        units = _axis(image, dim).attrs.get("units") if spaced else None
        if unit := TIMES.get(str(units)) if name == "t" else LENGTHS.get(metres_in(units) or 0):
            axes[-1]["unit"] = unit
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
    ome: JsonObject = {
        "multiscales": [pyramid | ({"version": version} if version == "0.4" else {})]
    }
    if channels := _channels(image):
        ome["omero"] = {"channels": channels}
    return ome if version == "0.4" else {"ome": {"version": version, **ome}}


def _channels(image: xr.DataArray) -> list[JsonObject]:
    dim = next((dim for dim, name in axis_names(image.dims).items() if name == "c"), None)
    along = (each for each in image.coords.values() if each.dims == (dim,))
    texts = {each.name: list(map(str, each.values)) for each in along if each.dtype.kind in "OUT"}
    colours = texts.pop(COLOUR, [])
    others = (each for name, each in texts.items() if name not in (bands.COLOURS, bands.TAGS))
    labels = next(others, [""] * len(colours))
    return [
        {
            "label": label,
            "color": colour or PRIMARIES.get(label, "FFFFFF"),
            "window": display_window(0, 1),
        }
        for label, colour in itertools.zip_longest(labels, colours)
    ]
