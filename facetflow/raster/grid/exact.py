"""Keep the last bits of a plane's coordinates, in formats that store only an origin and a step.

xarray pairs pixels by equal coordinates, so without them a result less its source would lose rows.
"""

import base64
import json
import zlib
from collections.abc import Iterator

import numpy as np
import xarray as xr

from facetflow.raster.arrays import Attributes, FloatArray, JsonObject
from facetflow.raster.axes import step_of
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.grid.coordinates import is_evenly_spaced
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.grid import Grid

ATTRIBUTE = "facetflow_coordinates"


def recorded(dataset: xr.Dataset, transform: GeoTransform | None = None) -> xr.Dataset:
    """Add the coordinates that a reader would not get from this transform, or else from a step."""
    attrs = {name: value for name, value in dataset.attrs.items() if name != ATTRIBUTE}
    grid = Grid.of(next(each for each in dataset.values() if each.ndim >= 2))
    (copy := dataset.copy()).attrs = attrs
    if inexact := dict(_inexact_axes(grid, transform)):
        copy.attrs[ATTRIBUTE] = json.dumps(inexact)
    return copy


def _inexact_axes(grid: Grid, transform: GeoTransform | None) -> Iterator[tuple[str, JsonObject]]:
    for number, (name, axis) in enumerate((("x", grid.x), ("y", grid.y))):
        if axis.centres is None or axis.centres.dtype.kind != "f" or not axis.size:
            continue
        values, step = axis.centres.values, step_of(axis.centres) or 0.0
        rebuilt = _even(float(values[0]), step, axis.size, values.dtype)
        by_reader = _even(float(values[0]), step, axis.size, np.dtype(float))
        if transform:
            origin, own_step = transform.matrix[number, [0, number + 1]]
            by_reader = origin + own_step * (np.arange(axis.size) + 0.5)
        if is_evenly_spaced(values.astype(float)) and (by_reader != values).any():
            flips = (_bits(values) ^ _bits(rebuilt)).T.tobytes()
            text = base64.b64encode(zlib.compress(flips, 9)).decode()
            line = {"first": float(values[0]), "step": step, "size": axis.size}
            yield name, {**line, "dtype": values.dtype.name, "flips": text}


def _even(first: float, step: float, size: int, dtype: np.dtype) -> FloatArray:
    return (first + step * np.arange(size)).astype(dtype)


def _bits(values: FloatArray) -> np.ndarray:
    """Return a row of bytes for each value."""
    return values.astype(values.dtype.newbyteorder("<"))[:, None].view(np.uint8)


def restored(image: xr.DataArray, result_attrs: Attributes) -> Coordinates:
    """Return the recorded coordinates. Those of an image that was since moved or cut stay."""
    grid, coords = Grid.of(image), Coordinates()
    for name, each in json.loads(result_attrs.get(ATTRIBUTE, "{}")).items():
        axis, dtype = grid.x if name == "x" else grid.y, np.dtype(each["dtype"]).newbyteorder("<")
        if axis.centres is None or axis.size != each["size"]:
            continue
        packed, size = base64.b64decode(each["flips"]), axis.size * dtype.itemsize
        flips = np.frombuffer(zlib.decompressobj().decompress(packed, size), np.uint8)
        bits = _bits(_even(each["first"], each["step"], axis.size, dtype))
        values = (bits ^ flips.reshape(-1, axis.size).T).copy(order="C").view(dtype)[:, 0]
        allowed = 1e-3 * abs(each["step"]) + 2 * np.spacing(abs(values).max())
        if abs(values - axis.centres.values).max() <= allowed:
            centres = axis.centres
            coords[axis.dim] = xr.Variable(axis.dim, values, centres.attrs, centres.encoding)
    return coords
