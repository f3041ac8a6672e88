"""GDAL's geotransform, which an image keeps in an attribute of its grid mapping."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from facetflow.raster.arrays import Attributes, FloatArray

ATTRIBUTE = "GeoTransform"


class GeoTransform(NamedTuple):
    """The affine map from column and row to map x and y. The origin is the image's outer corner."""

    x: float = 0.0
    x_per_column: float = 1.0
    x_per_row: float = 0.0
    y: float = 0.0
    y_per_column: float = 0.0
    y_per_row: float = 1.0

    @classmethod
    def of(cls, mapping: Attributes) -> "GeoTransform | None":
        """Read the attribute of a grid mapping, which is text or a list."""
        text = " ".join(map(str, np.ravel(mapping.get(ATTRIBUTE, "")).tolist()))
        numbers = re.findall(r"[-+]?[\d.]+(?:e[-+]?\d+)?", text, re.I)
        return cls(*map(float, numbers)) if len(numbers) == len(cls._fields) else None

    @classmethod
    def from_affine(cls, coefficients: Sequence[float]) -> "GeoTransform":
        """Take the coefficients in the order of rasterio, STAC and GeoZarr."""
        return cls(*(float(coefficients[k]) for k in (2, 0, 1, 5, 3, 4)))

    @property
    def is_rotated(self) -> bool:
        return self.x_per_row != 0 or self.y_per_column != 0

    @property
    def matrix(self) -> FloatArray:
        """The 2 x 3 matrix that takes (1, column, row) to (x, y)."""
        return np.reshape(self, (2, 3))

    def after(self, first: "GeoTransform") -> "GeoTransform":
        """Return the map that applies another, and then this one."""
        # It rounds as GDAL does for a window, which a product of matrices may not.
        start, *steps = self.matrix.T[..., None]
        columns, rows = first.matrix
        return GeoTransform(*(steps[0] * columns + steps[1] * rows + start * [1, 0, 0]).flat)

    def inverse(self) -> "GeoTransform":
        return GeoTransform(*np.linalg.inv(np.vstack([[1, 0, 0], self.matrix]))[1:].flat)

    def as_attribute(self) -> str:
        return " ".join(repr(float(each)) for each in self)
