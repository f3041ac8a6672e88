"""GDAL's geotransform, as an attribute of an image's grid mapping that follows slices and zooms.

Its six numbers are x and its steps per column and per row, then the same for y. xarray carries an
attribute unchanged through slicing, so the coordinates have the last word. A rotated grid has none
on the map, and gets the numbers of its rows and columns as coordinates instead.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.errors import InputError
from facetflow.raster.conventions import x_comes_first

ROUNDING = 0.05  # In pixels.


def grid_mapping(image: xr.DataArray) -> Mapping[Any, Any]:
    """Return the attributes of the coordinate that holds an image's CRS, if it has one."""
    name = _mapping_name(image)
    return image.coords[name].attrs if name else {}


def _mapping_name(image: xr.DataArray) -> Hashable | None:
    names = image.attrs.get("grid_mapping"), "spatial_ref", "crs"
    return next((name for name in names if name in image.coords), None)


def geotransform(image: xr.DataArray) -> NDArray[Any]:
    """Return the six numbers, or none."""
    text = str(grid_mapping(image).get("GeoTransform"))
    numbers = re.findall(r"[-+]?[\d.]+(?:e[-+]?\d+)?", text, re.I)
    return np.array(numbers if len(numbers) == 6 else [], float)


def numbers_name(dim: Hashable) -> str:
    return f"{dim}_number"


def pixel_numbers(image: xr.DataArray, zoom: int = 1) -> dict[Any, xr.Variable]:
    """Return coordinates for those axes of the plane that only a geotransform places."""
    if not len(transform := geotransform(image)):
        return {}
    rotated = transform[2] or transform[4]
    bare = [dim for dim in image.dims[-2:] if rotated or dim not in image.coords]
    return {numbers_name(d): xr.Variable([d], np.arange(zoom * image.sizes[d])) for d in bare}


def zoomed(image: xr.DataArray, zoom: int) -> dict[Any, xr.Variable]:
    """Return the coordinates that place the same ground in pixels so many times smaller."""
    if not len(transform := geotransform(image)):
        return {}
    return _mapping_with(image, transform / [1, zoom, zoom, 1, zoom, zoom], zoom)


def realigned(image: xr.DataArray) -> dict[Any, xr.Variable]:
    """Return the coordinates to replace, if an image whose plane is last has been sliced."""
    if not len(transform := geotransform(image)):
        return {}
    rows, columns = image.dims[-2:]
    plane = (rows, columns) if x_comes_first(image) else (columns, rows)
    change, steps = np.eye(3), transform.reshape(2, 3)
    for k, dim in enumerate(plane, 1):
        if numbers_name(dim) in image.coords:
            if not (span := _span(image[numbers_name(dim)].values)):
                raise InputError(f"a rotated grid must be sliced evenly along {dim}")
        elif dim in image.coords and image[dim].dtype.kind in "iuf" and steps[k - 1, k]:
            numbers = (image[dim].values.astype(float) - steps[k - 1, 0]) / steps[k - 1, k] - 0.5
            span = None if transform[2] or transform[4] else _span(numbers)
        else:
            span = None
        change[k, [0, k]] = span or (0, 1)
    return {} if (change == np.eye(3)).all() else _mapping_with(image, (steps @ change).ravel())


def _span(numbers: NDArray[Any]) -> tuple[float, float] | None:
    """Return the outer edge and the stride of pixels with these numbers, if they are even."""
    stride = (numbers[-1] - numbers[0]) / (len(numbers) - 1) if len(numbers) > 1 else 1
    if abs(stride - round(stride)) * len(numbers) < ROUNDING * abs(stride):
        stride = round(stride)
    if not abs(numbers - numbers[0] - stride * np.arange(len(numbers))).max() < abs(stride) / 4:
        return None
    edge = numbers[0] + (1 - stride) / 2
    return (round(edge) if abs(edge - round(edge)) < ROUNDING * abs(stride) else edge), stride


def _mapping_with(
    image: xr.DataArray, transform: NDArray[Any], zoom: int = 1
) -> dict[Any, xr.Variable]:
    attrs = {**grid_mapping(image), "GeoTransform": " ".join(map(repr, transform.tolist()))}
    return {_mapping_name(image): xr.Variable((), 0, attrs)} | pixel_numbers(image, zoom)
