"""The noise level at each pixel, from the model and from the pixels nearby."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.noise.curve import Curve, curve_at
from facetflow.kernels.noise.model import NoiseModel, Variation
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    fma,
    lane_count,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from facetflow.kernels.simd.windows import window_maximum, window_mean

POSITION_RADIUS = 7  # Of the window in which a level that varies with position is measured.
# The radius of a maximum filter on that level, since too high a level does less harm than too low.
POSITION_OVERLAP = 3
POSITION_BIAS = 0.94  # Corrects the upward bias of that maximum.
USUAL_RANGES = 30  # A value this many ranges from the sample's median is left out of local means.
TERRACE_RADIUS = 8
# Quantisation error is correlated along terraces, so removing it takes a level, in steps, of
# TERRACE_LEVEL times the share of equal neighbours, and at least LEAST_TERRACE_LEVEL.
TERRACE_LEVEL, LEAST_TERRACE_LEVEL = 2.0, 0.5

Usual: TypeAlias = tuple[float, float]  # The median, and how far from it a value may lie.


class LevelMap:
    """The level over one frame: the model's curve, times a multiple that depends on position.

    The multiples are given, or else measured once on the noisy values if the model has any.
    """

    def __init__(
        self, frame: Plane, width: int, model: NoiseModel, multiples: Plane | None = None
    ) -> None:
        self.width, self._curve = width, model.level
        low, median, high = model.values
        self._usual = median, USUAL_RANGES * (high - low)
        self._multiples, self._terraces = multiples, None
        if model.variation:
            self._multiples = _position_multiples(frame, width, model.level, model.variation)
        if model.step and model.has_terraces:
            self._terraces = _terrace_levels(frame, width, model.step.times(model.strength))

    def measured(self, values: Plane, radius: int, out: Plane, towards_own: float = 0.0) -> Plane:
        """Return the level at the mean of each window of values.

        If the level is higher `towards_own` of the way from that mean to the pixel, that is taken.
        """
        _read_curve(self._curve, values, radius, out, self.width, self._usual, towards_own)
        return out if self._multiples is None else np.multiply(out, self._multiples, out=out)

    def to_remove(self, values: Plane, radius: int, out: Plane, towards_own: float = 0.0) -> Plane:
        """Return the measured level, raised as far as it takes to smooth terraces."""
        self.measured(values, radius, out, towards_own)
        return out if self._terraces is None else np.maximum(out, self._terraces, out=out)


def _read_curve(
    curve: Curve,
    values: Plane,
    radius: int,
    out: Plane,
    width: int,
    usual: Usual,
    towards_own: float,
) -> None:
    """Fill `out` with the curve at each window's mean; a flat curve needs no kernel."""
    out.fill(curve.at(curve.origin))
    if not curve.is_flat:
        sums = aligned((2, out.shape[1]), out.dtype, 0)
        curve_reading(radius)(values, out, sums, width, curve, usual, towards_own)


def _position_multiples(frame: Plane, width: int, curve: Curve, variation: Variation) -> Plane:
    """Return the local noise level as a multiple of the curve's.

    It is measured by the mean square root of the absolute mixed second difference, which edges and
    spikes affect little.
    """
    roots, counts = np.zeros_like(frame), np.zeros_like(frame)
    roughness()(frame, roots, counts, width, curve, variation)
    multiples = window_maximum(window_mean(roots, counts, POSITION_RADIUS), POSITION_OVERLAP, roots)
    multiples *= multiples
    multiples *= POSITION_BIAS
    return np.clip(multiples, variation.lowest, variation.highest, out=multiples)


def _terrace_levels(frame: Plane, width: int, scaled_step: Curve) -> Plane:
    """Return the least noise level at which the filters smooth the terraces around each pixel.

    `scaled_step` is the quantisation step against the value, times the user's strength.
    """
    equal, counts = np.zeros_like(frame), np.zeros_like(frame)
    equal_neighbours()(frame, equal, counts, width)
    levels = window_mean(equal, counts, TERRACE_RADIUS)
    levels *= TERRACE_LEVEL
    np.maximum(levels, LEAST_TERRACE_LEVEL, out=levels)
    steps = counts  # Its memory is used again.
    _read_curve(scaled_step, frame, 1, steps, width, (0.0, np.inf), 0.0)
    levels *= steps
    return levels


@Kernel
def curve_reading(radius: int) -> Callable[..., None]:
    def level_curve(
        frame: Plane,
        level: Plane,
        sums: Plane,  # Scratch: down each column of the windows, the usual values and their count.
        width: int,
        curve: Curve,
        usual: Usual,
        towards_own: float,
    ) -> None:
        zero = splat(0, load(frame, (0, 0)))
        for row in range(radius, len(frame) - radius):
            for column in range(0, width + 2 * MARGIN, lane_count(frame)):
                total = count = zero
                for r in range(-radius, radius + 1):
                    value = load(frame, (row + r, column))
                    counted = abs(value - usual[0]) <= usual[1]
                    total, count = total + where(counted, value, 0), count + where(counted, 1, 0)
                store(sums, (0, column), total)
                store(sums, (1, column), count)
            for column in range(radius, width + 2 * MARGIN - radius, lane_count(frame)):
                own, total, count = load(frame, (row, column)), zero, zero
                for c in range(-radius, radius + 1):
                    total, count = (
                        total + load(sums, (0, column + c)),
                        count + load(sums, (1, column + c)),
                    )
                mean = where(count > 0, total / count, own)
                found = curve_at(curve, mean)
                if towards_own:
                    gap = minimum(maximum(own - mean, -usual[1]), usual[1])
                    found = maximum(curve_at(curve, fma(gap, towards_own, mean)), found)
                store(level, (row, column), found)

    return level_curve


@inline
def bend(frame: Plane, row: int, column: int) -> Lanes:
    """Return the second difference along a row."""
    middle = load(frame, (row, column))
    return (load(frame, (row, column - 1)) - middle) + (load(frame, (row, column + 1)) - middle)


@Kernel
def roughness() -> Callable[..., None]:
    def local_roughness(
        frame: Plane, roots: Plane, counts: Plane, width: int, curve: Curve, variation: Variation
    ) -> None:
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                above, middle = bend(frame, row - 1, column), bend(frame, row, column)
                below = bend(frame, row + 1, column)
                size = abs((above - middle) + (below - middle)) * (1 / 6)
                root = sqrt(size / curve_at(curve, load(frame, (row, column))))
                root = minimum(2.1 * np.sqrt(variation.highest), root * (1 / variation.response))
                # Neither holes nor constant areas count.
                counted = abs(above) + abs(middle) + abs(below) > 0
                store(roots, (row, column), where(counted, root, 0))
                store(counts, (row, column), where(counted, 1, 0))

    return local_roughness


@Kernel
def equal_neighbours() -> Callable[..., None]:
    def equal_neighbour_count(frame: Plane, equal: Plane, counts: Plane, width: int) -> None:
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                value = load(frame, (row, column))
                same = count = splat(0, value)
                for r, c in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    gap = load(frame, (row + r, column + c)) - value
                    same, count = same + where(gap == 0, 1, 0), count + where(gap == gap, 1, 0)
                store(equal, (row, column), same)
                store(counts, (row, column), count)

    return equal_neighbour_count
