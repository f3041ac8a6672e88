"""Sweeps through a parallel beam's rays or a sparse matrix's rows, and back-projection for FBP.

A ray samples each row or column that it crosses by linear interpolation (Joseph 1982). The layout
is that of scikit-image's `radon`: the axis is at pixel `side // 2`, and a point lies at
`x cos a - y sin a` on the detector.

The rays run through one slice, or through one in each SIMD lane, along a last axis of the arrays.
Both do the same arithmetic, so a slice's bits do not depend on the slices that go with it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from numba import uintp as unsigned

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.lanes import (
    Lanes,
    floor,
    fma,
    lane_count,
    load,
    minimum,
    pick,
    prefetch,
    store,
    where,
)
from facetflow.raster.arrays import IntArray

PROJECT, BACK_PROJECT, ART_UPDATE = range(3)
FRAME = 2  # Zeros around the image, so that a ray's ends need no checks.
COLUMNS_AT_ONCE = 128  # Of FBP. What so many need of a few views stays in the first cache.
FRACTION_BITS = 44  # Of its places on the detector, as whole numbers leave the SIMD units free.
# Where a ray crosses the line 0 and how far it drifts with each; its first and last line; and the
# distance in memory between lines, and along one.
Ray: TypeAlias = tuple[float, float, int, int, int, int]


@inline
def _get(array: Plane, at: int) -> Lanes:
    if array.ndim == 1:
        return array[at]
    return load(array, (at, 0))


@inline
def _put(array: Plane, at: int, value: Lanes) -> None:
    if array.ndim == 1:
        array[at] = value
    else:
        store(array, (at, 0), value)


@inline
def _zero_if_missing(array: Plane, value: Lanes) -> Lanes:
    if array.ndim == 1:
        return value if value == value else array.dtype.type(0)
    return where(value == value, value, 0)


@inline
def _fetch_ahead(array: Plane, at: int) -> None:
    """The pixels of many slices do not fit the cache, and a ray's path is not foreseen."""
    if array.ndim == 2:
        prefetch(array, (at, 0))


@Kernel
def rays(in_lanes: int) -> Callable[..., None]:
    def ray_tracing(
        readings: Plane,  # These two run through the views, and in each through the detector.
        projected: Plane,
        pixels: Plane,
        side: int,
        angles: Plane,
        centre: float,
        mode: int,
        relaxation: float,
    ) -> None:
        detectors, number = len(readings) // len(angles), pixels.dtype.type
        axis, stride = side // 2, side + 2 * FRAME
        radius = max(axis, side - 1 - axis) + 0.5  # Rays stop at the inscribed circle.
        for view in range(len(angles)):
            cosine, sine = math.cos(angles[view]), math.sin(angles[view])
            # The ray steps along one axis, and drifts along the other.
            if abs(cosine) >= abs(sine):
                lead, lean, along, across = cosine, sine, stride, 1
            else:
                lead, lean, along, across = -sine, -cosine, 1, stride
            drift, length = lean / lead, 1 / abs(lead)
            for detector in range(detectors):
                offset, at = detector - centre, view * detectors + detector
                reach = math.sqrt(max(radius * radius - offset * offset, 0.0)) * abs(lead)
                first = max(math.ceil(axis - offset * lean - reach), 0)
                last = min(math.floor(axis - offset * lean + reach), side - 1) if reach else -1
                ray = FRAME + axis + offset / lead - axis * drift, drift, first, last, along, across
                ahead = 2 * across if lead > 0 else -across  # What the next ray will reach.
                if mode == BACK_PROJECT:
                    back_project(pixels, ray, _get(readings, at) * number(length), ahead)
                    continue
                total = integrate(pixels, ray, ahead * (mode == PROJECT)) * number(length)
                if mode == PROJECT:
                    _put(projected, at, total)
                    continue
                # A ray's squared norm, near enough. Short rays at the rim would magnify noise.
                norm = max(last - first + 1, side / 4) * length * (1 if drift**2 < 1e-4 else 0.8)
                gap = _zero_if_missing(pixels, _get(readings, at) - total)
                back_project(pixels, ray, gap * number(relaxation) / number(norm), ahead)

    return ray_tracing


@inline
def integrate(pixels: Plane, ray: Ray, ahead: int) -> Lanes:
    start, drift, first, last, along, across = ray
    total = _get(pixels, 0)  # The frame's corner is zero.
    for k in range(first, last + 1):
        place = start + k * drift
        at, share = (FRAME + k) * along + int(place) * across, pixels.dtype.type(place - int(place))
        low = _get(pixels, unsigned(at))
        total = total + (low + (_get(pixels, unsigned(at + across)) - low) * share)
        _fetch_ahead(pixels, at + ahead)
    return total


@inline
def back_project(pixels: Plane, ray: Ray, amount: Lanes, ahead: int) -> None:
    start, drift, first, last, along, across = ray
    for k in range(first, last + 1):
        place = start + k * drift
        at = (FRAME + k) * along + int(place) * across
        low, high, share = (
            unsigned(at),
            unsigned(at + across),
            amount * pixels.dtype.type(place - int(place)),
        )
        _put(pixels, low, _get(pixels, low) + (amount - share))
        _put(pixels, high, _get(pixels, high) + share)
        _fetch_ahead(pixels, at + ahead)


@Kernel
def view_smearing() -> Callable[..., None]:
    def filtered_back_projection(
        views: Plane,
        image: Plane,  # Its rows have room for a whole number of registers.
        # For each view, where the lowest of a register's pixels meets it if that register is at the
        # image's corner, and how far that moves with each row and column; all with `FRACTION_BITS`.
        places: IntArray,
        ramps: Plane,  # For each view, how far each lane's pixel lies beyond the lowest one's.
    ) -> None:
        # A register of pixels meets at most a register of readings, so no gather is needed.
        side, lanes, number = len(image), lane_count(image), image.dtype.type
        axis, unit = side // 2, number(2.0**-FRACTION_BITS)
        for left in range(0, side, COLUMNS_AT_ONCE):
            for row in range(side):
                reach = int(math.sqrt(max(axis**2 - (row - axis) ** 2, 0)))
                first = max(left, (axis - reach) // lanes * lanes)
                last = min(left + COLUMNS_AT_ONCE, axis + reach + 1, side)
                for column in range(first, last, lanes):
                    total = load(image, (row, column))
                    for view in range(len(views)):
                        place = places[0, view] + row * places[1, view] + column * places[2, view]
                        start, fraction = place >> FRACTION_BITS, place & (2**FRACTION_BITS - 1)
                        beyond = load(ramps, (view, 0)) + number(fraction) * unit
                        whole = minimum(floor(beyond), lanes - 1)
                        low = pick(load(views, (view, start)), whole)
                        high = pick(load(views, (view, start + 1)), whole)
                        total += fma(high - low, beyond - whole, low)
                    store(image, (row, column), total)

    return filtered_back_projection


@Kernel
def sparse_rows() -> Callable[..., None]:
    def kaczmarz_sweep(
        data: Plane, columns: Any, starts: Any, readings: Plane, gains: Plane, x: Plane
    ) -> None:
        for row in range(len(readings)):
            gap = readings[row]
            for k in range(starts[row], starts[row + 1]):
                gap -= data[k] * x[columns[k]]
            for k in range(starts[row], starts[row + 1]):
                x[columns[k]] += gains[row] * gap * data[k]

    return kaczmarz_sweep
