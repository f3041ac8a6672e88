"""Slope and aspect by a SIMD arctangent. NumPy has one only for AVX-512."""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, splat, sqrt, store, where
from facetflow.kernels.terrain.measures import Derivatives

LOW, HIGH = math.tan(math.pi / 8), math.tan(3 * math.pi / 8)
SERIES_TERMS = {"float32": 9, "float64": 20}  # Up to LOW, the rest of the series is below rounding.


def slope(d: Derivatives) -> Plane:
    """Return `measures.slope`, to within rounding."""
    dx, dy = d["dx"], d["dy"]
    frame = aligned(dx.shape, dx.dtype, 0)
    squares = frame[:, : dx.shape[1]]
    np.add(dx * dx, dy * dy, out=squares)
    slope_pass(SERIES_TERMS[dx.dtype.name])(frame, frame)
    return squares


def aspect(d: Derivatives) -> Plane:
    """Return `measures.aspect`, to within rounding."""
    east, north = (framed(d[name], 0) for name in ("dx", "dy"))
    aspect_pass(SERIES_TERMS[east.dtype.name])(north, east)
    return east[:, : d["dx"].shape[1]]


def _series(terms: int) -> tuple[float, ...]:
    return tuple(math.degrees((-1) ** k / (2 * k + 1)) for k in reversed(range(terms)))


@Kernel
def aspect_pass(terms: int) -> Callable[..., None]:
    series = _series(terms)

    def aspect_angle(north: Plane, east: Plane) -> None:
        """Replace the gradient's part towards east by the bearing down the gradient."""
        for row in range(east.shape[0]):
            for column in range(0, east.shape[1], lane_count(east)):
                dx, dy = load(east, (row, column)), load(north, (row, column))
                angle = arctan_in_degrees(abs(dx / dy), series)
                angle = where(dy > 0, 180 - angle, angle)
                bearing = where(dx > 0, 360 - angle, angle)
                store(east, (row, column), where(bearing >= 360, 0, bearing))

    return aspect_angle


@Kernel
def slope_pass(terms: int) -> Callable[..., None]:
    series = _series(terms)

    def slope_angle(squared_gradient: Plane, angles: Plane) -> None:
        for row in range(angles.shape[0]):
            for column in range(0, angles.shape[1], lane_count(angles)):
                tangent = sqrt(load(squared_gradient, (row, column)))
                store(angles, (row, column), arctan_in_degrees(tangent, series))

    return slope_angle


@inline
def arctan_in_degrees(tangent: Lanes, series: tuple[float, ...]) -> Lanes:
    """Measure an angle from the nearest of 0, 45 and 90 degrees, by Gregory's series."""
    gentle, steep = tangent <= LOW, tangent > HIGH
    rise = where(gentle, tangent, where(steep, -1, tangent - 1))
    run = where(gentle, 1, where(steep, tangent, tangent + 1))
    rest, total = rise / run, splat(0, tangent)
    for coefficient in series:
        total = fma(total, rest * rest, coefficient)
    return fma(total, rest, where(gentle, 0, where(steep, 90, 45)))
