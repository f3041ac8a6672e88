"""`Grid`: where the pixels of an image's plane lie, and in which units."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, FloatArray
from facetflow.raster.dimensions import numeric_axis, y_and_x
from facetflow.raster.grid import geodesy
from facetflow.raster.grid.coordinates import is_evenly_spaced, unwrapped
from facetflow.raster.grid.crs import crs_of_mapping, grid_mapping, parse_crs
from facetflow.raster.grid.geodesy import Ellipsoid
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.units import degrees_in, metres_in

if TYPE_CHECKING:
    from pyproj import CRS
    from pyproj._crs import Axis as CrsAxis

LATITUDE_NAMES = {"lat", "latitude", "xlat", "nav_lat", "lat_rho"}
LONGITUDE_NAMES = {"lon", "long", "longitude", "xlong", "nav_lon", "lon_rho"}
SHORTEST_EQUATOR = 1e6  # In map units. A narrower projected grid does not go around its planet.


@dataclass(frozen=True, eq=False)
class Axis:
    """A dimension of the image plane."""

    dim: Hashable
    size: int
    centres: xr.DataArray | None  # Its coordinate, if it has one that holds numbers.

    @property
    def units(self) -> str | None:
        return None if self.centres is None else str(self.centres.attrs.get("units") or "") or None

    @property
    def names(self) -> set[str]:
        """The name, long name and standard name of its coordinate, in lower case."""
        if self.centres is None:
            return set()
        labels = map(self.centres.attrs.get, ("long_name", "standard_name"))
        return {str(each).lower() for each in (self.centres.name, *labels)}


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows run along `y` and columns along `x`, even if the array is stored as (x, y)."""

    y: Axis
    x: Axis
    x_comes_first: bool
    mapping: Attributes  # Of the CF grid mapping; empty if there is none.
    planar: dict[Hashable, xr.Variable]  # The coordinates that span the plane; they may be lazy.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Grid":
        """Read the labels of a standardised image. The CRS is parsed only when it is needed."""
        dims = y_and_x(image)
        y, x = (Axis(dim, image.sizes[dim], numeric_axis(image, dim)) for dim in dims)
        planar = {k: v.variable for k, v in image.coords.items() if set(dims) <= set(v.dims)}
        x_comes_first = image.dims.index(x.dim) < image.dims.index(y.dim)
        return cls(y, x, x_comes_first, grid_mapping(image), planar)

    @functools.cached_property
    def geotransform(self) -> GeoTransform | None:
        """The one that the grid mapping declares; `affine` also looks at the coordinates."""
        return GeoTransform.of(self.mapping)

    @property
    def is_rotated(self) -> bool:
        return bool(self.geotransform and self.geotransform.is_rotated)

    @property
    def has_coordinates(self) -> bool:
        """Whether 1-D coordinates or a geotransform place the pixels."""
        return bool(self.geotransform) or any(a.centres is not None for a in (self.y, self.x))

    # The CRS and the units.

    @functools.cached_property
    def crs(self) -> "CRS | None":
        """The declared CRS, unless the units of the coordinates show that it is not theirs."""
        crs, units = crs_of_mapping(self.mapping), self.y.units or self.x.units
        if crs and crs.is_geographic:
            return None if metres_in(units) else crs
        return None if degrees_in(units) == 1 else crs

    @property
    def stated_crs(self) -> "CRS | None":
        """The CRS to write into a file. Latitude and longitude without one are on WGS 84."""
        return self.crs or (parse_crs("EPSG:4326") if self.is_geographic else None)

    @functools.cached_property
    def is_geographic(self) -> bool:
        """Whether x and y are longitude and latitude."""
        if self.crs:
            return self.crs.is_geographic
        if units := [axis.units for axis in (self.y, self.x) if axis.units]:
            return any(degrees_in(each) == 1 for each in units)
        names = self.y.names | self.x.names
        is_declared = self.mapping.get("grid_mapping_name") == "latitude_longitude"
        return is_declared or bool(names & {*LATITUDE_NAMES, *LONGITUDE_NAMES})

    @property
    def ellipsoid(self) -> Ellipsoid:
        return Ellipsoid.of(self.crs, self.mapping)

    @property
    def vertical_axis(self) -> "CrsAxis | None":
        """That of a compound or three-dimensional CRS."""
        return self.crs.axis_info[2] if self.crs and len(self.crs.axis_info) > 2 else None

    @property
    def crs_length_units(self) -> str | None:
        return self.crs.axis_info[0].unit_name if self.crs and not self.is_geographic else None

    @property
    def length_units(self) -> str | None:
        """The unit of distances in the plane, or None if the coordinates name none."""
        if self.is_geographic or self.latitude_and_longitude:
            return "m"
        if not self.has_coordinates:
            return "pixel"
        own = self.y.units or self.x.units
        return self.crs_length_units if not own or (self.crs and not metres_in(own)) else own

    @property
    def degrees_per_unit(self) -> float:
        """In a geographic CRS. Some count in grads."""
        factor = math.degrees(self.crs.axis_info[0].unit_conversion_factor) if self.crs else 1.0
        return 1.0 if math.isclose(factor, 1) else factor

    def unit_factor(self, axis: Axis) -> float:
        """Return what takes an axis's coordinates to the CRS's unit, or else to the unit of y."""
        if self.is_geographic:
            own = degrees_in(axis.units)  # Libraries write "degrees" whatever the CRS's unit.
            factor = own / self.degrees_per_unit if own and own != 1 else 1.0
        elif (height := self.mapping.get("perspective_point_height")) and degrees_in(axis.units):
            factor = float(height)  # A geostationary satellite's scan angles, in radians.
        else:
            own, wanted = metres_in(axis.units), metres_in(self.crs_length_units or self.y.units)
            factor = own / wanted if own and wanted else 1.0
        return 1.0 if math.isclose(factor, 1) else factor

    # The place of the pixels.

    @functools.cached_property
    def latitude_and_longitude(self) -> tuple[xr.Variable, xr.Variable] | None:
        """The 2-D coordinates, as (y, x), if nothing but they place the pixels."""

        def find(names: set[str], direction: str) -> xr.Variable | None:
            for name, each in self.planar.items():
                labels = {str(name).lower(), each.attrs.get("standard_name")}
                units = str(each.attrs.get("units")).lower()
                if labels & names or (degrees_in(units) and units.endswith(direction)):
                    ordered = each.transpose(..., self.y.dim, self.x.dim)
                    return ordered[(0,) * (each.ndim - 2)]  # WRF repeats them for each time.
            return None

        latitude, longitude = find(LATITUDE_NAMES, "north"), find(LONGITUDE_NAMES, "east")
        if latitude is None or longitude is None:
            return None
        has_units = any(metres_in(a.units) or degrees_in(a.units) for a in (self.y, self.x))
        return None if has_units or (self.has_coordinates and self.crs) else (latitude, longitude)

    @property
    def _is_placed_by_geotransform(self) -> bool:
        """Whether no coordinates take precedence over a geotransform."""
        return self.is_rotated or (self.x.centres is None and self.y.centres is None)

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return a row (x, y) in the CRS's unit for each pixel centre, or each place between.

        An axis without coordinates gives its index.
        """
        if self.geotransform and self._is_placed_by_geotransform:
            return (self.geotransform.matrix @ [np.ones(len(rows)), columns + 0.5, rows + 0.5]).T
        return np.column_stack([self._along("x", columns), self._along("y", rows)])

    def _along(self, name: str, places: np.ndarray) -> np.ndarray:
        centres = self._centres[name]
        if places.dtype.kind in "iu":
            return centres[places]
        if len(centres) == 1:
            step = getattr(self.affine, "x_per_column" if name == "x" else "y_per_row", 1.0)
            return np.asarray(centres[0] + places * step)
        before = places.astype(int).clip(0, len(centres) - 2)
        return np.asarray(
            centres[before]
            + (places - before) * (centres[before + 1] - centres[before].astype(float))
        )

    @functools.cached_property
    def _centres(self) -> dict[str, np.ndarray]:
        return {
            name: np.arange(axis.size)
            if axis.centres is None
            else unwrapped(axis.centres) * self.unit_factor(axis)
            for name, axis in (("x", self.x), ("y", self.y))
        }

    def border_positions(self) -> tuple[FloatArray, FloatArray]:
        """Return the `positions` of the first column, and of the first row."""
        rows, columns = np.arange(self.y.size), np.arange(self.x.size)
        return (
            self.positions(rows, np.zeros_like(rows)).astype(float),
            self.positions(np.zeros_like(columns), columns).astype(float),
        )

    @functools.cached_property
    def affine(self) -> GeoTransform | None:
        """The map from column and row to the CRS's x and y; None unless the pixels are even."""
        if not self.has_coordinates:
            return None
        if self.geotransform and self._is_placed_by_geotransform:
            return self.geotransform
        declared = self.geotransform or GeoTransform(y_per_row=-1)
        terms = []
        for name, (origin, default) in (("x", declared[0:2]), ("y", declared[3::2])):
            axis: Axis = getattr(self, name)
            if axis.centres is not None and not is_evenly_spaced(unwrapped(axis.centres)):
                return None
            first, last = self._centres[name][[0, -1]]
            single = default * self.unit_factor(axis)
            step = float((last - first) / (axis.size - 1)) if axis.size > 1 else single
            # The declared numbers are exact, and any that are rebuilt from centres are rounded.
            ends = origin + default * np.array([0.5, axis.size - 0.5])
            rounding = 1e-6 * abs(step) + 4 * np.spacing(abs(ends).max())
            is_declared = self.geotransform and abs(ends - (first, last)).max() <= rounding
            terms.append((origin, default) if is_declared else (float(first - step / 2), step))
        (x, x_step), (y, y_step) = terms
        return GeoTransform(x, x_step, 0, y, 0, y_step)

    @functools.cached_property
    def columns_per_turn(self) -> int | None:
        """After how many columns a global grid is at the same longitude again; else None."""
        if self.x.centres is None or self.y.centres is None or self.is_rotated or self.x.size < 4:
            return None
        centres = unwrapped(self.x.centres)
        step, width = abs(centres[-1] - centres[0]) / (self.x.size - 1), np.ptp(centres)
        # These tests spare most grids the parsing of their CRS.
        may_be_degrees = any(turn - 2 * step <= width <= turn + 2 * step for turn in (360, 400))
        if not (may_be_degrees or width > SHORTEST_EQUATOR) or not is_evenly_spaced(centres):
            return None
        try:
            degrees = self._degrees_of_longitude(step)
        except InputError:  # Its CRS cannot be read, which most operations do not need.
            return None
        if not degrees:
            return None
        count = 360 / degrees
        is_whole = abs(count - np.round(count)) < 0.1 and self.x.size >= np.round(count)
        return round(count) if is_whole else None

    def _degrees_of_longitude(self, step: float) -> float | None:
        """Return those in a step along x, if they are the same everywhere."""
        if self.is_geographic:  # A sinogram has degrees too, but along one axis.
            is_map = self.crs or degrees_in(self.y.units) or self.y.names & LATITUDE_NAMES
            return step * self.degrees_per_unit if is_map else None
        if not (self.crs and geodesy.is_cylindrical(self.crs)):
            return None
        x = np.array([0, step * self.unit_factor(self.x)])
        return abs(np.diff(geodesy.to_degrees(self.crs, x, np.zeros(2)).longitude).item())
