"""Keep a grid mapping right when its image is cropped, strided or refined.

xarray carries an attribute unchanged through slicing, so where a geotransform disagrees with the
coordinates, these are right. A grid that is rotated, or placed by RPCs or ground control points
(GCPs), has no 1-D coordinates on the map. It gets the original numbers of its rows and columns as
coordinates instead, which show how it has been sliced.
"""

import json
from collections.abc import Hashable

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, FloatArray
from facetflow.raster.dimensions import Coordinates, numeric_axis, y_and_x
from facetflow.raster.grid import geotransform
from facetflow.raster.grid.crs import grid_mapping, grid_mapping_name
from facetflow.raster.grid.geotransform import GeoTransform

# Attributes of a grid mapping, in JSON as rioxarray has them: rasterio's fields, and GeoJSON.
RPCS, GCPS = "rpcs", "gcps"
ROUNDING = 0.05  # In pixels: an offset this close to a whole number is taken to be one.


def pixel_number_name(dim: Hashable) -> str:
    return f"{dim}_number"


def realigned(image: xr.DataArray) -> Coordinates:
    """Return the grid mapping and the pixel numbers that an image lacks, or has out of date."""
    y_dim, x_dim = y_and_x(image)
    across, down = _slicing(image, x_dim, 0), _slicing(image, y_dim, 1)
    if across is None or down is None:  # No geotransform describes uneven pixels.
        kept = {k: v for k, v in grid_mapping(image).items() if k != geotransform.ATTRIBUTE}
        return {grid_mapping_name(image): xr.Variable((), 0, kept)}
    to_original = GeoTransform(across[0], across[1], 0, down[0], 0, down[1])
    if to_original == GeoTransform():
        return {k: v for k, v in _pixel_numbers(image).items() if k not in image.coords}
    return _resampled(image, to_original) | _pixel_numbers(image)


def zoomed(image: xr.DataArray, zoom: int) -> Coordinates:
    """Return the grid mapping and pixel numbers of the same area in `zoom` times smaller pixels."""
    to_original = GeoTransform(x_per_column=1 / zoom, y_per_row=1 / zoom)
    return _resampled(image, to_original) | _pixel_numbers(image, zoom)


def resampled_mapping(mapping: Attributes, to_original: GeoTransform) -> Attributes:
    """Return a grid mapping for other pixels, given the map from those to the original ones."""
    changed, to_new = dict(mapping), to_original.inverse()
    if transform := GeoTransform.of(mapping):
        changed[geotransform.ATTRIBUTE] = transform.after(to_original).as_attribute()
    if RPCS in mapping:
        model = json.loads(mapping[RPCS])
        axes = {"samp": (to_new.x, to_new.x_per_column), "line": (to_new.y, to_new.y_per_row)}
        for axis, (start, scale) in axes.items():  # RPCs count from the first pixel's centre.
            model[f"{axis}_off"] = start + scale * (model[f"{axis}_off"] + 0.5) - 0.5
            model[f"{axis}_scale"] *= scale
        changed[RPCS] = json.dumps(model)
    if GCPS in mapping:
        points = json.loads(mapping[GCPS])
        for pixel in (each["properties"] for each in points["features"]):
            pixel["col"], pixel["row"] = to_new.matrix @ (1, pixel["col"], pixel["row"])
        changed[GCPS] = json.dumps(points)
    return changed


def _resampled(image: xr.DataArray, to_original: GeoTransform) -> Coordinates:
    if not (name := grid_mapping_name(image)):
        return {}
    return {name: xr.Variable((), 0, resampled_mapping(grid_mapping(image), to_original))}


def _pixel_numbers(image: xr.DataArray, zoom: int = 1) -> Coordinates:
    """Return row and column numbers for those axes that only the grid mapping locates."""
    mapping = grid_mapping(image)
    transform = GeoTransform.of(mapping)
    if not (transform or RPCS in mapping or GCPS in mapping):
        return {}
    is_upright = transform and not transform.is_rotated
    dims = [dim for dim in y_and_x(image) if not is_upright or dim not in image.coords]
    return {pixel_number_name(d): xr.Variable([d], np.arange(zoom * image.sizes[d])) for d in dims}


def _slicing(image: xr.DataArray, dim: Hashable, axis: int) -> tuple[float, float] | None:
    """Return the offset and stride of x (axis 0) or y, in the pixels of the grid mapping."""
    if pixel_number_name(dim) in image.coords:
        if not (found := _offset_and_stride(image[pixel_number_name(dim)].values)):
            raise InputError(f"a grid without map coordinates must be sliced evenly along {dim}")
        return found
    transform = GeoTransform.of(grid_mapping(image))
    if not transform or not np.linalg.det(transform.matrix[:, 1:]):
        return 0, 1
    if transform.is_rotated:
        if not {"xc", "yc"} <= set(image.coords):  # rioxarray's names for a rotated grid's.
            return 0, 1
        line = {other: 0 for other in image["xc"].dims if other != dim}
        x, y = (image[name].isel(line).values for name in ("xc", "yc"))
        return _offset_and_stride(transform.inverse().matrix[axis] @ [np.ones_like(x), x, y] - 0.5)
    if (centres := numeric_axis(image, dim)) is None:
        return 0, 1
    origin, step = transform.matrix[axis, [0, axis + 1]]
    return _offset_and_stride((centres.values.astype(float) - origin) / step - 0.5)


def _offset_and_stride(numbers: FloatArray) -> tuple[float, float] | None:
    """Return the outer edge and the stride of pixels with these numbers; None if it is uneven."""
    if not np.isfinite(numbers).all():
        return None
    stride = (numbers[-1] - numbers[0]) / (len(numbers) - 1) if len(numbers) > 1 else 1
    if abs(stride - round(stride)) * len(numbers) < ROUNDING * abs(stride):
        stride = round(stride)
    if not abs(numbers - numbers[0] - stride * np.arange(len(numbers))).max() < abs(stride) / 4:
        return None
    edge = numbers[0] + (1 - stride) / 2
    return (round(edge) if abs(edge - round(edge)) < ROUNDING * abs(stride) else edge), stride
