"""The spacing of pixels on the map, which turns derivatives per pixel into physical ones.

Derivatives per pixel are named by row and column: "r", "c", "rr", "rc" and "cc". Physical ones are
named by map axis: "dx", "dy", "dxx", "dxy" and "dyy".
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow.raster.arrays import Arrays, FloatArray
from facetflow.raster.dimensions import map_axis, x_comes_first
from facetflow.raster.grid.coordinates import axis_spacing
from facetflow.raster.grid.crs import Ellipsoid, crs_of, geographic_ellipsoid, numeric_axis
from facetflow.raster.grid.geotransform import GeoTransform

DERIVATIVE_AXES = {"dx": "x", "dy": "y", "dxx": "xx", "dxy": "xy", "dyy": "yy"}

Field: TypeAlias = float | FloatArray  # A number, or an array that broadcasts over the plane.
# The entry ["x"]["r"] is d(row) / dx, and so on. Entries that are zero are left out.
InverseJacobian: TypeAlias = Mapping[str, Mapping[str, FloatArray]]


@dataclass(frozen=True)
class Grid:
    """The Jacobian of map x and y by row and column. It varies where the spacing is uneven."""

    x_per_row: Field = 0.0
    x_per_column: Field = 1.0
    y_per_row: Field = 1.0
    y_per_column: Field = 0.0
    units: str | None = "pixel"  # Of physical lengths; None if the coordinates name none.
    has_coordinates: bool = False  # If so, y points north. If not, it counts the rows.
    ellipsoid: Ellipsoid | None = None  # Set if x and y are in degrees.
    latitude_terms: tuple[Field, Field] = (0.0, 0.0)  # Along y and along x; their sum is latitude.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Grid":
        """Read the coordinates of an image whose plane is last, or else its geotransform."""
        dims = image.dims[-2:]
        transposed = x_comes_first(image) or map_axis(dims[1], image.coords) == "y"
        y_dim, x_dim = dims[::-1] if transposed else dims
        y_axis, x_axis = numeric_axis(image, y_dim), numeric_axis(image, x_dim)
        declared = GeoTransform.of(image)
        if y_axis is None and x_axis is None and not declared:
            return cls()._with_rows_and_columns_swapped() if transposed else cls()

        transform = declared or GeoTransform()
        down, across = (np.arange(image.sizes[dim]) + 0.5 for dim in (y_dim, x_dim))
        y_step: Field = transform.y_per_row
        x_step: Field = transform.x_per_column
        y_centres = transform.y + y_step * down
        if y_axis is not None and not transform.is_rotated:
            y_step, y_centres = axis_spacing(y_axis, transform.y_per_row), y_axis.values
        if x_axis is not None and not transform.is_rotated:
            x_step = axis_spacing(x_axis, transform.x_per_column)
        y_shear = transform.y_per_column * across[None] if transform.y_per_column else 0.0
        ellipsoid = geographic_ellipsoid(image)
        grid = cls(
            x_per_row=transform.x_per_row,
            x_per_column=np.reshape(x_step, (1, -1)),
            y_per_row=np.reshape(y_step, (-1, 1)),
            y_per_column=transform.y_per_column,
            units="m" if ellipsoid else _length_units(image, y_axis, x_axis),
            has_coordinates=True,
            ellipsoid=ellipsoid,
            latitude_terms=(y_centres.astype(float)[:, None], y_shear),
        )
        return grid._with_rows_and_columns_swapped() if transposed else grid

    def _with_rows_and_columns_swapped(self) -> "Grid":
        along_y, along_x = map(np.transpose, self.latitude_terms)
        return replace(
            self,
            x_per_row=np.transpose(self.x_per_column),
            x_per_column=np.transpose(self.x_per_row),
            y_per_row=np.transpose(self.y_per_column),
            y_per_column=np.transpose(self.y_per_row),
            latitude_terms=(along_y, along_x),
        )

    @property
    def transposed(self) -> bool:
        """Whether the plane is stored as (x, y), so that x is constant along a row."""
        return not np.any(self.x_per_column)

    def pixel_derivatives_for(self, wanted: Collection[str]) -> list[str]:
        """Return the names of the derivatives per pixel that these physical ones are made of."""
        inverse = self._inverse_jacobian(slice(0, 1), slice(0, 1))
        names = DERIVATIVE_AXES.keys() & wanted
        return sorted({term for name in names for term in _chain_rule(name, inverse)})

    def physical_derivatives(
        self, per_pixel: Mapping[str, FloatArray], wanted: Collection[str], row: int, column: int
    ) -> Arrays:
        """Return the wanted physical derivatives of a block whose first pixel is (row, column).

        `per_pixel` holds derivatives along rows and columns. Other names in `wanted` are ignored.
        """
        height, width = next(iter(per_pixel.values())).shape
        inverse = self._inverse_jacobian(slice(row, row + height), slice(column, column + width))
        results = {}
        for name in DERIVATIVE_AXES.keys() & wanted:
            terms = ((per_pixel[t], factor) for t, factor in _chain_rule(name, inverse).items())
            first, *rest = (values * factor.astype(values.dtype) for values, factor in terms)
            results[name] = sum(rest, first)
        return results

    def _inverse_jacobian(self, rows: slice, columns: slice) -> InverseJacobian:
        """Return the rows and columns per unit of length along x and y, for a part of the plane."""

        def cropped(field: Field) -> FloatArray:
            values = np.atleast_2d(field)
            parts = zip((rows, columns), values.shape, strict=True)
            return values[tuple(part if size > 1 else slice(None) for part, size in parts)]

        x_r, x_c = cropped(self.x_per_row), cropped(self.x_per_column)
        y_r, y_c = cropped(self.y_per_row), cropped(self.y_per_column)
        x_unit: Field = 1.0
        y_unit: Field = 1.0
        if self.ellipsoid:
            latitude = np.add(*map(cropped, self.latitude_terms))
            x_unit, y_unit = self.ellipsoid.metres_per_degree(latitude)
        determinant = x_r * y_c - x_c * y_r
        adjugate = {"x": {"r": y_c, "c": -y_r}, "y": {"r": -x_c, "c": x_r}}
        return {
            axis: {by: v / (determinant * unit) for by, v in adjugate[axis].items() if v.any()}
            for axis, unit in (("x", x_unit), ("y", y_unit))
        }


def _chain_rule(name: str, inverse: InverseJacobian) -> dict[str, FloatArray]:
    """Return the factor of each derivative per pixel in a physical derivative.

    The grid is taken as locally affine, so the Jacobian's own derivatives are left out.
    """
    first, *further = list(DERIVATIVE_AXES[name])
    terms = dict(inverse[first])
    for axis in further:
        earlier, terms = terms, {}
        for start, weight in earlier.items():
            for by, factor in inverse[axis].items():
                key = "".join(sorted(start + by, reverse=True))  # "cr" is the same as "rc".
                terms[key] = terms.get(key, 0) + weight * factor
    return terms


def _length_units(image: xr.DataArray, *axes: xr.DataArray | None) -> str | None:
    for axis in axes:
        if axis is not None and "units" in axis.attrs:
            return axis.attrs["units"]
    return str(crs.axis_info[0].unit_name) if (crs := crs_of(image)) else None
