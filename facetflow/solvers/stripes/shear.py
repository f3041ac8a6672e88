"""The coordinates in which stripes at some angle are columns."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from facetflow.kernels import stripes as kernels
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Shape

TAPS = 8  # Of the Lanczos filter that shifts a row by a part of a pixel.
BRIDGE = 5  # A missing pixel is interpolated from up to so many rows above and below.
MARGIN = TAPS // 2  # Of the sheared plane, before its first column.


@dataclass(frozen=True)
class Shear:
    """Stripes nearer to the rows than to the columns are first transposed.

    `angle` is in degrees, clockwise from the top of the plane.
    """

    angle: float
    shape: Shape  # Of the plane as it is given.

    @property
    def is_transposed(self) -> bool:
        return bool(45 < self.angle % 180 < 135)

    @property
    def slope(self) -> float:
        """How many columns a stripe moves to the right in each row, after any transposing."""
        turn = self.angle - 90 if self.is_transposed else -self.angle
        return round(math.tan(math.radians(turn)), 9)

    def upright(self, plane: FloatArray) -> FloatArray:
        """Transpose a plane if need be. That also undoes it."""
        return np.ascontiguousarray(plane.T if self.is_transposed else plane)

    @cached_property
    def places(self) -> FloatArray:
        """The sheared column of each row's first pixel."""
        places = -self.slope * np.arange(self.shape[self.is_transposed])
        return places - places.min() + MARGIN

    @cached_property
    def starts(self) -> IntArray:
        return np.floor(self.places).astype(np.int64)

    @property
    def width(self) -> int:
        return int(self.starts.max()) + self.shape[not self.is_transposed] + MARGIN + 1

    def aligned(self, plane: FloatArray) -> FloatArray:
        """Return a plane upright, and with row y resampled at the columns from `starts[y]` on."""
        plane = self._bridged(self.upright(plane))
        if not self.slope:
            return plane
        padded = np.pad(plane, [(0, 0), (MARGIN, MARGIN - 1)], constant_values=np.nan)
        return filtered(padded, _lanczos(1 - (self.places - self.starts)))

    def _bridged(self, plane: FloatArray) -> FloatArray:
        """Interpolate small holes along the stripes, as each would spoil a filter's whole width."""
        if not (is_missing := np.isnan(plane)).any():
            return plane
        padded, bridged = np.pad(plane, BRIDGE, constant_values=np.nan), plane.copy()
        places, width = np.flatnonzero(is_missing), padded.shape[1]
        middles = (places // plane.shape[1] + BRIDGE) * width + places % plane.shape[1] + BRIDGE
        along = (rows * width + round(rows * self.slope) for rows in range(1, BRIDGE + 1))
        for step in (*along, 1):  # The last is across, for a line that is missing.
            bridged.flat[places] = means = (
                padded.take(middles - step) + padded.take(middles + step)
            ) / 2
            places, middles = places[is_left := np.isnan(means)], middles[is_left]
        return bridged

    def field(self, profiles: FloatArray, rows: slice, columns: slice) -> FloatArray:
        """Return the stripes at some pixels of the upright plane, from their segments' profiles."""
        starts, spare = self.starts[rows] + columns.start, TAPS - 1 if self.slope else 0
        out = np.empty((len(starts), columns.stop - columns.start + spare), np.float32)
        kernels.spread()(profiles, starts - spare // 2, rows.start, out)
        return filtered(out, _lanczos((self.places - self.starts)[rows])) if spare else out


def filtered(plane: FloatArray, taps: FloatArray) -> FloatArray:
    """Correlate the rows with taps, which are the same for all or given for each."""
    (rows, columns), length = plane.shape, taps.shape[-1]
    out = np.empty((rows, columns - length + 1), np.float32)
    each = np.array(np.broadcast_to(taps, (rows, length)), np.float32, order="C")
    kernels.filter_rows(length)(plane, each, out)
    return out


def _lanczos(fractions: FloatArray) -> FloatArray:
    """Return the taps that interpolate so far beyond the fourth of eight pixels."""
    distances = np.arange(TAPS) - (MARGIN - 1) - fractions[:, None]
    taps = np.sinc(distances) * np.sinc(distances / MARGIN)
    return taps / taps.sum(1, keepdims=True)
