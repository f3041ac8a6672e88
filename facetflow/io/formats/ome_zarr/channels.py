"""The `omero` metadata: each channel's name, its colour, and the values that a viewer shows."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from facetflow.raster import bands
from facetflow.raster.arrays import JsonObject
from facetflow.raster.axes import CHANNEL_COLOUR, KINDS, PRIMARIES, WHITE
from facetflow.raster.dimensions import Coordinates


def listed_in(ome: JsonObject) -> list[JsonObject]:
    return list((ome.get("omero") or {}).get("channels") or [])


def read_coordinates(ome: JsonObject, dim: str | None, size: int = 1) -> Coordinates:
    """Return the channels' names and colours, which are scalars if there is no channel axis."""
    if len(channels := listed_in(ome)) != size:
        return {}
    labels = ["" if each.get("label") is None else str(each["label"]) for each in channels]
    colours = [_as_colour(each.get("color")) for each in channels]
    texts = {dim or "channel": labels} if any(labels) else {}
    if any(colours) and (texts or set(colours) != {WHITE}):
        texts[CHANNEL_COLOUR] = colours
    coords = {name: xr.Variable([dim], np.array(each, object)) for name, each in texts.items()}
    return {name: each if dim else each[0] for name, each in coords.items()}


def describe(image: xr.DataArray, dim: Hashable | None) -> list[JsonObject]:
    """Return an entry for each channel along a dimension, or one for an image without any."""
    size, dims = (1, ()) if dim is None else (image.sizes[dim], (dim,))
    texts = {
        name: list(map(str, each.values.ravel()))
        for name, each in image.coords.items()
        if each.dims == dims and each.dtype.kind in "OUT"
    }
    colours = texts.pop(CHANNEL_COLOUR, [""] * size)
    names = [name for name in texts if dims or KINDS.get(str(name).lower()) == "c"]
    names = [name for name in names if name not in (bands.COLOURS, bands.TAGS)]
    labels = texts[dim if dim in names else names[0]] if names else [""] * size
    return [
        {
            "label": label,
            "color": _as_colour(colour) or PRIMARIES.get(label, WHITE),
            "active": True,
            "window": display_window(0, 1),
        }
        for label, colour in zip(labels, colours, strict=True)
    ]


def display_window(low: float, high: float) -> dict[str, float]:
    """Return the range of values that a viewer first shows for a channel. Viewers need a width."""
    if low == high:
        low, high = (min(low, 0), max(high, 0)) if low else (0, 1)
    return {"min": low, "max": high, "start": low, "end": high}


def _as_colour(given: object) -> str:
    """Return six hexadecimal digits, or nothing for what is no colour. An alpha is dropped."""
    found = re.fullmatch(r"#?([0-9A-F]{6})([0-9A-F]{2})?", str(given).upper())
    return found[1] if found else ""
