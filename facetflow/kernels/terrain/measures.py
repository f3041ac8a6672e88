"""Measures of terrain, from derivatives towards east (`dx`) and north (`dy`).

Curvatures are positive where the ground is convex, and zero where it is level and has no direction.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane

Derivatives = Mapping[str, Plane]


def slope(d: Derivatives) -> Plane:
    """Return the angle from the horizontal, in degrees."""
    return np.degrees(np.arctan(np.sqrt(d["dx"] ** 2 + d["dy"] ** 2)))


def slope_percent(d: Derivatives) -> Plane:
    """Return the rise over a run of 100."""
    return 100 * np.sqrt(d["dx"] ** 2 + d["dy"] ** 2)


def aspect(d: Derivatives) -> Plane:
    """Return the downhill bearing in degrees, clockwise from north; NaN without a slope."""
    bearing = np.degrees(np.arctan2(d["dx"], d["dy"])) + 180
    bearing[bearing >= 360] = 0
    bearing[(d["dx"] == 0) & (d["dy"] == 0)] = np.nan
    return bearing


def is_level(plane: Plane, radius: int) -> NDArray[np.bool_]:
    """Return where no two adjacent heights within a square window differ; holes do not count."""
    uneven = np.zeros(plane.shape, bool)
    for heights, marks in ((plane, uneven), (plane.T, uneven.T)):
        differ = (heights[1:] < heights[:-1]) | (heights[1:] > heights[:-1])
        marks[1:] |= differ
        marks[:-1] |= differ
    for marks in (uneven, uneven.T):
        reach = 1
        while shift := min(reach, radius - reach):  # The marks' reach doubles with each shift.
            marks[shift:] |= marks[:-shift]
            marks[:-shift] |= marks[shift:]
            reach += shift
    return ~uneven


def hillshade(d: Derivatives, azimuth: float, altitude: float) -> Plane:
    """Return the cosine of the sun's angle of incidence, or 0 in shade. Angles are in degrees."""
    bearing, height = math.radians(azimuth), math.radians(altitude)
    towards_sun = d["dx"] * math.sin(bearing) + d["dy"] * math.cos(bearing)
    light = (math.sin(height) - math.cos(height) * towards_sun) / np.sqrt(_metric_determinant(d))
    return np.clip(light, 0, 1)


def multidirectional_hillshade(d: Derivatives, azimuth: float, altitude: float) -> Plane:
    """Blend four suns, each by the squared cosine of its angle with the slope, like `gdaldem`."""
    east, north, _ = _uphill(d)
    is_flat, total = (east == 0) & (north == 0), np.zeros_like(east)
    for sun in (azimuth - 90, azimuth - 45, azimuth, azimuth + 45):
        along = east * math.sin(math.radians(sun)) + north * math.cos(math.radians(sun))
        total += np.where(is_flat, 0.25, along**2 / 2) * hillshade(d, sun, altitude)
    return total


def profile_curvature(d: Derivatives) -> Plane:
    east, north, _ = _uphill(d)
    return -_second_derivative(d, east, north) / _metric_determinant(d) ** 1.5


def plan_curvature(d: Derivatives) -> Plane:
    east, north, steepness = _uphill(d)
    return -_second_derivative(d, north, -east) / steepness


def mean_curvature(d: Derivatives) -> Plane:
    return -(d["dxx"] + d["dyy"] + _second_derivative(d, d["dy"], -d["dx"])) / (
        2 * _metric_determinant(d) ** 1.5
    )


def _metric_determinant(d: Derivatives) -> Plane:
    """Return the squared ratio of the surface's area to its area on the map."""
    return 1 + d["dx"] ** 2 + d["dy"] ** 2


def _uphill(d: Derivatives) -> tuple[Plane, Plane, Plane]:
    """Return the unit vector of steepest ascent, or zero, and a steepness safe to divide by."""
    steepness = np.sqrt(d["dx"] ** 2 + d["dy"] ** 2)
    steepness[steepness == 0] = 1
    return d["dx"] / steepness, d["dy"] / steepness, steepness


def _second_derivative(d: Derivatives, east: Plane, north: Plane) -> Plane:
    """Return the second derivative along a vector."""
    return d["dxx"] * east**2 + 2 * d["dxy"] * east * north + d["dyy"] * north**2
