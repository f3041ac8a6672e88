"""GDAL's geotransform, kept in an attribute of the grid mapping, and updated after slicing.

xarray carries an attribute unchanged through slicing, so where the two disagree the coordinates
are right. A rotated grid has no 1-D coordinates on the map. It gets the original numbers of its
rows and columns as coordinates instead, which show how it has been sliced.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray
from facetflow.raster.dimensions import Coordinates, x_comes_first
from facetflow.raster.grid.crs import grid_mapping, grid_mapping_name, numeric_axis

ROUNDING = 0.05  # In pixels: an offset this close to a whole number is taken to be one.


class GeoTransform(NamedTuple):
    """The affine map from column and row to map x and y. The origin is the image's outer corner."""

    x: float = 0.0
    x_per_column: float = 1.0
    x_per_row: float = 0.0
    y: float = 0.0
    y_per_column: float = 0.0
    y_per_row: float = 1.0

    @classmethod
    def of(cls, image: xr.DataArray) -> "GeoTransform | None":
        text = str(grid_mapping(image).get("GeoTransform"))
        numbers = re.findall(r"[-+]?[\d.]+(?:e[-+]?\d+)?", text, re.I)
        return cls(*map(float, numbers)) if len(numbers) == len(cls._fields) else None

    @property
    def is_rotated(self) -> bool:
        return self.x_per_row != 0 or self.y_per_column != 0

    @property
    def matrix(self) -> FloatArray:
        """The 2 x 3 matrix that takes (1, column, row) to (x, y)."""
        return np.reshape(self, (2, 3))

    def as_attribute(self) -> str:
        return " ".join(repr(float(each)) for each in self)


def pixel_number_name(dim: Hashable) -> str:
    return f"{dim}_number"


def pixel_numbers(image: xr.DataArray, zoom: int = 1) -> Coordinates:
    """Return row and column numbers for those axes that only the geotransform locates."""
    if not (transform := GeoTransform.of(image)):
        return {}
    dims = [dim for dim in image.dims[-2:] if transform.is_rotated or dim not in image.coords]
    return {pixel_number_name(d): xr.Variable([d], np.arange(zoom * image.sizes[d])) for d in dims}


def zoomed(image: xr.DataArray, zoom: int) -> Coordinates:
    """Return the grid mapping and pixel numbers of the same area in `zoom` times smaller pixels."""
    if not (transform := GeoTransform.of(image)):
        return {}
    return _coordinates_for(image, transform.matrix / [1, zoom, zoom], zoom)


def realigned(image: xr.DataArray) -> Coordinates:
    """Return a corrected grid mapping and pixel numbers if the image has been sliced, else none.

    The image plane must be last.
    """
    if not (transform := GeoTransform.of(image)):
        return {}
    y_dim, x_dim = image.dims[:-3:-1] if x_comes_first(image) else image.dims[-2:]
    x_offset, x_stride = _slicing(image, x_dim, transform.x, transform.x_per_column, transform)
    y_offset, y_stride = _slicing(image, y_dim, transform.y, transform.y_per_row, transform)
    to_original = np.array([[1, 0, 0], [x_offset, x_stride, 0], [y_offset, 0, y_stride]], float)
    if (to_original == np.eye(3)).all():
        return {}
    return _coordinates_for(image, transform.matrix @ to_original)


def _slicing(
    image: xr.DataArray, dim: Hashable, origin: float, step: float, transform: GeoTransform
) -> tuple[float, float]:
    """Return the offset and stride of an axis, in the pixels that the geotransform describes."""
    if pixel_number_name(dim) in image.coords:
        if not (found := _offset_and_stride(image[pixel_number_name(dim)].values)):
            raise InputError(f"a rotated grid must be sliced evenly along {dim}")
        return found
    if (axis := numeric_axis(image, dim)) is None or not step or transform.is_rotated:
        return 0, 1
    return _offset_and_stride((axis.values.astype(float) - origin) / step - 0.5) or (0, 1)


def _offset_and_stride(numbers: FloatArray) -> tuple[float, float] | None:
    """Return the outer edge and the stride of pixels with these numbers; None if it is uneven."""
    stride = (numbers[-1] - numbers[0]) / (len(numbers) - 1) if len(numbers) > 1 else 1
    if abs(stride - round(stride)) * len(numbers) < ROUNDING * abs(stride):
        stride = round(stride)
    if not abs(numbers - numbers[0] - stride * np.arange(len(numbers))).max() < abs(stride) / 4:
        return None
    edge = numbers[0] + (1 - stride) / 2
    return (round(edge) if abs(edge - round(edge)) < ROUNDING * abs(stride) else edge), stride


def _coordinates_for(image: xr.DataArray, matrix: FloatArray, zoom: int = 1) -> Coordinates:
    attrs = {**grid_mapping(image), "GeoTransform": GeoTransform(*matrix.flat).as_attribute()}
    return {grid_mapping_name(image): xr.Variable((), 0, attrs)} | pixel_numbers(image, zoom)
