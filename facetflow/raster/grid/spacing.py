"""The spacing of pixels on the ground, which turns derivatives per pixel into physical ones.

Derivatives per pixel are named by row and column: "r", "c", "rr", "rc" and "cc". Physical ones are
named by map axis: "dx", "dy", "dxx", "dxy" and "dyy".
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from facetflow.raster.arrays import Arrays, FloatArray
from facetflow.raster.grid import geodesy
from facetflow.raster.grid.caveats import has_row_scales
from facetflow.raster.grid.coordinates import axis_spacing
from facetflow.raster.grid.curvilinear import Curvilinear
from facetflow.raster.grid.geodesy import Ellipsoid
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.grid import Grid
from facetflow.raster.units import metres_in

POLE = 89.9999  # From this latitude on, a row is one point, and has no derivative towards east.
DERIVATIVE_AXES = {"dx": "x", "dy": "y", "dxx": "xx", "dxy": "xy", "dyy": "yy"}

Field: TypeAlias = float | FloatArray  # A number, or an array that broadcasts over the plane.
# The entry ["x"]["r"] is d(row) / dx, and so on. Entries that are zero are left out.
InverseJacobian: TypeAlias = Mapping[str, Mapping[str, FloatArray]]


class Jacobian(NamedTuple):
    """Map x and y by row and column. It varies where the spacing is uneven."""

    x_per_row: Field = 0.0
    x_per_column: Field = 1.0
    y_per_row: Field = 1.0
    y_per_column: Field = 0.0


@dataclass(frozen=True)
class Spacing:
    """Its fields are laid out as (y, x). Its methods take rows and columns as they are stored."""

    steps: Jacobian = Jacobian()
    x_comes_first: bool = False
    ellipsoid: Ellipsoid | None = None  # Set if x and y are in degrees.
    latitude_terms: tuple[Field, Field] = (0.0, 0.0)  # Along y and along x; their sum is latitude.
    row_scales: tuple[Field, Field] = (1.0, 1.0)  # Ground over map distance, along x and along y.
    curvilinear: Curvilinear | None = None  # If set, it gives the steps.

    @classmethod
    def of(cls, grid: Grid) -> "Spacing":
        """Return the spacing in the grid's `length_units`, along its own x and y."""
        if found := grid.latitude_and_longitude:
            curvilinear = Curvilinear(*found, grid.ellipsoid)
            return cls(x_comes_first=grid.x_comes_first, curvilinear=curvilinear)
        if not grid.has_coordinates:
            return cls(x_comes_first=grid.x_comes_first)
        transform = grid.geotransform or GeoTransform()
        x_step: Field = transform.x_per_column
        y_step: Field = transform.y_per_row
        y = transform.y + y_step * (np.arange(grid.y.size) + 0.5)
        if grid.y.centres is not None and not grid.is_rotated:
            y_step = axis_spacing(grid.y.centres, transform.y_per_row) * grid.unit_factor(grid.y)
            y = grid.y.centres.values.astype(float) * grid.unit_factor(grid.y)
        if grid.x.centres is not None and not grid.is_rotated:
            x_step = axis_spacing(grid.x.centres, transform.x_per_column) * grid.unit_factor(grid.x)
        along_x, along_y = np.reshape(x_step, (1, -1)), np.reshape(y_step, (-1, 1))
        unit = _lengths_per_unit(grid)
        terms = transform.x_per_row, along_x, along_y, transform.y_per_column
        spacing = cls(Jacobian(*(each * unit for each in terms)), grid.x_comes_first)
        if grid.is_geographic:
            across = np.arange(grid.x.size)[None] + 0.5 if transform.y_per_column else 0.0
            latitude = unit * y[:, None], unit * transform.y_per_column * across
            return replace(spacing, ellipsoid=grid.ellipsoid, latitude_terms=latitude)
        if grid.crs and has_row_scales(grid):
            metres = grid.crs.axis_info[0].unit_conversion_factor
            ground = geodesy.ground_per_unit(grid.crs, np.zeros_like(y), y)[..., None] / metres
            return replace(spacing, row_scales=(ground[0, 0], ground[1, 1]))
        return spacing

    @classmethod
    def in_pixels(cls, grid: Grid) -> "Spacing":
        """Return a spacing of 1, which only tells along which axis of the array x runs."""
        is_turned = bool(grid.geotransform and not grid.geotransform.x_per_column)
        return cls(x_comes_first=grid.x_comes_first != is_turned)

    @classmethod
    def by_compass(cls, grid: Grid) -> "Spacing":
        """Return the spacing with x towards grid east and y towards grid north."""
        spacing = cls.of(grid)
        if spacing.curvilinear:
            return spacing
        if not grid.has_coordinates:  # North is then towards the first row.
            return replace(spacing, steps=Jacobian(y_per_row=-1.0))
        if not grid.crs:
            return spacing
        x, y = spacing.steps[:2], spacing.steps[2:]
        steps = (
            by_x * x[k] if by_x else by_y * y[k]
            for by_x, by_y in geodesy.axis_directions(grid.crs)
            for k in range(2)
        )
        return replace(spacing, steps=Jacobian(*steps))

    @property
    def transposed(self) -> bool:
        """Whether x is constant along a stored row."""
        return not np.any(self.steps.x_per_row if self.x_comes_first else self.steps.x_per_column)

    def side(self, row: int, column: int) -> float:
        """Return the side of a square that has the area of this pixel."""
        return float(abs(np.linalg.det(self._matrix(row, column))) ** -0.5)

    def pixels_per_length(self, pixels: np.ndarray) -> FloatArray:
        """Return for each (row, column) the rows and columns in a unit along x, and along y."""
        is_even = all(np.size(each) == 1 for each in (*self.steps, *self.row_scales))
        if is_even and not (self.ellipsoid or self.curvilinear):
            return np.broadcast_to(self._matrix(0, 0), (len(pixels), 2, 2))
        return np.reshape([self._matrix(*each) for each in pixels], (-1, 2, 2))

    def _matrix(self, row: int, column: int) -> FloatArray:
        inverse = self._inverse_jacobian(np.array([row]), np.array([column]))
        return np.array([[np.sum(inverse[axis].get(by, 0)) for by in "rc"] for axis in "xy"])

    def pixel_derivatives_for(self, wanted: Collection[str]) -> list[str]:
        """Return the names of the derivatives per pixel that these physical ones are made of."""
        names = DERIVATIVE_AXES.keys() & wanted
        steps = Jacobian(2.0, 1.0, 1.0, 2.0) if self.curvilinear else self.steps
        used = Spacing(steps, self.x_comes_first)._inverse_jacobian(np.arange(1), np.arange(1))
        return sorted({term for name in names for term in _chain_rule(name, used)})

    def physical_derivatives(
        self, per_pixel: Mapping[str, FloatArray], wanted: Collection[str], row: int, column: int
    ) -> Arrays:
        """Return the wanted physical derivatives of a block whose first pixel is (row, column).

        `per_pixel` holds derivatives along rows and columns. Other names in `wanted` are ignored.
        """
        if not (names := DERIVATIVE_AXES.keys() & wanted):
            return {}
        height, width = next(iter(per_pixel.values())).shape
        inverse = self._inverse_jacobian(row + np.arange(height), column + np.arange(width))
        results = {}
        for name in names:
            terms = ((per_pixel[t], factor) for t, factor in _chain_rule(name, inverse).items())
            first, *rest = (values * factor.astype(values.dtype) for values, factor in terms)
            results[name] = sum(rest, first)
        return results

    def _inverse_jacobian(self, rows: np.ndarray, columns: np.ndarray) -> InverseJacobian:
        """Return the stored rows and columns per unit of length along x and y, for a block."""
        down, across = (columns, rows) if self.x_comes_first else (rows, columns)

        def cropped(field: Field) -> FloatArray:
            values = np.atleast_2d(field)
            for axis, indices in enumerate((down, across)):
                if values.shape[axis] > 1:  # A global grid's halo goes around.
                    values = values.take(indices, axis, mode="wrap")
            return values

        steps = (
            self.curvilinear.steps(down, across) if self.curvilinear else map(cropped, self.steps)
        )
        x_r, x_c, y_r, y_c = steps
        x_unit, y_unit = (cropped(each).astype(x_r.dtype) for each in self.row_scales)
        if self.ellipsoid:
            latitude = np.add(*map(cropped, self.latitude_terms))
            x_unit, y_unit = self.ellipsoid.metres_per_degree(latitude)
            x_unit = np.where(abs(latitude) < POLE, x_unit, np.nan)
        determinant = x_r * y_c - x_c * y_r
        r, c = "cr" if self.x_comes_first else "rc"
        adjugate = {"x": {r: y_c, c: -y_r}, "y": {r: -x_c, c: x_r}}
        order = (1, 0) if self.x_comes_first else (0, 1)
        return {
            axis: {
                by: (term / (determinant * unit)).transpose(order)
                for by, term in adjugate[axis].items()
                if self.curvilinear or term.any()
            }
            for axis, unit in (("x", x_unit), ("y", y_unit))
        }


def _lengths_per_unit(grid: Grid) -> float:
    """Return the degrees, or else the `length_units`, in one unit of the grid's positions."""
    if grid.is_geographic:
        return grid.degrees_per_unit
    of_crs, wanted = metres_in(grid.crs_length_units), metres_in(grid.length_units)
    is_other = of_crs and wanted and not np.isclose(of_crs, wanted, rtol=1e-9, atol=0)
    return of_crs / wanted if of_crs and wanted and is_other else 1.0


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
