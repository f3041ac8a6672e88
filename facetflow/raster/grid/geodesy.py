"""Lengths and directions on the ground: ellipsoids, and the distortion of map projections."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from facetflow.raster.arrays import Attributes, FloatArray
from facetflow.raster.grid.crs import horizontal_part

if TYPE_CHECKING:
    from pyproj import CRS

# Projections in which north is up, and whose scale depends on y alone.
CYLINDRICAL = (
    "Mercator",
    "Popular Visualisation Pseudo Mercator",
    "Equidistant Cylindrical",
    "Lambert Cylindrical Equal Area",
    "Miller Cylindrical",
)
COMPASS = {"east": (1, 0), "west": (-1, 0), "north": (0, 1), "south": (0, -1)}


class Points(NamedTuple):
    """Places on an ellipsoid, in degrees."""

    longitude: FloatArray
    latitude: FloatArray


class Ellipsoid(NamedTuple):
    """The semi-axes of the Earth's figure, in metres."""

    major: float
    minor: float

    @classmethod
    def of(cls, crs: "CRS | None", mapping: Attributes) -> "Ellipsoid":
        """Return that of a CRS, or else of CF's parameters, or else WGS 84's."""
        if crs and (shape := crs.ellipsoid):
            return cls(shape.semi_major_metre, shape.semi_minor_metre)
        if not (major := float(mapping.get("semi_major_axis", mapping.get("earth_radius", 0)))):
            return WGS84
        flattening = 1 / (float(mapping.get("inverse_flattening", 0)) or np.inf)
        return cls(major, float(mapping.get("semi_minor_axis", major * (1 - flattening))))

    def metres_per_degree(self, latitude: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the length of a degree of longitude, and of a degree of latitude."""
        major, minor = self
        angle = np.radians(np.clip(latitude, -89.9999, 89.9999))  # A pole has no east.
        root = np.hypot(major * np.cos(angle), minor * np.sin(angle))
        parallel_radius = major**2 / root * np.cos(angle)
        meridional_radius = (major * minor) ** 2 / root**3
        return np.radians(parallel_radius), np.radians(meridional_radius)

    def east_and_north(self, at: Points, start: Points, end: Points) -> FloatArray:
        """Return the metres from points to others close by, along east and north at `at`."""
        x, y, z = self._geocentric(end) - self._geocentric(start)
        longitude, latitude = np.radians(at)
        east = np.cos(longitude) * y - np.sin(longitude) * x
        outward = np.cos(longitude) * x + np.sin(longitude) * y
        return np.array([east, np.cos(latitude) * z - np.sin(latitude) * outward])

    def _geocentric(self, points: Points) -> FloatArray:
        longitude, latitude = np.radians(points)
        root = np.hypot(self.major * np.cos(latitude), self.minor * np.sin(latitude))
        outward, z = self.major**2 * np.cos(latitude), self.minor**2 * np.sin(latitude)
        return np.array([outward * np.cos(longitude), outward * np.sin(longitude), z]) / root


WGS84 = Ellipsoid(6378137.0, 6356752.314245179)


def is_cylindrical(crs: "CRS") -> bool:
    projection = horizontal_part(crs).coordinate_operation
    return bool(projection and projection.method_name.startswith(CYLINDRICAL))


def axis_directions(crs: "CRS") -> FloatArray:
    """Return the matrix that takes x and y to grid east and north. In South Africa x is west."""
    names = [axis.direction for axis in crs.axis_info[:2]]
    columns = [COMPASS.get(name, (0, 0)) for name in names]
    matrix = np.transpose(columns).astype(float)
    # x is east even where a CRS lists north first. In polar ones, both axes point north or south.
    return np.eye(2) if names == ["north", "east"] or not np.linalg.det(matrix) else matrix


def to_degrees(crs: "CRS", x: FloatArray, y: FloatArray) -> Points:
    """Return the longitude and latitude of points of a projected CRS, or of a rotated pole's."""
    from pyproj import Transformer

    crs = horizontal_part(crs)
    base = crs.source_crs or crs
    found = Transformer.from_crs(crs, base, always_xy=True).transform(x, y)
    degrees = np.multiply(found, math.degrees(base.axis_info[0].unit_conversion_factor))
    return Points(*np.where(np.isfinite(degrees), degrees, np.nan))  # Some lie off the globe.


def ground_per_unit(crs: "CRS", x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the metres east and north (axis 0) per unit of x and y (axis 1), at these points."""
    step = 1e-5 if crs.is_geographic else 1.0
    shifts = np.multiply([[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]], step)[..., None]
    found = to_degrees(crs, x + shifts[0], y + shifts[1])
    at, left, right, below, above = map(Points, *found)
    ellipsoid = Ellipsoid.of(crs, {})
    along = [ellipsoid.east_and_north(at, *ends) for ends in ((left, right), (below, above))]
    return np.stack(along, axis=1) / (2 * step)
